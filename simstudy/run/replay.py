"""Compute one replicate again, and write out its data set and its estimates."""

import contextlib
import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from estimators.files import write_atomically
from estimators.formatting.text import number as formatted
from estimators.formatting.text import to_spreadsheet, to_terminal
from estimators.user_estimators import sample
from simstudy.config.study import Job, Study
from simstudy.run.named_truths import TruthFinder
from simstudy.run.replicate import run_replicate
from simstudy.run.reuse import StoredRuns
from simstudy.signals import orderly_stop
from simstudy.store import chunks


def as_drawn(study: Study, number: int) -> pd.DataFrame:
    """A replicate's data in the order of their drawing."""
    cohort = study.data_set(number)
    return cohort.data.take(cohort.position).astype({"event": int})


def replay(job: Job, number: int) -> str:
    """The stored results are left as they are. The traceback of a user's estimator goes to stderr."""
    earlier = StoredRuns(job)
    folder, manifest = earlier.in_use()
    target = folder / f"replay-{number}"
    write_atomically(target / "data.csv", to_spreadsheet(as_drawn(job.study, number)))
    with orderly_stop(), _tracebacks_shown(), threadpool_limits(1):
        replicate = run_replicate(job.study, number)
    truths = TruthFinder(earlier, manifest)
    table, _ = truths.shown(chunks.to_table([replicate], manifest))
    write_atomically(target / "estimates.csv", to_spreadsheet(table))
    stored = chunks.read_chunks(folder, manifest).table
    stored, _ = truths.shown(stored[stored["replicate"] == number])
    verdict = _verdict(table, stored)
    return f"{_shown(table)}\n{verdict}\nReplicate {number}'s data and estimates: {target}"


@contextlib.contextmanager
def _tracebacks_shown() -> Iterator[None]:
    handler = logging.StreamHandler()
    level = sample.log.level
    sample.log.addHandler(handler)
    sample.log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        sample.log.removeHandler(handler)
        sample.log.setLevel(level)


def _verdict(now: pd.DataFrame, stored: pd.DataFrame) -> str:
    if stored.empty:
        return "This replicate is not stored, so there is nothing to compare it with."
    numbers = ["estimate", "se"]
    same_rows = stored["estimand"].tolist() == now["estimand"].tolist()
    if same_rows and np.allclose(stored[numbers], now[numbers], 0, 1e-12, equal_nan=True):
        return "It equals the stored replicate."
    return "It DIFFERS from the stored replicate. Does a design or an estimator use its own randomness?"


def _shown(table: pd.DataFrame) -> str:
    shown = table[["method", "horizon", "estimand"]].copy()
    if table["horizon"].nunique() == 1:
        del shown["horizon"]
    for name in ("estimate", "se"):
        shown[name] = [formatted(value, digits=5) for value in table[name]]
    shown["problem"] = table["failure"].fillna(table["warnings"].fillna(""))
    return to_terminal(shown)
