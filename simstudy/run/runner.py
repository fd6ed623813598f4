"""Run a study: reuse the stored results that still hold, compute the rest, and write the summaries."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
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
from simstudy.run.listed_files import ListedFiles
from simstudy.run.named_truths import TruthFinder
from simstudy.run.outputs import write_outputs
from simstudy.run.reuse import KEYS, Opened, StoredRuns, latest_folder, missing_fits
from simstudy.signals import orderly_stop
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
    folder = latest_folder(job)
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
        _store_traceback(folder, job)
        raise
    finally:
        for code, item in job.study.users_code.items():
            note_running(item, code)
    _error_file(folder, job).unlink(missing_ok=True)
    if not results.partial:  # then no other shard's error matters either
        for path in folder.glob("errors/*.txt"):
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
    tasks = _tasks([*missing_fits(job.study, stored.table, job.share), *again])
    if progress:
        notify(f"{opened.folder.name}: {_plan(job, tasks, workers.count)}.")
    if not tasks:
        return stored
    attempt = stored.attempt + 1 if len(again) else stored.attempt
    writer = _Writer(opened, attempt, earlier.listed_files, truths)
    with _marked(_marker(opened.folder, job), job, workers, tasks):
        _compute_and_store(job, workers, tasks, writer, progress)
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
    return pd.MultiIndex.from_frame(fits.loc[again, KEYS])


def _tasks(fits: Sequence[tuple[int, str, float]]) -> list[Task]:
    """These (replicate, method, horizon) fits, by replicate."""
    tasks: dict[int, list[MethodAtHorizon]] = {}
    for number, label, horizon in fits:
        tasks.setdefault(int(number), []).append((label, float(horizon)))
    return sorted(tasks.items())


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


def _store_traceback(folder: Path, job: Job) -> None:
    with contextlib.suppress(OSError):
        if folder.is_dir():
            write_atomically(_error_file(folder, job), traceback.format_exc())


def _marker(folder: Path, job: Job) -> Path:
    return folder / f".running-{job.shard}-of-{job.shards}"


@contextlib.contextmanager
def _marked(marker: Path, job: Job, workers: Workers, tasks: Sequence[Task]) -> Iterator[None]:
    """If a user's estimator takes this process down, the marker stays, and the next run keeps it apart."""
    if job.study.users_methods and not workers.apart(job.study, tasks):
        write(marker, "")
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)


class _Progress:
    """A bar that appears with the first replicate, so that it neither meets the compiler nor counts it."""

    def __init__(self, total: int, stored: int, show: bool) -> None:
        self.total = total
        self.stored = stored
        self.show = show
        self.bar: tqdm | None = None

    def add(self, replicate: Replicate) -> None:
        if not self.show:
            return
        if self.bar is None:
            interval = 0.2 if sys.stderr.isatty() else 10  # a log file keeps every update
            self.bar = tqdm(
                total=self.total, initial=self.stored, unit="rep", smoothing=0.02, mininterval=interval
            )
            # Its clock starts when this replicate did.
            self.bar.start_t -= replicate.seconds
            self.bar.last_print_t -= replicate.seconds
        self.bar.update()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@dataclass
class _Writer:
    """Collects finished replicates, and stores them every few seconds."""

    opened: Opened
    attempt: int
    listed_files: ListedFiles
    truths: TruthFinder
    pending: list[Replicate] = field(default_factory=list)
    stored_at: float = field(default_factory=time.monotonic)

    def add(self, replicate: Replicate) -> None:
        self.listed_files.check()
        self.pending.append(replicate)
        self.truths.note(replicate)
        # The next replicate may take as long as this one, and nothing is stored before it arrives.
        if time.monotonic() - self.stored_at + replicate.seconds >= STORE_EVERY:
            self.store()

    def store(self) -> None:
        """The times go first, since another shard may write the summaries as soon as the chunk is there."""
        if not self.pending:
            return
        folder, manifest, _ = self.opened
        add_times(folder, times_of(self.pending))
        chunks.write_chunk(folder, chunks.to_table(self.pending, manifest), manifest, self.attempt)
        self.pending = []
        self.stored_at = time.monotonic()


def _compute_and_store(
    job: Job, workers: Workers, tasks: Sequence[Task], writer: _Writer, show: bool
) -> None:
    progress = _Progress(len(job.share), len(job.share) - len(tasks), show)
    timed = tuple(number for number, _ in tasks[: workers.count + TIMED])
    results = workers.compute(replace(job.study, timed=timed), tasks)
    with orderly_stop(), contextlib.closing(progress), contextlib.closing(results):
        try:
            for replicate in results:
                writer.add(replicate)
                progress.add(replicate)
        finally:
            writer.store()
