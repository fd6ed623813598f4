"""Load a user's Python file, whose decorators register their designs and estimators."""

import hashlib
import sys
import traceback
import types
from collections.abc import Sequence
from pathlib import Path

from simstudy.config.fingerprint import is_local, local_sources, note_loaded
from simstudy.errors import StudyError

_helpers: set[str] = set()


def load_plugin(name: str, folders: Sequence[Path]) -> None:
    """Run the file as it is now, and the files that it imports from its own folder."""
    candidates = [(folder / name).resolve() for folder in folders]
    path = next((path for path in candidates if path.is_file()), None)
    if path is None:
        raise StudyError(f"The plugin {name} was not found. Looked for: {', '.join(map(str, candidates))}.")
    for helper in _helpers:
        sys.modules.pop(helper, None)
    note_loaded(local_sources(path))
    module = types.ModuleType(f"simstudy_plugin_{hashlib.sha256(str(path).encode()).hexdigest()[:8]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    # No bytecode cache: it misses an edit made within the same second that leaves the size as it was.
    before, previous, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        details = "".join(traceback.format_exception(type(error), error, frames))
        raise StudyError(f"The plugin {path} failed to load:\n{details.rstrip()}") from error
    finally:
        sys.dont_write_bytecode = previous
        _helpers.update(new for new in set(sys.modules) - before if is_local(sys.modules[new], path.parent))
