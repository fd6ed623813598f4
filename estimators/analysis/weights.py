"""The weights that a method puts on the subjects, for the warnings and the diagnostics."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.specification import Censoring
from estimators.core.working_models import WorkingModels


def weight_name(censoring: Censoring | None) -> str:
    return "propensity" if censoring is None else f"propensity × {censoring.kind.label}"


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
