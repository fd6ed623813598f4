"""Writes to a run's folder, which fail with an error of their own."""

from pathlib import Path

from estimators.files import write_atomically


class WriteError(OSError):
    """A run's folder cannot be written to. Any other OSError is not the disk's fault."""


def write(path: Path, content: bytes | str) -> None:
    try:
        write_atomically(path, content)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error
