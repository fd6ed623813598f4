"""Bring a run's folder up to the request: reuse what holds, compute the rest as it is stored, and publish."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from estimators.errors import listing
from estimators.files import write_atomically
from simstudy.config.study import Job, MethodAtHorizon
from simstudy.errors import StudyError, notify
from simstudy.manifest import Manifest
from simstudy.results import StudyResults, presentable
from simstudy.run.dispatch import Task, Workers, worker_count
from simstudy.run.publishing import publish
from simstudy.run.reuse import KEYS, StoredRuns, numbered_folders
from simstudy.signals import orderly_stop
from simstudy.store import chunks
from simstudy.store.chunks import Replicate, Stored
from simstudy.store.run_json import versions
from simstudy.store.runs import assemble
from simstudy.store.writing import write
from simstudy.user_code.fingerprint import note_running

STORE_EVERY = 5.0  # seconds


def run_job(job: Job, progress: bool = True, launcher_cpus: int | None = None) -> StudyResults:
    """Run this shard's share. Whichever shard finds the study complete writes its summary and figures."""
    workers, folder = (
        worker_count(job.n_jobs, launcher_cpus),
        next(iter(numbered_folders(job).values()), job.folder),
    )
    if workers < job.n_jobs:
        notify(f"n_jobs={job.n_jobs} exceeds the job's allocation, so {workers} will be used.")
    computer = Workers(workers, job.timeout, earlier_crash=_marker(folder, job).exists())
    try:
        with orderly_stop():
            earlier = StoredRuns(job, computer)
            folder, manifest = earlier.open()
            stored = _resume(job, folder, manifest)
            if len(missing := _missing(job, stored, range(1, job.replicates + 1))) and earlier.borrow(
                folder, manifest, missing
            ):
                stored = chunks.read_chunks(folder, manifest)
        tasks = _tasks(job, stored, earlier)
        if progress:
            notify(f"{folder.name}: {_plan(job, tasks, workers)}.")
        if tasks:
            with _marked(_marker(folder, job), job, computer, tasks):
                _compute_and_store(
                    job,
                    folder,
                    manifest,
                    computer,
                    tasks,
                    stored.attempt + bool(job.retry_failed or earlier.doubted),
                    progress,
                )
            stored = chunks.read_chunks(folder, manifest)
        results = assemble(folder, manifest, stored)
        if not results.partial:
            publish(results, stored)
    except Exception:
        with contextlib.suppress(OSError):
            if folder.is_dir():
                write_atomically(_error_file(folder, job), traceback.format_exc())
        raise
    finally:
        for code, item in job.study.own_code.items():
            note_running(item, code)
    for path in [_error_file(folder, job)] if results.partial else folder.glob("errors/*.txt"):
        path.unlink(missing_ok=True)
    return presentable(results)


def _resume(job: Job, folder: Path, manifest: Manifest) -> Stored:
    now, then, stored = versions(), manifest.versions, chunks.resume(folder, manifest)
    if changes := [f"{name} {then[name]} (now {now[name]})" for name in then if now[name] != then[name]]:
        notify(f"This study was started with {', '.join(changes)}. Each chunk records its own.")
    for path, reason in stored.damaged.items():
        notify(
            f"{path.name} is damaged ({reason}). It is now in damaged/, and is recovered or computed again."
        )
    if stored.damaged and job.shards > 1:
        notify("If that chunk was another shard's, run that shard again.")
    numbers = stored.fits()["replicate"]
    if beyond := numbers[numbers > job.replicates].nunique():
        notify(f"The summary is of the first {job.replicates} replicates; {beyond} more stay stored.")
    return stored


def _missing(job: Job, stored: Stored, numbers: range) -> pd.MultiIndex:
    """The (replicate, method, horizon) fits of these replicates that are not stored."""
    wanted = pd.MultiIndex.from_product(
        [numbers, [method.label for method in job.study.methods], job.study.horizons]
    )
    return wanted[~wanted.isin(pd.MultiIndex.from_frame(stored.fits()[KEYS]))]


def _tasks(job: Job, stored: Stored, earlier: StoredRuns) -> list[Task]:
    """Also the failures that are to be tried again. A user's method has failed wherever a resample has."""
    fits, users = stored.fits(), [method.label for method in job.study.methods if method.estimator.function]
    failed = fits[fits["failure"].notna() | ((fits["failed_resamples"] > 0) & fits["method"].isin(users))]
    again = failed["method"].isin(earlier.doubted) | (failed["replicate"].isin(job.share) & job.retry_failed)
    if job.retry_failed and again.any() and not earlier.checker.repeatable:
        raise StudyError("retry_failed needs a design that draws the same data again. Draw only from rng.")
    if not job.retry_failed and len(own := failed[~again & failed["method"].isin(users)]):
        notify(
            f"{listing(own['method'].unique())} has stored failures. retry_failed=true computes them again."
        )
    tasks: dict[int, list[MethodAtHorizon]] = {}
    for number, label, horizon in (*_missing(job, stored, job.share), *failed.loc[again, KEYS].to_numpy()):
        tasks.setdefault(int(number), []).append((label, float(horizon)))
    return sorted(tasks.items())


def _plan(job: Job, tasks: Sequence[Task], workers: int) -> str:
    done, used = f"{len(job.share) - len(tasks)} replicates stored", min(workers, len(tasks))
    labels = list(dict.fromkeys(label for _, own in tasks for label, _ in own))
    horizons = sorted({horizon for _, own in tasks for _, horizon in own})
    only = f", for {listing(labels, 4)} alone" if len(labels) < len(job.study.methods) else ""
    only += f", at time {listing(f'{h:g}' for h in horizons)} alone" * (
        len(horizons) < len(job.study.horizons)
    )
    return (
        f"{done}, {len(tasks)} to compute with {used} worker{'s' * (used > 1)}{only}"
        if tasks
        else f"{done}, none left"
    )


def _error_file(folder: Path, job: Job) -> Path:
    return folder / "errors" / f"shard-{job.shard}-of-{job.shards}.txt"


def _marker(folder: Path, job: Job) -> Path:
    return folder / f".running-{job.shard}-of-{job.shards}"


@contextlib.contextmanager
def _marked(marker: Path, job: Job, computer: Workers, tasks: Sequence[Task]) -> Iterator[None]:
    """If a user's estimator takes this process down, the marker stays, and the next run keeps it apart."""
    if any(method.estimator.function for method in job.study.methods) and not computer.apart(
        job.study, tasks
    ):
        write(marker, "")
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


def _compute_and_store(
    job: Job,
    folder: Path,
    manifest: Manifest,
    computer: Workers,
    tasks: Sequence[Task],
    attempt: int,
    show: bool,
) -> None:
    pending: list[Replicate] = []
    stored_at = time.monotonic()
    bar = tqdm(
        total=len(job.share),
        initial=len(job.share) - len(tasks),
        unit="rep",
        disable=not show,
        smoothing=0.02,
        mininterval=0.2 if sys.stderr.isatty() else 10,  # a log file keeps every update
    )
    with orderly_stop(), bar, contextlib.closing(computer.compute(job.study, tasks)) as replicates:
        try:
            for replicate in replicates:
                pending.append(replicate)
                bar.update()
                # The next replicate may take as long as this one, and nothing is stored before it arrives.
                if time.monotonic() - stored_at + replicate.seconds >= STORE_EVERY:
                    chunks.write_chunk(folder, chunks.to_table(pending, manifest), manifest, attempt)
                    pending, stored_at = [], time.monotonic()
        finally:
            if pending:
                chunks.write_chunk(folder, chunks.to_table(pending, manifest), manifest, attempt)
