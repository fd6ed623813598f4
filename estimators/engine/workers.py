"""Workers for one cohort's analysis."""

from typing import Any


def streaming_workers(n_jobs: int, threads: bool) -> Any:
    """A joblib `Parallel` that yields its results in order, on the backend that the user may have chosen.

    The multiprocessing backend can neither yield results nor send closures, so joblib's default stands in.
    """
    from joblib import Parallel

    try:
        return Parallel(n_jobs, prefer="threads" if threads else "processes", return_as="generator")
    except ValueError:
        return Parallel(n_jobs, backend="threading" if threads else "loky", return_as="generator")
