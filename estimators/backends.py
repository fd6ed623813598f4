"""The back ends by name. Each is imported on first use, since numba and statsmodels take a while to load."""

import math
from collections.abc import Sequence
from itertools import product

from estimators.data.cohort import Cohort
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method
from estimators.specifications.registry import BUILT_IN

# A first analysis goes to the reference back end only within these limits. Compiling takes far longer.
MOST_SUBJECTS = 5000
MOST_COLUMNS = 40
MOST_SECONDS = 5.0
# Its seconds for one method at one horizon, from above: in all, for each subject, and for each pair of them.
_SECONDS_FIXED = 0.03
_SECONDS_PER_SUBJECT = 1.6e-4
_SECONDS_PER_PAIR = 1e-7  # in sums over subjects and times, which the estimators below have less of
_FEWER_PAIRS = {"naive": 0.0, "ipw": 0.0, "cipw": 0.0, "caipw_wang": 0.0, "cipwr": 1e-8}
_analyses = 0  # that this process has begun


def backend_class(
    name: str, methods: Sequence[Method] = (), rough: bool = False, load: bool = False
) -> type[WorkingModels]:
    """The back end, after compiling the kernels of these methods.

    `rough` adds the single-precision kernels of a study's resamples. `load` also reads them into memory.
    """
    if name == "reference":
        from estimators.reference.backend import ReferenceBackend

        return ReferenceBackend
    from estimators.fast import cache
    from estimators.fast.backend import FastBackend

    examples = _examples(methods)
    precisions = ["double", "single"] if rough else ["double"]

    def warm_up(name: str, precision: str) -> None:
        FastBackend.warm_up(examples[name], precision)

    cache.compile_missing(examples, precisions, warm_up)
    if load:
        for step in product(examples, precisions):
            warm_up(*step)
    return FastBackend


def _examples(methods: Sequence[Method]) -> dict[str, Method]:
    """Methods on one covariate that call the same kernels, by a name for each set of kernels."""
    found = {}
    terms = ("x",)
    # A user's estimator may ask for any of the working models.
    offered = [entry for entry in BUILT_IN if entry.name in ("cipwr", "gformula")]
    for method in methods:
        censoring_model = "km" if "km" in method.censoring_model else "cox"
        population = "ATE" if method.population == "ATE" else "ATO"
        estimators = offered if method.estimator.function else [method.estimator]
        for estimator in estimators:
            name = f"{estimator.name}-{censoring_model}-{population}"
            found[name] = Method("", estimator, terms, terms, terms, censoring_model, population=population)
    return found


def backend_for(
    name: str,
    methods: Sequence[Method],
    cohort: Cohort,
    bootstrap: int,
    curves: bool,
    horizons: int = 1,
    subgroups: int = 0,
    repeats: int = 1,
) -> type[WorkingModels]:
    """A process's first analysis does not wait for a compiler, if the reference back end will be quick.

    `horizons` and `subgroups` are their numbers, and `repeats` is how often the whole analysis will be run.
    """
    global _analyses
    _analyses += 1
    resampled = any(_is_resampled(method, bootstrap) for method in methods)
    if name == "fast" and _analyses == 1 and not curves and not resampled:
        seconds = sum(_reference_seconds(method, cohort, subgroups) for method in methods)
        if repeats * horizons * seconds <= MOST_SECONDS:
            from estimators.fast import cache

            if not all(map(cache.is_compiled, _examples(methods))):
                name = "reference"
    return backend_class(name, methods)


def _is_resampled(method: Method, bootstrap: int) -> bool:
    if method.cluster or method.se == "jackknife":
        return True
    return bootstrap > 0 and not method.analytic


def _reference_seconds(method: Method, cohort: Cohort, subgroups: int) -> float:
    """About how long one horizon takes on the reference back end; infinite beyond its limits."""
    widths = [len(cohort.design(terms).names) for terms in method.formulas.values()]
    width = max(widths, default=0)
    if cohort.n > MOST_SUBJECTS or width > MOST_COLUMNS:
        return math.inf
    fits = _SECONDS_PER_SUBJECT * cohort.n * (1 + width / MOST_COLUMNS)
    sums = _FEWER_PAIRS.get(method.estimator.name, _SECONDS_PER_PAIR) * cohort.n**2
    passes = 2 if subgroups else 1  # together, the subgroups hold everyone once more
    return _SECONDS_FIXED * (1 + subgroups) + passes * (fits + sums)
