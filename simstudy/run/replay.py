"""Compute one replicate again, and write out its data set and its estimates."""

import logging
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from estimators.backends import backend_class
from estimators.core import sample
from estimators.files import write_atomically
from estimators.presentation.text import number as formatted
from estimators.presentation.text import to_terminal
from simstudy.config.study import Job
from simstudy.run.replicate import run_replicate
from simstudy.store import chunks
from simstudy.store.manifest import MANIFEST, new_manifest, read_manifest


def replay(job: Job, number: int) -> str:
    """The stored results are left as they are. The traceback of a user's estimator goes to stderr."""
    exists = (job.folder / MANIFEST).exists()
    manifest = read_manifest(job.folder) if exists else new_manifest(job)
    manifest = replace(manifest, methods=job.study.identity["methods"])  # in this job's order
    target, cohort = job.folder / f"replay-{number}", job.study.data_set(number)
    data = cohort.data.take(cohort.position).astype({"event": int})
    write_atomically(target / "data.csv", data.to_csv(index=False))
    backend, handler, level = backend_class(job.study.backend), logging.StreamHandler(), sample.log.level
    sample.log.addHandler(handler)
    sample.log.setLevel(logging.DEBUG)
    try:
        with threadpool_limits(1):
            table = chunks.to_table([run_replicate(job.study, number, backend)], manifest)
    finally:
        sample.log.removeHandler(handler)
        sample.log.setLevel(level)
    write_atomically(target / "estimates.csv", table.to_csv(index=False))
    stored = chunks.read_chunks(job.folder, manifest).table
    stored, now = stored.loc[stored["replicate"] == number, ["estimate", "se"]], table[["estimate", "se"]]
    if stored.empty:
        verdict = "This replicate is not stored, so there is nothing to compare it with."
    elif np.allclose(stored, now, rtol=0, atol=1e-12, equal_nan=True):
        verdict = "It equals the stored replicate."
    else:
        verdict = (
            "It DIFFERS from the stored replicate. Does a design or an estimator use its own randomness?"
        )
    shown = table[["method", "estimand"]].join(now.map(formatted, digits=5))
    shown["problem"] = table["failure"].fillna(table["warnings"].fillna(""))
    return f"{to_terminal(shown)}\n{verdict}\nReplicate {number}'s data and estimates: {target}"
