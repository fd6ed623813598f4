"""Replicates in parallel, within the CPUs that this process may use."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from functools import cache, lru_cache

import cloudpickle
import joblib
from threadpoolctl import threadpool_limits

from estimators.backends import backend_class
from simstudy.config.fingerprint import is_local
from simstudy.config.study import Study
from simstudy.errors import StudyError
from simstudy.run.replicate import run_replicate
from simstudy.store.chunks import Replicate


def allocation(launcher_cpus: int | None = None) -> int | None:
    """The CPUs that Slurm, or else Hydra's launcher, gave this job. None outside of a job."""
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return launcher_cpus


def worker_count(n_jobs: int, launcher_cpus: int | None = None) -> int:
    wanted = joblib.cpu_count() if n_jobs == -1 else n_jobs
    return min(wanted, allocation(launcher_cpus) or wanted)


def compute(study: Study, numbers: Sequence[int], workers: int) -> Generator[Replicate, None, None]:
    """Yield the replicates as they finish. Linear algebra gets one thread, here and in each worker."""
    if min(workers, len(numbers)) <= 1:
        backend = backend_class(study.backend)
        with threadpool_limits(1):
            yield from (_run(study, number, backend) for number in numbers)
        return
    parcel = _pack(study)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(min(workers, len(numbers)), return_as="generator_unordered")
        results = parallel(joblib.delayed(_work)(parcel, tuple(sys.path), os.getpid(), k) for k in numbers)
    try:
        for result in results:  # noqa: UP028 (yield from would close it outside the filter below)
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib's remark that an interrupted run left tasks undone
            results.close()


def _run(study: Study, number: int, backend: type) -> Replicate:
    try:
        return run_replicate(study, number, backend)
    except Exception as error:
        error.add_note(f"This happened in replicate {number}.")
        raise


def _pack(study: Study) -> bytes:
    """A user's code travels by value, so that workers run what was fingerprinted even if its file changes."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [m for name, m in list(sys.modules.items()) if name not in registered and is_local(m)]
    own = [module for module in own if sys.modules.get(module.__name__) is module]
    for module in set(own):
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(study)
    except Exception as error:
        raise StudyError(
            f"Your design or estimator cannot be sent to the workers: {error}. "
            "Create that object inside the function that uses it, or use n_jobs=1."
        ) from error
    finally:
        for module in set(own):
            cloudpickle.unregister_pickle_by_value(module)


def _work(parcel: bytes, path: tuple[str, ...], parent: int, number: int) -> Replicate:
    if os.getpid() != parent:
        _follow(parent)
    study, backend = _unpack(parcel, path, os.getpid() != parent)
    return _run(study, number, backend)


@lru_cache(maxsize=1)
def _unpack(parcel: bytes, path: tuple[str, ...], in_worker: bool) -> tuple[Study, type]:
    if in_worker:  # it outlives a study, and the user's files may have changed since
        sys.path += [entry for entry in path if entry not in sys.path]
        sys.dont_write_bytecode = True
        for name in [
            name for name, m in list(sys.modules.items()) if is_local(m) and not name.startswith("__")
        ]:
            del sys.modules[name]
    study = cloudpickle.loads(parcel)
    return study, backend_class(study.backend)


@cache
def _follow(parent: int) -> None:
    """Leave signals to the parent, which stores the finished work first; and never outlive it."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
