"""Compute one replicate again, and write out its data set and its estimates."""

import logging

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from estimators.core import sample
from estimators.files import write_atomically
from estimators.presentation.text import number as formatted
from estimators.presentation.text import to_spreadsheet, to_terminal
from simstudy.config.study import Job, Study
from simstudy.run.replicate import run_replicate
from simstudy.run.reuse import StoredRuns, numbered_folders
from simstudy.store import chunks


def as_drawn(study: Study, number: int) -> pd.DataFrame:
    """A replicate's data in the order of their drawing."""
    cohort = study.data_set(number)
    return cohort.data.take(cohort.position).astype({"event": int})


def replay(job: Job, number: int) -> str:
    """The stored results are left as they are. The traceback of a user's estimator goes to stderr."""
    serial, folder = next(iter(numbered_folders(job).items()), (1, job.folder))
    manifest, target = StoredRuns(job).manifest(serial), folder / f"replay-{number}"
    write_atomically(target / "data.csv", to_spreadsheet(as_drawn(job.study, number)))
    backend, handler, level = job.study.backend_class(), logging.StreamHandler(), sample.log.level
    sample.log.addHandler(handler)
    sample.log.setLevel(logging.DEBUG)
    try:
        with threadpool_limits(1):
            table = chunks.to_table([run_replicate(job.study, number, backend)], manifest)
    finally:
        sample.log.removeHandler(handler)
        sample.log.setLevel(level)
    write_atomically(target / "estimates.csv", to_spreadsheet(table))
    stored = chunks.read_chunks(folder, manifest).table
    stored, now = stored.loc[stored["replicate"] == number, ["estimate", "se"]], table[["estimate", "se"]]
    if stored.empty:
        verdict = "This replicate is not stored, so there is nothing to compare it with."
    elif stored.shape == now.shape and np.allclose(stored, now, rtol=0, atol=1e-12, equal_nan=True):
        verdict = "It equals the stored replicate."
    else:
        verdict = (
            "It DIFFERS from the stored replicate. Does a design or an estimator use its own randomness?"
        )
    shown = table[["method", *["horizon"] * (len(manifest.horizons) > 1), "estimand"]].join(
        now.map(formatted, digits=5)
    )
    shown["problem"] = table["failure"].fillna(table["warnings"].fillna(""))
    return f"{to_terminal(shown)}\n{verdict}\nReplicate {number}'s data and estimates: {target}"
