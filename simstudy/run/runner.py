"""Run a study: reuse the stored results that still hold, compute the rest, and write the summaries."""

import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from estimators.errors import listing
from simstudy.config.study import Job
from simstudy.errors import StudyError, notify
from simstudy.manifest import Manifest
from simstudy.results import StudyResults, presentable
from simstudy.run.dispatch import Task, Workers, as_tasks, worker_count
from simstudy.run.named_truths import TruthFinder
from simstudy.run.outputs import write_outputs
from simstudy.run.reuse import Opened, StoredRuns, fits_of, missing_fits, numbered_folders
from simstudy.signals import orderly_stop, stop_if_interrupted
from simstudy.store import chunks
from simstudy.store.chunks import Replicate, Stored
from simstudy.store.run_json import versions_for
from simstudy.store.runs import assemble
from simstudy.store.timings import add_times, times_of
from simstudy.store.writing import write
from simstudy.user_code.fingerprint import note_running

STORE_EVERY = 5.0  # seconds
TIMED = 4  # replicates, besides one for each worker, which does not time its first


def run_job(job: Job, progress: bool = True, launcher_cpus: int | None = None) -> StudyResults:
    """Run this shard's share. Whichever shard finds the study complete writes its summary and figures."""
    count = worker_count(job.n_jobs, launcher_cpus)
    if count < job.n_jobs:
        notify(f"n_jobs={job.n_jobs} exceeds the job's allocation, so {count} will be used.")
    folder = next(iter(numbered_folders(job).values()), job.folder)
    workers = Workers(count, job.timeout, earlier_crash=_marker(folder, job).exists())
    try:
        with orderly_stop():
            earlier = StoredRuns(job, workers)
            opened = earlier.open()
            folder = opened.folder
            for warning in opened.manifest.truth_warnings:
                notify(f"Warning: {warning}")
            stored = _resume(job, folder, opened.manifest)
            truths = TruthFinder(earlier, opened.manifest, folder)
            truths.manifest_for(stored.table)
        stored = _complete(job, earlier, opened, stored, truths, progress)
        results = assemble(folder, truths.manifest_for(stored.table), stored)
        if not results.partial:
            write_outputs(results, stored)
    except Exception:
        with contextlib.suppress(OSError):
            if folder.is_dir():
                write(_error_file(folder, job), traceback.format_exc())
        raise
    finally:
        for code, item in job.study.users_code.items():
            note_running(item, code)
    # Once the study is complete, no other shard's error matters either.
    resolved = [_error_file(folder, job)] if results.partial else folder.glob("errors/*.txt")
    for path in resolved:
        path.unlink(missing_ok=True)
    return presentable(results)


def _complete(
    job: Job, earlier: StoredRuns, opened: Opened, stored: Stored, truths: TruthFinder, progress: bool
) -> Stored:
    """Compute what this shard still lacks, and return all that the folder then holds."""
    workers = earlier.checker.workers
    again = _to_try_again(job, stored, earlier, opened)
    if job.retry_failed and len(again) and not earlier.checker.repeatable:
        raise StudyError("retry_failed needs a design that draws the same data again. Draw only from rng.")
    tasks = as_tasks([*missing_fits(job.study, stored.table, job.share), *again])
    if progress:
        notify(f"{opened.folder.name}: {_plan(job, tasks, workers.count)}.")
    if not tasks:
        return stored
    attempt = stored.attempt + 1 if len(again) else stored.attempt
    marker = _marker(opened.folder, job)
    if job.study.users_methods and not workers.apart(job.study, tasks):
        write(marker, "")
    try:
        _compute_and_store(job, workers, tasks, partial(_store, opened, attempt, truths), progress)
    finally:
        marker.unlink(missing_ok=True)
    return chunks.read_chunks(opened.folder, opened.manifest)


def _resume(job: Job, folder: Path, manifest: Manifest) -> Stored:
    stored = chunks.resume(folder, manifest)
    now = versions_for(job.study)
    changed = {name: then for name, then in manifest.versions.items() if now.get(name, then) != then}
    if changed:
        changes = ", ".join(f"{name} {then} (now {now[name]})" for name, then in changed.items())
        notify(f"This study was started with {changes}. Each chunk records its own.")
    for path, reason in stored.damaged.items():
        notify(
            f"{path.name} is damaged ({reason}). It is now in damaged/, and is recovered or computed again."
        )
    if stored.damaged and job.shards > 1:
        notify("If that chunk was another shard's, run that shard again.")
    numbers = stored.fits()["replicate"]
    beyond = numbers[numbers > job.replicates].nunique()
    if beyond:
        notify(f"The summary is of the first {job.replicates} replicates; {beyond} more stay stored.")
    return stored


