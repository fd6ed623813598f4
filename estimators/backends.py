"""The back ends by name. Each is imported on first use, since numba and statsmodels take a while to load."""

import sys
from collections.abc import Sequence

from estimators.core.cohort import Cohort
from estimators.core.method import Method
from estimators.core.registry import BUILT_IN
from estimators.core.working_models import WorkingModels
from estimators.errors import listing

SMALL = 5000, 40  # the subjects and design columns that the reference back end fits in a second or two
_analyses = 0  # that this process has begun


def backend_class(
    name: str, methods: Sequence[Method] = (), rough: bool = False, load: bool = False
) -> type[WorkingModels]:
    """With the kernels of these methods compiled, also for `rough` resamples; and with `load`, in memory."""
    if name == "reference":
        from estimators.reference.backend import ReferenceBackend

        return ReferenceBackend
    from estimators.fast import cache
    from estimators.fast.backend import FastBackend

    needed = _stand_ins(methods, rough)
    missing = [key for key in needed if not cache.is_compiled(key)]
    if cache.CACHE and missing:
        names = listing(dict.fromkeys(needed[key].estimator.name for key in missing), 12)
        print(
            f"Waiting for the kernels of {names} to be compiled, once for this installation.",
            file=sys.stderr,
            flush=True,
        )
        with cache.compiling([*missing, *(key.removesuffix("-rough") for key in missing)]):
            FastBackend.warm_up([needed[key] for key in missing], rough)
    if load:
        FastBackend.warm_up(list(needed.values()), rough)
    return FastBackend


def _stand_ins(methods: Sequence[Method], rough: bool) -> dict[str, Method]:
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
            if rough:
                name += "-rough"
            found[name] = Method("", estimator, terms, terms, terms, censoring_model, population=population)
    return found


def backend_for(
    name: str, methods: Sequence[Method], cohort: Cohort, bootstrap: int, curves: bool
) -> type[WorkingModels]:
    """A process's first analysis does not wait for a compiler, if it is small and has no resamples."""
    global _analyses
    _analyses += 1
    resampled = curves or any(
        m.cluster or m.se == "jackknife" or (bootstrap and not m.analytic) for m in methods
    )
    widths = (len(cohort.design(terms).names) for method in methods for terms in method.formulas.values())
    if (
        name == "fast"
        and _analyses == 1
        and not resampled
        and cohort.n <= SMALL[0]
        and max(widths, default=0) <= SMALL[1]
    ):
        from estimators.fast import cache

        name = name if all(map(cache.is_compiled, _stand_ins(methods, False))) else "reference"
    return backend_class(name, methods)
