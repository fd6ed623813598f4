"""Workers for one cohort's analysis."""

from typing import Any


def streaming_workers(n_jobs: int, threads: bool) -> Any:
    """A joblib `Parallel` that yields its results in order, on the backend that the user may have chosen.

    The multiprocessing backend can neither yield results nor send closures, so joblib's default stands in.
    Large arrays reach a process as copy-on-write maps, since numba would compile again for read-only ones.
    """
    from joblib import Parallel

    options = {"return_as": "generator", "mmap_mode": "c"}
    try:
        return Parallel(n_jobs, prefer="threads" if threads else "processes", **options)
    except ValueError:
        return Parallel(n_jobs, backend="threading" if threads else "loky", **options)
