"""The compiled back end, as the engine sees it."""

import sys
from functools import cache

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.method import Method
from estimators.core.registry import REGISTRY
from estimators.core.specification import Censoring, Cox, Logistic
from estimators.fast import cipwr, estimators
from estimators.fast.compilation import first_compilation
from estimators.fast.models import FastModels

BATCH_CELLS = 150_000  # subjects × resamples: enough to hide Python's overhead, and still in the cache


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's arrays back to the system.

    The next batch would pay a page fault for every 4 kB, which is an eighth of a study's time. Once glibc has
    seen a block of this size freed, it keeps smaller ones. The block is never touched, so it takes no memory.
    """
    np.empty(30_000_000, dtype=np.uint8)


class FastBackend(FastModels):
    estimators = estimators

    @staticmethod
    def batch_size(n: int) -> int:
        _keep_freed_memory()
        return max(1, BATCH_CELLS // n)

    @classmethod
    def prepare(cls) -> None:
        """Compile every kernel into the cache, unless that has been done on this kind of machine."""
        with first_compilation() as needed:
            if not needed:
                return
            print("Compiling the kernels, once for this installation.", file=sys.stderr)
            rows = np.arange(40)
            cohort = Cohort(
                pd.DataFrame({"x": np.sin(rows)}), np.arange(1.0, 41.0), rows % 3 > 0, rows % 2, (0, 1)
            )
            models = cls(cohort, np.ones((1, cohort.n)))
            for estimator in REGISTRY.values():
                if estimator.function is None:
                    models.risks(Method("", estimator, ("x",), ("x",), ("x",)), 30.0)

    def predict_propensity(self, b: int, terms: Terms) -> Floats:
        return cipwr.propensities(self, b, terms)[self.repeated(b)]

    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        self.censoring_weights(censoring, horizon)  # for its checks
        scores, cumulative, _ = self.censoring_hazard(censoring)
        hazard = scores[b] * cumulative[b, self.weighting_slots(censoring.process, horizon)]
        return np.exp(-hazard[self.repeated(b)])

    def predict_logistic(self, b: int, model: Logistic, horizon: float) -> Floats:
        return cipwr.logistic_risks(self, b, model, horizon)[self.repeated(b)]

    def predict_cox(self, b: int, model: Cox, horizon: float) -> Floats:
        fit, increments = self.checked_cox_model(model, horizon)
        process = self.cohort.process(model.process)
        baseline = np.add.reduceat(increments[b] * (process.times <= horizon), process.bounds[:-1])
        scores = np.exp(fit.values[b] @ self.cohort.design(model.terms).columns).T
        return -np.expm1(-scores[self.repeated(b)] * baseline)
