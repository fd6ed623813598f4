"""A run never mixes two versions of a file that its scenario lists."""

import hashlib
from pathlib import Path

from simstudy.config.study import Study
from simstudy.errors import StudyError


class ListedFiles:
    """The scenario's `files`, as they were when the study was read from its config."""

    def __init__(self, study: Study) -> None:
        self.stamps = {path: _stamp(path) for path in study.file_paths}
        for path, digest in zip(study.file_paths, study.files, strict=False):
            if _digest(path) != digest:
                raise _changed(path)

    def check(self) -> None:
        """Call this between computing something and keeping it. An edit counts even if it was undone."""
        for path, stamp in self.stamps.items():
            if _stamp(path) != stamp:
                raise _changed(path)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _changed(path: Path) -> StudyError:
    return StudyError(
        f"{path} was changed while the study ran, so the study has stopped. Only replicates from before the "
        "change were stored. The same command runs the study with the file as it is now."
    )
