"""A dry run: the time a study will take, and the replicates that a target precision needs."""

import contextlib
import math
import time

import pandas as pd

from simstudy import measures
from simstudy.config.study import Job
from simstudy.run.dispatch import Workers, worker_count
from simstudy.run.named_truths import TruthFinder
from simstudy.run.reuse import StoredRuns
from simstudy.store import chunks
from simstudy.store.chunks import Replicate

PILOT_SECONDS = 10.0
LEAST = 3  # replicates in a pilot
MOST = 200


def dry_run(job: Job, launcher_cpus: int | None = None) -> str:
    """Run the first few replicates on one worker, and store nothing."""
    earlier = StoredRuns(job, Workers(timeout=job.timeout))
    folder, manifest = earlier.in_use()
    pilot = _pilot(job)
    timed = pilot[1:]  # the first loads code
    seconds = sum(replicate.seconds for replicate in timed) / len(timed)
    workers = worker_count(job.n_jobs, launcher_cpus)
    left = set(job.share)
    if not job.fresh:
        left -= set(chunks.read_chunks(folder, manifest).fits()["replicate"])
    lines = [
        f"Dry run of {job.study.folder_name}: a pilot of {len(pilot)} replicates, {seconds:.3g} s each.",
        f"The {len(left)} replicates left would take about {duration(len(left) * seconds / workers)} "
        f"on {workers} workers.",
    ]
    table, manifest = TruthFinder(earlier, manifest).shown(chunks.to_table(pilot, manifest))
    summary = measures.summarise(table, manifest)
    for row in measures.failed_fits(summary).drop_duplicates("method").itertuples():
        lines.append(f"{row.method} failed in {row.failed} of the pilot's replicates.")
    in_risks = manifest.names("difference", "risk", lost=False)
    summary = summary[summary["estimand"].isin(in_risks or manifest.differences)]
    lines += _precision(job, summary, len(pilot), seconds / workers)
    return "\n".join(lines)


def _pilot(job: Job) -> list[Replicate]:
    tasks = [(number, job.study.fits) for number in range(1, MOST + 1)]
    pilot = []
    start = time.monotonic()
    with contextlib.closing(Workers(timeout=job.timeout).compute(job.study, tasks)) as replicates:
        for replicate in replicates:
            pilot.append(replicate)
            if len(pilot) >= LEAST and time.monotonic() - start >= PILOT_SECONDS:
                break
    return pilot


def _precision(job: Job, summary: pd.DataFrame, pilot_size: int, seconds_each: float) -> list[str]:
    """Sentences on the replicates that the target needs, and on what the requested ones will give."""
    usable = summary[summary["emp_sd"].notna()]
    if usable.empty:
        return []
    # A method that fails in some replicates needs that many more.
    variances = usable["emp_sd"] ** 2 * pilot_size / usable["replicates"]
    worst = usable.loc[variances.idxmax()]
    needed = math.ceil(variances.max() / job.target_mcse**2)
    uncertainty = math.sqrt(2 / (worst["replicates"] - 1))
    bias_mcse = math.sqrt(variances.max() / job.replicates)
    coverage_mcse = 100 * math.sqrt(0.95 * 0.05 / job.replicates)
    return [
        f"A Monte Carlo SE of {job.target_mcse:g} for every bias needs about {needed} replicates "
        f"(give or take {uncertainty:.0%}), or {duration(needed * seconds_each)}. "
        f"The noisiest is {worst['method']}, {worst['estimand']}.",
        f"With {job.replicates} replicates, expect a Monte Carlo SE of up to {bias_mcse:.2g} for a bias, "
        f"and of {coverage_mcse:.2f} percentage points for a coverage of 95%.",
    ]


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"