def _to_try_again(job: Job, stored: Stored, earlier: StoredRuns, opened: Opened) -> pd.MultiIndex:
    """The stored fits that failed, and are to be computed again. It tells of the user's that are not.

    A user's method has failed wherever a resample has.
    """
    fits = stored.fits()
    users = fits["method"].isin([method.label for method in job.study.users_methods])
    failed = fits["failure"].notna() | (users & (fits["failed_resamples"] > 0))
    again = failed & fits["method"].isin(opened.changed)
    ours = fits["replicate"].isin(job.share)
    if job.retry_failed:
        again |= failed & ours
    else:
        may_succeed = earlier.may_succeed_now(fits)
        again |= ours & may_succeed
        kept = fits.loc[failed & users & ~again & ~may_succeed, "method"].unique()
        if len(kept):
            notify(f"{listing(kept)} has stored failures. retry_failed=true computes them again.")
    return fits_of(fits[again])


def _plan(job: Job, tasks: Sequence[Task], workers: int) -> str:
    text = f"{len(job.share) - len(tasks)} replicates stored"
    if not tasks:
        return f"{text}, none left"
    busy = min(workers, len(tasks))
    text += f", {len(tasks)} to compute with {busy} {'worker' if busy == 1 else 'workers'}"
    fits = [fit for _, of_replicate in tasks for fit in of_replicate]
    labels = list(dict.fromkeys(label for label, _ in fits))
    horizons = sorted({horizon for _, horizon in fits})
    if len(labels) < len(job.study.methods):
        text += f", for {listing(labels, 4)} alone"
    if len(horizons) < len(job.study.horizons):
        text += f", at time {listing(f'{horizon:g}' for horizon in horizons)} alone"
    return text


def _error_file(folder: Path, job: Job) -> Path:
    return folder / "errors" / f"shard-{job.shard}-of-{job.shards}.txt"


def _marker(folder: Path, job: Job) -> Path:
    """If a user's estimator takes this process down, this file stays, and the next run uses a worker."""
    return folder / f".running-{job.shard}-of-{job.shards}"


def _compute_and_store(
    job: Job, workers: Workers, tasks: Sequence[Task], store: Callable[..., None], progress: bool
) -> None:
    """Finished replicates are stored every few seconds, and however the work ends."""
    timed = tuple(number for number, _ in tasks[: workers.count + TIMED])
    results = workers.compute(replace(job.study, timed=timed), tasks)
    finished: list[Replicate] = []
    stored_at = time.monotonic()
    with orderly_stop(), contextlib.ExitStack() as stack:
        stack.callback(results.close)
        stack.callback(store, finished)
        bar = None
        for replicate in results:
            stop_if_interrupted()
            job.study.check_listed_files()
            finished.append(replicate)
            # The next replicate may take as long as this one, and nothing is stored before it arrives.
            if time.monotonic() - stored_at + replicate.seconds >= STORE_EVERY:
                store(finished)
                stored_at = time.monotonic()
            if progress:
                if bar is None:
                    bar = stack.enter_context(_progress_bar(len(job.share), len(tasks), replicate))
                bar.update()


def _store(opened: Opened, attempt: int, truths: TruthFinder, finished: list[Replicate]) -> None:
    """The times go first, since another shard may write the summaries as soon as the chunk is there."""
    if finished:
        folder, manifest, _ = opened
        add_times(folder, times_of(finished))
        table = chunks.to_table(finished, manifest)
        chunks.write_chunk(folder, table, manifest, attempt)
        finished.clear()
        truths.manifest_for(table)  # so that a run that is stopped has the truths of what it has stored


def _progress_bar(total: int, left: int, first: Replicate) -> tqdm:
    """Its clock starts when the first replicate did, so that it does not count the compilation."""
    interval = 0.2 if sys.stderr.isatty() else 10  # a log file keeps every update
    bar = tqdm(total=total, initial=total - left, unit="rep", smoothing=0.02, mininterval=interval)
    bar.start_t -= first.seconds
    bar.last_print_t -= first.seconds
    return bar
