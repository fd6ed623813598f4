"""Bring a run's folder up to the request: compute what is missing, store it as it comes, and publish."""

import contextlib
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from estimators.files import write_atomically
from simstudy.config.study import Job
from simstudy.manifest import Manifest
from simstudy.results import StudyResults
from simstudy.run.publishing import publish
from simstudy.run.signals import orderly_stop
from simstudy.run.workers import compute, worker_count
from simstudy.store import chunks
from simstudy.store.chunks import Replicate
from simstudy.store.manifest import register
from simstudy.store.results import assemble

STORE_EVERY = 5.0  # seconds


def notify(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_job(job: Job, progress: bool = True, launcher_cpus: int | None = None) -> StudyResults:
    """Run this shard's share. Whichever shard finds the study complete writes its summary and figures."""
    manifest, notices = register(job)
    try:
        stored = chunks.resume(job.folder, manifest)
        for path, reason in stored.damaged.items():
            notices.append(f"{path.name} is damaged ({reason}). It is now in damaged/, and is recomputed.")
        have = stored.numbers
        if beyond := sum(number > job.replicates for number in have):
            notices.append(
                f"The summary is of the first {job.replicates} replicates; {beyond} more stay stored."
            )
        missing = [number for number in job.share if number not in have]
        if stored.damaged and job.shards > 1:
            notices.append("If that chunk was another shard's, run that shard again.")
        workers = worker_count(job.n_jobs, launcher_cpus)
        if workers < job.n_jobs:
            notices.append(f"n_jobs={job.n_jobs} exceeds the job's allocation, so {workers} will be used.")
        for notice in notices:
            notify(notice)
        if progress:
            plan = (
                f"{len(missing)} to compute with {_workers(min(workers, len(missing)))}"
                if missing
                else "none left"
            )
            notify(f"{job.study.folder_name}: {len(job.share) - len(missing)} replicates stored, {plan}.")
        if missing:
            _compute_and_store(job, manifest, missing, workers, progress)
            stored = chunks.read_chunks(job.folder, manifest)
        results = assemble(job.folder, manifest, stored)
        if not results.partial:
            publish(results, stored)
    except Exception:
        with contextlib.suppress(OSError):
            write_atomically(_error_file(job), traceback.format_exc())
        raise
    for path in [_error_file(job)] if results.partial else job.folder.glob("errors/*.txt"):
        path.unlink(missing_ok=True)
    return StudyResults(**vars(results))


def _workers(count: int) -> str:
    return "1 worker" if count == 1 else f"{count} workers"


def _error_file(job: Job) -> Path:
    return job.folder / "errors" / f"shard-{job.shard}-of-{job.shards}.txt"


def _compute_and_store(
    job: Job, manifest: Manifest, numbers: Sequence[int], workers: int, show: bool
) -> None:
    pending: list[Replicate] = []
    stored_at = time.monotonic()
    bar = tqdm(
        total=len(job.share),
        initial=len(job.share) - len(numbers),
        unit="rep",
        disable=not show,
        smoothing=0.02,
        mininterval=0.2 if sys.stderr.isatty() else 10,  # a log file keeps every update
    )
    with orderly_stop(), bar, contextlib.closing(compute(job.study, numbers, workers)) as replicates:
        try:
            for replicate in replicates:
                pending.append(replicate)
                bar.update()
                # The next replicate may take as long as this one, and nothing is stored before it arrives.
                if time.monotonic() - stored_at + replicate.seconds >= STORE_EVERY:
                    chunks.write_chunk(job.folder, pending, manifest)
                    pending, stored_at = [], time.monotonic()
        finally:
            if pending:
                chunks.write_chunk(job.folder, pending, manifest)
