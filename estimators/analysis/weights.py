"""The weights that a method puts on the subjects, for the warnings and the diagnostics."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.registry import Censoring, Method
from estimators.core.working_models import WorkingModels


def censoring_model(method: Method) -> Censoring | None:
    """The model behind the method's censoring weights, if it has any."""
    if method.estimator.name == "caipw_wang":
        return Censoring(None)
    return method.censoring if "censoring" in method.estimator.models else None


def weight_name(censoring: Censoring | None) -> str:
    if censoring is None:
        return "propensity"
    model = "Kaplan–Meier" if censoring.terms is None else "Cox"
    return f"propensity × {model} censoring" + (
        " (observed times)" if censoring.process != "censoring" else ""
    )


def subject_weights(
    models: WorkingModels, propensity: Terms, censoring: Censoring | None, horizon: float
) -> Floats:
    """1/π, times R/G if there is a censoring model."""
    cohort = models.cohort
    with np.errstate(all="ignore"):
        weights = 1 / models.predict_propensity(0, propensity)[np.arange(cohort.n), cohort.arm]
        if censoring is None:
            return weights
        return np.where(
            cohort.known(horizon), weights / models.predict_uncensored(0, censoring, horizon), 0.0
        )


def describe_weights(weights: Floats) -> dict[str, float]:
    """Of one arm's positive weights."""
    weights = weights[weights > 0]
    return {
        "subjects": len(weights),
        "effective_size": weights.sum() ** 2 / (weights @ weights),
        "mean": weights.mean(),
        "largest": weights.max(),
        "largest_share": weights.max() / weights.sum(),
    }
