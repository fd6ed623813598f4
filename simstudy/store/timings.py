"""Each method's time for a replicate. It differs from run to run, so it has files of its own."""

import contextlib
import json
import uuid
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pandas as pd

from estimators.formatting.text import defused, to_spreadsheet
from simstudy.manifest import Manifest
from simstudy.store.chunks import Replicate
from simstudy.store.writing import write

TIMINGS = "timings.csv"

Times = dict[str, dict[int, float]]
"""Seconds, by label and then by replicate."""


class Timing(NamedTuple):
    """The median over the replicates that were `timed`, or NaN if none was."""

    seconds: float = float("nan")
    timed: int = 0


def times_of(replicates: Sequence[Replicate]) -> Times:
    times: Times = {}
    for replicate in replicates:
        for label, seconds in replicate.times.items():
            times.setdefault(label, {})[replicate.number] = float(f"{seconds:.4g}")
    return times


def add_times(folder: Path, times: Times) -> None:
    """In a new file, so that shards need not take turns."""
    if times:
        write(folder / "timings" / f"{uuid.uuid4().hex[:16]}.json", json.dumps(times, ensure_ascii=False))


def read_times(folder: Path) -> Times:
    """A damaged file is passed over, and its replicates count as not timed."""
    times: Times = {}
    for path in sorted(folder.glob("timings/[!.]*.json")):
        with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
            for label, by_replicate in json.loads(path.read_bytes()).items():
                for number, seconds in by_replicate.items():
                    times.setdefault(label, {})[int(number)] = float(seconds)
    return times


def read_timings(folder: Path, manifest: Manifest) -> dict[str, Timing]:
    """For every method. A folder that keeps only its summaries has them in timings.csv."""
    found = {label: Timing(median(times.values()), len(times)) for label, times in read_times(folder).items()}
    with contextlib.suppress(OSError, ValueError, KeyError):
        table = pd.read_csv(folder / TIMINGS, dtype={"method": str}, keep_default_na=False, na_values=[""])
        label_of = {defused(label): label for label in manifest.labels}
        for row in table.to_dict("records"):
            found.setdefault(label_of[row["method"]], Timing(row["seconds"], row["timed"]))
    return {label: found.get(label, Timing()) for label in manifest.labels}


def write_timings(folder: Path, manifest: Manifest) -> None:
    rows = []
    for label, timing in read_timings(folder, manifest).items():
        rows.append({"method": label, "seconds": float(f"{timing.seconds:.4g}"), "timed": timing.timed})
    write(folder / TIMINGS, to_spreadsheet(pd.DataFrame(rows)))
