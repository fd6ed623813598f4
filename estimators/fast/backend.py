"""The compiled back end, as the engine sees it."""

import contextlib
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.fast import aipw, cipwr, estimators
from estimators.fast.models import FastModels
from estimators.models.maximum_likelihood import Coefficients
from estimators.models.working_models import TooRough
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring, Cox, Logistic, Regressors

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

    @staticmethod
    def warm_up(method: Method, precision: str) -> None:
        """Run the method on a tiny cohort, which compiles or loads its kernels of that precision."""
        rows = np.arange(40)
        cohort = Cohort(
            pd.DataFrame({"x": np.sin(rows)}), np.arange(1.0, 41.0), rows % 3 > 0, rows % 2, (0, 1)
        )
        draws = np.ones((1, cohort.n))
        models = FastBackend(cohort, draws)
        if precision == "single":
            models = _SinglePrecision(cohort, draws, _SinglePrecision(cohort, draws), rough=True)
        with contextlib.suppress(TooRough):
            models.risks(method, 30.0)

    def predict_propensity(self, b: int, terms: Regressors) -> Floats:
        return cipwr.propensities(self, b, terms)[self.repeated(b)]

    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        self.censoring_weights(censoring, horizon)  # for its checks
        scores, cumulative, _ = self.censoring_hazard(censoring)
        hazard = scores[b] * cumulative[b, self.weighting_slots(censoring.process, horizon)]
        return np.exp(-hazard[self.repeated(b)])

    def predict_logistic(self, b: int, model: Logistic, horizon: float) -> Floats:
        return cipwr.logistic_risks(self, b, model, horizon)[self.repeated(b)]

    def predict_cox(self, b: int, method: Method, horizon: float) -> Floats:
        return aipw.predictions(self, b, method, horizon)[self.repeated(b)]

    def propensity_coefficients(self, terms: Regressors) -> Coefficients:
        fit = self.propensity_model(terms)
        p = len(self.padded(terms))
        by_arm = np.vstack([fit.values.reshape(-1, p), np.zeros(p)])
        return fit._replace(values=(by_arm[1:] - by_arm[0]).reshape(fit.values.shape))

    def cox_coefficients(self, model: Cox) -> Coefficients:
        return self.cox_model(model).fit

    def logistic_coefficients(self, model: Logistic, horizon: float) -> Coefficients:
        return self.logistic_model(model, horizon)


class _SinglePrecision(FastBackend):
    """For `warm_up` only. It fits no model in double precision, and leaves every coefficient at 0."""

    def _fit(self, kernel: Any, weights: Floats, start: Any, warm: bool) -> tuple[Any, ...]:
        if self.rough:
            kernel(weights, True, *start())
        return start()
