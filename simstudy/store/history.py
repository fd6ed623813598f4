"""checked.json: when a run was started and last used, and for which files its results held then."""

import contextlib
import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from simstudy.store.writing import write

HISTORY = "checked.json"
MANIFEST = "run.json"


@dataclass(frozen=True)
class History:
    """Times are seconds since 1970.

    Attributes
    ----------
    used : 0 if a sweep has only announced the run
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


def read_history(folder: Path) -> History:
    """A run without one dates from its run.json, and every file counts as changed."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads((folder / HISTORY).read_bytes())
        return History(*(stored[entry.name] for entry in fields(History)))
    manifest = folder / MANIFEST
    written = manifest.stat().st_mtime if manifest.exists() else 0.0
    return History(started=written, used=written)


def write_history(folder: Path, history: History) -> None:
    write(folder / HISTORY, json.dumps(asdict(history), indent=1) + "\n")
