"""The reference back end, as the engine sees it."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.specification import Censoring, Cox, Logistic
from estimators.reference import estimators
from estimators.reference.models import ReferenceModels


class ReferenceBackend(ReferenceModels):
    estimators = estimators

    @staticmethod
    def batch_size(n: int) -> int:
        return 1

    def predict_propensity(self, b: int, terms: Terms) -> Floats:
        return self.propensity(terms)

    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        return self.uncensored(censoring, horizon)

    def predict_logistic(self, b: int, model: Logistic, horizon: float) -> Floats:
        return self.logistic_risks(model, horizon)

    def predict_cox(self, b: int, model: Cox, horizon: float) -> Floats:
        hazards = self.hazards(model, horizon)
        return np.column_stack(
            [-np.expm1(-hazard.scores * hazard.at(np.array(horizon))) for hazard in hazards]
        )
