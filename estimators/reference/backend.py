"""The reference back end, as the engine sees it."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.registry import Censoring, Method
from estimators.reference import cipwr, estimators
from estimators.reference.models import ReferenceModels


class ReferenceBackend(ReferenceModels):
    @staticmethod
    def batch_size(n: int) -> int:
        return 1

    def risks(self, method: Method, horizon: float) -> Floats:
        return getattr(estimators, method.estimator.name)(self, method, horizon)[None]

    def influence(self, method: Method, horizon: float, variance: str) -> Floats:
        return self.compute("cipwr_se", lambda: cipwr.influence(self, method, horizon, variance))

    def predict_propensity(self, b: int, terms: Terms) -> Floats:
        return self.propensity(terms)

    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        return self.uncensored(censoring, horizon)

    def predict_logistic(self, b: int, method: Method, horizon: float) -> Floats:
        return self.logistic_risks(method.outcome, method.propensity, method.censoring, horizon)

    def predict_cox(self, b: int, terms: Terms, horizon: float) -> Floats:
        hazards = self.hazards(terms, "event", horizon)
        return np.column_stack(
            [-np.expm1(-hazard.scores * hazard.at(np.array(horizon))) for hazard in hazards]
        )
