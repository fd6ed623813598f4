"""Where the kernels' machine code is kept. This does not import numba, which is slow to load.

numba's own cache misses an edit to a callee in another file, and needs a writable source folder. So the
code goes to a folder of the user's, named for every source file that it depends on and for the processor.
Installations of the same source share it.
"""

import contextlib
import getpass
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path

from llvmlite import binding

UNUSED_DAYS = 14  # after which other folders of machine code are deleted


def _kernel_sources() -> list[Path]:
    """The files whose text decides the machine code."""
    here = Path(__file__).parent
    has_kernels = re.compile(r"(?m)^(@kernel|@helper|import numba|from numba)")
    kernels = [path for path in sorted(here.glob("*.py")) if has_kernels.search(path.read_text("utf-8"))]
    constants = here.parent / "models" / "maximum_likelihood.py"
    return [*kernels, constants, here.parent / "data" / "counting_process.py"]


def _cache_folder() -> Path | None:
    digest = hashlib.sha256()
    for source in _kernel_sources():
        digest.update(source.read_bytes())
    machine = (
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        os.environ.get("NUMBA_BOUNDSCHECK"),
    )
    digest.update(repr((machine, metadata.version("numba"), sys.version)).encode())
    roots: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / "simstudy",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "simstudy",
        _private_temporary_folder,
    ]
    for root in roots:
        with contextlib.suppress(OSError, KeyError, RuntimeError):
            folder = root() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            _prune(folder.parent)
            return folder
    message = "No writable cache folder, so every process compiles the kernels anew. Set NUMBA_CACHE_DIR."
    warnings.warn(message, stacklevel=2)
    return None


def _prune(root: Path) -> None:
    for folder in root.glob("[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > UNUSED_DAYS * 86400:
                shutil.rmtree(folder)


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"simstudy-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid") and folder.lstat().st_uid != os.getuid():
        raise PermissionError(folder)  # machine code that someone else could have written
    return folder


CACHE = _cache_folder()


def is_compiled(name: str) -> bool:
    """Whether the kernels behind that name are in the cache."""
    return CACHE is not None and (CACHE / "complete" / name).exists()


@contextlib.contextmanager
def compiling(names: list[str]) -> Iterator[None]:
    """Let one process at a time compile, and then mark these names as done."""
    from filelock import FileLock

    assert CACHE is not None
    lock = FileLock(CACHE / "lock")
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        raise OSError(
            f"Cannot lock {CACHE}, where the compiled kernels are kept ({error}). Set NUMBA_CACHE_DIR to a "
            "folder on a local disk."
        ) from error
    try:
        yield
        (CACHE / "complete").mkdir(exist_ok=True)
        for name in names:
            (CACHE / "complete" / name).touch()
    finally:
        lock.release()
