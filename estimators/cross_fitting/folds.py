"""Fit classifiers without each fold, and predict for it."""

import functools
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.cross_fitting.tasks import Task
from estimators.engine.workers import streaming_workers
from estimators.specifications.learners import weight_argument
from estimators.user_estimators.seeding import collected_warnings, name_seed, seeded

LEAST_PROBABILITY = 0.001
LEAST_OF_RAREST = 0.02  # times the rarest class's share, which is the bound if that is lower
CALIBRATION_SIZE = 500  # subjects on whom the folds' mean predictions are made equal
WORTH_WORKERS = 0.5  # seconds for a fold; quicker folds are not worth starting workers for


class Workers(NamedTuple):
    n_jobs: int = 1
    progress: bool = False


class Predicted(NamedTuple):
    """One classifier's (subjects, cells, classes) log probabilities, or else why it has none."""

    logs: Floats | None
    failure: str | None
    warnings: list[str]


def cross_fit(
    task: Task,
    classifiers: Mapping[str, Any],
    seed: np.random.SeedSequence,
    clustered: bool,
    workers: Workers,
    title: str,
) -> dict[str, Predicted]:
    """Each classifier's predictions for everyone, from the folds that do not hold them."""
    from tqdm import tqdm

    count = int(task.subjects.fold.max()) + 1
    # Without clusters the folds are stratified by class, so their mean predictions agree already.
    calibration = np.arange(min(len(task.subjects.fold), CALIBRATION_SIZE) if clustered else 0)
    work = functools.partial(_without_fold, task, classifiers, seed, calibration)
    done = _each_fold(work, count, workers.n_jobs)
    folds = list(tqdm(done, title, count, unit=" folds", disable=not workers.progress, delay=0.5))
    return {name: _joined([fold[name] for fold in folds], task, len(calibration)) for name in classifiers}


def _each_fold(work: Any, count: int, n_jobs: int) -> Iterator[dict[str, Predicted]]:
    from joblib import delayed
    from sklearn import config_context, get_config

    settings = get_config()  # such as metadata routing, which a worker does not inherit

    def in_worker(fold: int) -> dict[str, Predicted]:
        with config_context(**settings):
            return work(fold)

    start = time.perf_counter()
    yield work(0)
    if n_jobs == 1 or time.perf_counter() - start < WORTH_WORKERS:
        yield from map(work, range(1, count))
    else:
        yield from streaming_workers(n_jobs, threads=False)(map(delayed(in_worker), range(1, count)))


def _without_fold(
    task: Task, classifiers: Mapping[str, Any], seed: np.random.SeedSequence, calibration: Ints, fold: int
) -> dict[str, Predicted]:
    """Predictions for the `calibration` subjects, and then for the subjects in the fold."""
    training = task.subjects.fold[task.subject] != fold
    x = task.rows(task.subject[training], task.cell[training])
    weights = None if task.weights is None else task.weights[training]
    wanted = task.in_every_cell(np.r_[calibration, np.flatnonzero(task.subjects.fold == fold)])
    shares = np.bincount(task.label, task.weights)
    least = min(LEAST_PROBABILITY, LEAST_OF_RAREST * shares.min() / shares.sum())
    found = {}
    for name, classifier in classifiers.items():
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, fold, name_seed(name)))
        logs = failure = None
        with collected_warnings() as warned, seeded(stream, {}), _libraries(len(sys.modules)).limit(limits=1):
            # These say nothing about the fit. The second is from scipy 1.18 with an older scikit-learn.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.filterwarnings("ignore", "Unknown solver options: iprint$")
            try:
                fitted = _fitted(classifier, x.copy(), task.label[training], weights, stream)
                probabilities = _probabilities(fitted, wanted.copy(), task.classes)
                logs = np.log(probabilities.clip(least, 1 - least)).reshape(-1, len(task.cells), task.classes)
            except MemoryError:  # the machine's fault, so it must not change the result
                raise
            except Exception as error:
                first_line = str(error).strip().partition("\n")[0]
                failure = f"{type(error).__name__}: {first_line}"[:200]
        found[name] = Predicted(logs, failure, warned)
    return found


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The loaded libraries that start threads. The search is slow, so it is cached by the module count."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _fitted(classifier: Any, x: Floats, y: Ints, weights: Floats | None, seed: np.random.SeedSequence) -> Any:
    """Fit a clone on one thread. Each `random_state` that the user left at None is seeded."""
    from sklearn.base import clone

    fresh = clone(classifier, safe=False)
    parameters = fresh.get_params() if hasattr(fresh, "get_params") else {}
    rng = np.random.default_rng(seed)
    for name, value in sorted(parameters.items()):
        path, _, last_part = name.rpartition("__")
        owner = parameters.get(path, fresh)
        if last_part == "random_state" and value is None:
            fresh.set_params(**{name: int(rng.integers(2**31))})
        elif last_part == "n_jobs" and not (value is None and _is_from_sklearn(owner)):
            fresh.set_params(**{name: 1})
    arguments = {} if weights is None else {str(weight_argument(fresh)): weights.copy()}
    fresh.fit(x, y, **arguments)
    return fresh


def _is_from_sklearn(estimator: Any) -> bool:
    """In scikit-learn `n_jobs=None` means one thread, and 1 may warn. In LightGBM it means every core."""
    return estimator.fit.__module__.startswith("sklearn.")


def _probabilities(fitted: Any, x: Floats, classes: int) -> Floats:
    values = np.asarray(fitted.predict_proba(x), dtype=float)
    if values.shape != (len(x), classes):
        raise ValueError("predict_proba did not give a column for each class and a row for each row")
    if not ((values >= 0).all() and np.allclose(values.sum(axis=1), 1, atol=1e-3)):
        raise ValueError("predict_proba gave values that are not probabilities")
    return values[:, np.argsort(getattr(fitted, "classes_", range(classes)))]


def _joined(folds: list[Predicted], task: Task, calibration_size: int) -> Predicted:
    """All folds' predictions. With clusters, each fold's fit is first shifted to the mean of all the fits.

    A fit that leaves out high-risk clusters is too low for everyone. Without the shift, those clusters would
    get the lowest scores. If treatment is assigned by cluster, the score could also reveal the arm.
    """
    warned = []
    for fold in folds:
        warned += [text for text in fold.warnings if text not in warned]
    parts = [fold.logs for fold in folds if fold.logs is not None]
    if len(parts) < len(folds):
        return Predicted(None, next(fold.failure for fold in folds if fold.failure), warned)
    shifts = np.zeros((len(parts), *parts[0].shape[1:]))
    if calibration_size:
        levels = np.array([part[:calibration_size].mean(axis=0) for part in parts])
        shifts = levels.mean(axis=0) - levels
    logs = np.empty((len(task.subjects.fold), *shifts.shape[1:]))
    for k, part in enumerate(parts):
        logs[task.subjects.fold == k] = part[calibration_size:] + shifts[k]
    return Predicted(logs, None, warned)
