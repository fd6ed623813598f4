"""A dry run: the time a study will take, and the replicates that a target precision needs."""

import math
import time

from threadpoolctl import threadpool_limits

from estimators.backends import backend_class
from simstudy import measures
from simstudy.config.study import Job
from simstudy.run.replicate import run_replicate
from simstudy.run.workers import worker_count
from simstudy.store import chunks
from simstudy.store.chunks import Replicate
from simstudy.store.manifest import new_manifest

PILOT_SECONDS, LEAST, MOST = 10.0, 3, 200


def dry_run(job: Job, launcher_cpus: int | None = None) -> str:
    """Run the first few replicates in this process, and store nothing."""
    manifest, backend = new_manifest(job), backend_class(job.study.backend)
    pilot: list[Replicate] = []
    start = time.monotonic()
    with threadpool_limits(1):
        while len(pilot) < LEAST or (len(pilot) < MOST and time.monotonic() - start < PILOT_SECONDS):
            pilot.append(run_replicate(job.study, len(pilot) + 1, backend))
    seconds = sum(replicate.seconds for replicate in pilot[1:]) / (len(pilot) - 1)  # the first loads code
    workers, have = worker_count(job.n_jobs, launcher_cpus), chunks.read_chunks(job.folder, manifest).numbers
    left = sum(number not in have for number in job.share)
    summary = measures.summarise(chunks.to_table(pilot, manifest), manifest)
    lines = [
        f"Dry run of {job.study.folder_name}: a pilot of {len(pilot)} replicates, {seconds:.3g} s each.",
        f"The {left} replicates left would take about {duration(left * seconds / workers)} on {workers} "
        "workers.",
    ]
    failed = summary[summary["failed"] > 0].drop_duplicates("method")
    lines += [
        f"{row.method} failed in {row.failed} of the pilot's replicates." for row in failed.itertuples()
    ]
    usable = summary[summary["emp_sd"].notna()]
    if len(usable):
        variance = usable["emp_sd"] ** 2 * len(pilot) / usable["replicates"]
        worst, needed = usable.loc[variance.idxmax()], math.ceil(variance.max() / job.target_mcse**2)
        lines += [
            f"A Monte Carlo SE of {job.target_mcse:g} for every bias needs about {needed} replicates "
            f"(give or take {math.sqrt(2 / (worst['replicates'] - 1)):.0%}), or "
            f"{duration(needed * seconds / workers)}. The noisiest is {worst['method']}, "
            f"{worst['estimand']}.",
            f"With {job.replicates} replicates, expect a Monte Carlo SE of up to "
            f"{math.sqrt(variance.max() / job.replicates):.2g} for a bias, and of "
            f"{100 * math.sqrt(0.95 * 0.05 / job.replicates):.2f} points for a coverage of 95%.",
        ]
    return "\n".join(lines)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
