"""A user's R file as a plugin. Each of its estimators is a Python callable that calls an R process."""

import contextlib
import re
import threading
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from estimators.errors import DataError, FitError, listing
from estimators.specifications.models import MODELS
from estimators.specifications.registry import register_estimator
from estimators.user_estimators.return_values import Risks
from estimators.user_estimators.sample import Sample, log
from simstudy.errors import StudyError, notify
from simstudy.processes import WorkerKilled
from simstudy.user_code.external_inputs import setting_in_environment
from simstudy.user_code.modules import PLUGIN_PREFIX
from simstudy.user_code.r_process import RExited, RProcess
from simstudy.user_code.r_samples import TRACKED_FIELDS, risks_from_r, sample_for_r

# R code that calls one of these may depend on a file, a program or the environment.
_EXTERNAL_INPUTS = re.compile(
    r"read.*|fread|vroom|scan|dget|load|load_all|import|use|file|gzfile|url|pipe|system2?|shell"
    r"|sys\.source|sourceCpp|dyn\.load|Sys\.getenv"
)
# A method's keys that set up the working models, which an estimator in R cannot use.
NOT_PASSED_TO_R = (*MODELS, "censoring_model", "ties", "fit_until", "pooled", "learners", "folds")
notify_once = cache(notify)  # a sweep builds each of its configs, more than once


class RWarning(Warning):
    """A warning that R gave."""


class RKilled(WorkerKilled, MemoryError):
    """As a MemoryError, it is not stored as a failure of the estimator."""


@dataclass(frozen=True)
class RPlugin:
    """An R file as it was when the study was set up. Workers run these texts, whatever happens to the files.

    Attributes
    ----------
    token : identifies this load of the file
    texts : of the file and of those that it sources, by path
    code : the same without comments or layout, and with any settings that it reads from the environment
    has_external_inputs : whether it may read a file or start a program
    versions : of R, and of the packages that the code names
    packages : the version of every package that is then loaded
    """

    path: str
    token: str
    texts: dict[str, str]
    code: str
    has_external_inputs: bool
    versions: dict[str, str]
    packages: dict[str, str]


_running: dict[str, tuple[str, RProcess]] = {}  # by a plugin's path: its token, and this process's R for it
_LOCK = threading.RLock()


class REstimator:
    """One estimator of an R plugin."""

    def __init__(self, plugin: RPlugin, name: str) -> None:
        self.plugin = plugin
        self.name = name
        self.__module__ = f"{PLUGIN_PREFIX}in_r"

    def start(self) -> RProcess:
        """This process's R for the plugin. It is started if it is not running."""
        plugin = self.plugin
        with _LOCK:
            if plugin.path in _running:
                token, process = _running[plugin.path]
                if token == plugin.token and process.is_running:
                    return process
                process.close()
            process = RProcess()
            _load(process, plugin.path, plugin.texts)
            _running[plugin.path] = plugin.token, process
            return process

    def __call__(self, sample: Sample) -> Risks:
        seed = int(sample.rng.integers(2**31 - 1))
        outcome = self._ask({"estimator": self.name, "seed": seed, "sample": sample_for_r(sample)})
        for text in outcome["warnings"].items:
            warnings.warn(text, RWarning, stacklevel=1)
        if "error" in outcome:
            error = FitError(f"R error: {' '.join(outcome['error'].items[0].split())}")
            error.add_note(_traceback(outcome))
            raise error
        for name in TRACKED_FIELDS:
            if name in outcome["read"].items:
                getattr(sample, name)  # so that the sample records the access
        return risks_from_r(outcome.get("value"), sample.arms)

    def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        with _LOCK:
            process = self.start()
            try:
                return process.ask(request).fields()
            except RExited as exited:
                if exited.death.from_outside:
                    cause = f"R died of {exited.death.cause} during {self.name}, perhaps for lack of memory"
                    raise RKilled(cause) from None
                raise FitError(exited.death.failure) from None
            finally:
                if process.printed:
                    log.debug("%s printed:\n%s", self.name, process.printed)  # which replay shows


def warn_of_keys_not_passed(function: object, keys: Mapping[str, Any], where: str) -> None:
    """`keys` are those of a method's config, with None for any that the user did not set."""
    unused = [key for key in NOT_PASSED_TO_R if keys[key] is not None]
    if unused and isinstance(function, REstimator):
        notify_once(
            f"Warning: {where} sets {listing(unused)}, which an estimator in R does not receive. "
            "Put what it needs under the method's options."
        )


def load_r_plugin(path: Path) -> None:
    """Run the file once, to register its estimators and to record its sources and packages."""
    with contextlib.closing(RProcess()) as process:
        found = _load(process, str(path), {})
    if not found["estimators"].items:
        raise StudyError(f'The plugin {path} registers nothing. Call register_estimator("name", function).')
    plugin = _plugin(path, found)
    for name in found["estimators"].items:
        try:
            register_estimator(name)(REstimator(plugin, name))
        except DataError as error:
            raise StudyError(f"The plugin {path} failed to load: {error}") from error


def _plugin(path: Path, found: dict[str, Any]) -> RPlugin:
    code = list(found["code"].items)
    functions = found["functions"].items
    if "Sys.getenv" in functions:
        code += [f"{text} = {setting_in_environment(text)}" for text in found["texts"].items]
    packages = found["packages"].fields()
    versions = {"R": found["r"].items[0]}
    for name in found["named_packages"].items:
        versions[f"R package {name}"] = packages[name]
    return RPlugin(
        path=str(path),
        token=uuid.uuid4().hex,
        texts=found["files"].fields(),
        code="\n".join(code),
        has_external_inputs=any(_EXTERNAL_INPUTS.fullmatch(name) for name in functions),
        versions=versions,
        packages=packages,
    )


def _load(process: RProcess, path: str, texts: dict[str, str]) -> dict[str, Any]:
    """Without `texts`, R reads the files."""
    try:
        outcome = process.ask({"plugin": path, "texts": texts}).fields()
    except RExited as exited:
        if exited.death.from_outside:
            raise RKilled(f"R died of {exited.death.cause} while it loaded {path}") from None
        details = f"R ended ({exited.death.cause}).\n{process.printed}"
        raise StudyError(f"The plugin {path} failed to load: {details.rstrip()}") from None
    if "error" in outcome:
        process.close()
        raise StudyError(f"The plugin {path} failed to load:\n{outcome['error'].items[0]}")
    return outcome["value"].fields()


def _traceback(outcome: dict[str, Any]) -> str:
    calls = outcome["calls"].items if "calls" in outcome else []
    return "\n  ".join(["R's traceback (most recent call last):", *calls])
