"""How many subjects, or clusters, of equal weight would tell as much as those of an arm do."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.method import Method
from estimators.core.working_models import WorkingModels


def kish(weights: Floats) -> float:
    """Kish's effective number: (Σv)²/Σv²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def effective_clusters(full: WorkingModels, method: Method) -> Floats:
    """(J,) from each cluster's sum of the method's treatment weights in each arm."""
    cohort = full.cohort
    weights = _treatment_weights(full, method)
    numbers = []
    for arm in range(len(cohort.arms)):
        rows = cohort.rows(arm)
        numbers.append(kish(np.bincount(cohort.cluster[rows], weights[rows])))
    return np.array(numbers)


def _treatment_weights(full: WorkingModels, method: Method) -> Floats:
    """They include the sampling weights, which are all that a method without propensities has."""
    weights = full.cohort.weights
    if not method.has_treatment_weights:
        return weights
    return weights * np.minimum(full.untruncated(method.treatment), full.caps(method.treatment))
