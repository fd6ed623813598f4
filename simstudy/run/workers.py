"""Replicates in parallel, within the CPUs that this process may use."""

import io
import marshal
import os
import sys
import types
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import joblib
from threadpoolctl import threadpool_limits

from estimators.backends import backend_class
from simstudy.config.study import Study
from simstudy.designs.base import is_built_in
from simstudy.errors import StudyError, notify
from simstudy.run.pool import ONE_THREAD, Pool, Task
from simstudy.run.replicate import run_replicate
from simstudy.run.worker import Parcel
from simstudy.store.chunks import Replicate
from simstudy.user_code.modules import PLUGIN_PREFIX, is_own, own_folders, own_modules


def worker_count(n_jobs: int, launcher_cpus: int | None = None) -> int:
    """No more than Slurm gave this job, nor than Hydra's launcher did, as within a larger allocation."""
    given = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"))
    slurm, wanted = next((int(text) for text in given if text.isdigit()), None), n_jobs
    return min(filter(None, [joblib.cpu_count() if wanted == -1 else wanted, slurm, launcher_cpus]))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        """cloudpickle drops the name of a function's file, which a traceback needs."""
        if isinstance(item, types.CodeType):
            return marshal.loads, (marshal.dumps(item),)
        return super().reducer_override(item)


@dataclass(frozen=True)
class Computer:
    """How a study's replicates are computed.

    With one worker they are computed in this process, where the calling program can watch its own estimator.
    They move to a process apart for a `timeout`, for a plugin's estimator, and if a crash is `feared`.
    """

    study: Study
    workers: int = 1
    timeout: float | None = None
    feared: bool = False

    def apart(self, tasks: Sequence[Task]) -> bool:
        labels = {label for _, own in tasks for label in own}
        users = [
            m.estimator.function for m in self.study.methods if m.estimator.function and m.label in labels
        ]
        plugins = any(str(getattr(own, "__module__", "")).startswith(PLUGIN_PREFIX) for own in users)
        worthwhile = self.workers > 1 and (len(tasks) > 2 or bool(users))
        return worthwhile or plugins or self.feared or self.timeout is not None

    def compute(self, tasks: Sequence[Task]) -> Generator[Replicate, None, None]:
        """Yield the replicates as they finish. Linear algebra gets one thread, here and in each worker."""
        if not tasks:
            return
        if self.apart(tasks) and (parcel := self._pack()):
            yield from Pool(self.study, parcel, tasks, self.timeout).results(min(self.workers, len(tasks)))
            return
        backend = backend_class(self.study.backend)
        with threadpool_limits(1):
            for number, labels in tasks:
                try:
                    yield run_replicate(self.study, number, backend, labels)
                except Exception as error:
                    error.add_note(f"This happened in replicate {number}.")
                    raise

    def _pack(self) -> Parcel | None:
        """A user's code travels by value, so that workers run what was digested even if its file changes."""
        folders, registered = own_folders(), cloudpickle.list_registry_pickle_by_value()
        own = [m for name, m in own_modules(folders).items() if name not in registered and m.__name__ == name]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(study := io.BytesIO()).dump(self.study)
        except Exception as error:
            cause = f"Your design or estimator cannot be sent to a worker: {error}."
            if self.workers > 1 or self.timeout is not None:
                raise StudyError(
                    f"{cause} Create that object inside the function that uses it, or use n_jobs=1 and no "
                    "timeout."
                ) from error
            notify(f"{cause} It runs in this process, where a crash would stop the study.")
            return None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
        environment = dict(os.environ) | ONE_THREAD
        code: dict[str, Any] = (
            {self.study.design_code: type(self.study.design)} if not is_built_in(self.study.design) else {}
        )
        code |= {
            self.study.method_code[m.label]: m.estimator.function
            for m in self.study.methods
            if m.estimator.function
        }
        homes = {key: str(getattr(item, "__module__", "")) for key, item in code.items()}
        imported = "".join(
            key for key, home in homes.items() if not is_own(home, sys.modules.get(home), folders)
        )
        warm = self.timeout is not None
        return Parcel(study.getvalue(), list(sys.path), folders, os.getcwd(), environment, warm, imported)
