"""A design and an estimator of your own. Run them with:

python -m simstudy --config-dir examples/own_study scenario=frail_patients
"""

import numpy as np
import pandas as pd

from simstudy import Design, register_design, register_estimator


@register_design("frail_patients")
class FrailPatients(Design):
    """Older patients get the first arm more often, have the event sooner, and drop out sooner."""

    time_ratios: tuple[float, ...]  # one for each arm
    dropout_rate: float = 0.3

    def covariates(self, n, rng):
        return pd.DataFrame({"age": rng.normal(size=n), "site": rng.choice(["north", "south"], n)})

    def propensities(self, x):
        odds = np.exp(np.outer(x["age"], -0.3 * np.arange(len(self.arms))))
        return odds / odds.sum(axis=1, keepdims=True)

    def event_times(self, x, arm, rng):
        log_time = -0.5 * x["age"] + 0.2 * (x["site"] == "north") + rng.normal(size=len(x))
        return np.array(self.time_ratios)[arm] * np.exp(log_time)

    def censoring_times(self, x, arm, rng):
        return rng.exponential(np.exp(-0.5 * x["age"]) / self.dropout_rate)


@register_estimator("augmented_ipw")
def augmented_ipw(sample):
    """The mean predicted risk, plus the weighted mean of the arm's residuals."""
    predicted, propensity = sample.outcome_risk("cox"), sample.propensity()
    weight = sample.known / sample.censoring_survival()
    risks = {}
    for arm in sample.arms:
        arm_weight = weight * (sample.arm == arm) / propensity[arm]
        residual = sample.outcome - predicted[arm]
        risks[arm] = predicted[arm].mean() + (arm_weight * residual).sum() / arm_weight.sum()
    return risks
