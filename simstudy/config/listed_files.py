"""A run never mixes two versions of a file that its scenario lists."""

import hashlib
from pathlib import Path

from simstudy.errors import StudyError


class ListedFile:
    """One of the scenario's `files`, as it was when the study was read from its config."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stamp = _stamp(path)
        with path.open("rb") as file:
            self.digest = hashlib.file_digest(file, "sha256").hexdigest()

    def check(self) -> None:
        """An edit counts even if it was undone."""
        if not self.path.exists() or _stamp(self.path) != self.stamp:
            raise StudyError(
                f"{self.path} was changed while the study ran, so the study has stopped. Only replicates "
                "from before the change were stored. The same command runs the study with the file as it is "
                "now."
            )


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size
