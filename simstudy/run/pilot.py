"""A dry run: the time a study will take, and the replicates that a target precision needs."""

import contextlib
import math
import time

from simstudy import measures
from simstudy.config.study import Job
from simstudy.run.dispatch import Workers, worker_count
from simstudy.run.reuse import StoredRuns, numbered_folders
from simstudy.store import chunks
from simstudy.store.chunks import Replicate
from simstudy.store.derived import with_intervals

PILOT_SECONDS, LEAST, MOST = 10.0, 3, 200


def dry_run(job: Job, launcher_cpus: int | None = None) -> str:
    """Run the first few replicates on one worker, and store nothing."""
    earlier = StoredRuns(job)
    serial, folder = next(iter(numbered_folders(job).items()), (1, job.folder))
    manifest, pilot, start = earlier.manifest(serial), list[Replicate](), time.monotonic()
    computer = Workers(timeout=job.timeout)
    with contextlib.closing(
        computer.compute(job.study, [(number, job.study.fits) for number in range(1, MOST + 1)])
    ) as replicates:
        for replicate in replicates:
            pilot.append(replicate)
            if len(pilot) >= LEAST and time.monotonic() - start >= PILOT_SECONDS:
                break
    seconds = sum(replicate.seconds for replicate in pilot[1:]) / (len(pilot) - 1)  # the first loads code
    workers, have = (
        worker_count(job.n_jobs, launcher_cpus),
        chunks.read_chunks(folder, manifest).fits()["replicate"],
    )
    left = len(set(job.share) - set(() if job.fresh else have))
    summary = measures.summarise(with_intervals(chunks.to_table(pilot, manifest), manifest), manifest)
    summary = summary[summary["estimand"].isin(manifest.names("difference", "risk", lost=False))]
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
