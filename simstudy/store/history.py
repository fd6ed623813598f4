"""checked.json: when a run was started and last used, and for which files its results held then."""

import contextlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from simstudy.store.run_json import MANIFEST
from simstudy.store.writing import write

HISTORY = "checked.json"


@dataclass(frozen=True)
class History:
    """Times are seconds since 1970.

    Attributes
    ----------
    earlier_uses : each time that it was used before the last
    fresh : whether fresh=true began it
    first_data : the checksum of the first replicate's data
    design, methods : digests of the design's files, and of each method's by its label
    """

    started: float
    used: float
    fresh: bool = False
    first_data: float | None = None
    design: str | None = None
    methods: dict[str, str] = field(default_factory=dict)
    earlier_uses: list[float] = field(default_factory=list)

    @property
    def uses(self) -> list[float]:
        return [*self.earlier_uses, self.used] if self.used else []


def read_history(folder: Path) -> History:
    """A run without one, as of an earlier format, dates from its run.json and vouches for no file."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        return History(**json.loads((folder / HISTORY).read_bytes()))
    manifest = folder / MANIFEST
    written = manifest.stat().st_mtime if manifest.exists() else 0.0
    return History(started=written, used=written)


def write_history(folder: Path, history: History) -> None:
    write(folder / HISTORY, json.dumps(asdict(history), indent=1) + "\n")
