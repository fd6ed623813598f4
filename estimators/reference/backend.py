"""The reference back end, as the engine sees it."""

from estimators.arrays import Floats
from estimators.models.maximum_likelihood import Coefficients
from estimators.reference import aipw, estimators
from estimators.reference.models import ReferenceModels
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring, Cox, Logistic, Regressors


class ReferenceBackend(ReferenceModels):
    estimators = estimators

    @staticmethod
    def batch_size(n: int) -> int:
        return 1

    def predict_propensity(self, b: int, terms: Regressors) -> Floats:
        return self.propensity(terms)

    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        return self.uncensored(censoring, horizon)

    def predict_logistic(self, b: int, model: Logistic, horizon: float) -> Floats:
        return self.logistic_risks(model, horizon)

    def predict_cox(self, b: int, method: Method, horizon: float) -> Floats:
        return aipw.terms(self, method, horizon, corrected=False)[0]

    def propensity_coefficients(self, terms: Regressors) -> Coefficients:
        return self.propensity_model(terms)

    def cox_coefficients(self, model: Cox) -> Coefficients:
        return self.cox_model(model)[0]

    def logistic_coefficients(self, model: Logistic, horizon: float) -> Coefficients:
        return self.logistic_model(model, horizon)
