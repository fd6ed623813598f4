"""Estimator I of Cheng, Li, Thomas and Li (American Journal of Epidemiology 2022), for two arms."""

import numpy as np

from simstudy import Risks, register_estimator


@register_estimator("estimator_one")
def estimator_one(sample):
    """Σ w Y/G over Σ w in each arm. Its SE allows for fitting the propensity, and takes G as known."""
    p, z = sample.propensity()["1"].to_numpy(), (sample.arm == "1").to_numpy()
    tilt, tilt_slope = (p * (1 - p), 1 - 2 * p) if sample.population == "ATO" else (1, 0)
    w = tilt * np.array([~z / (1 - p), z / p])
    y = (sample.outcome / sample.censoring_survival()).to_numpy()
    risks = w @ y / w.sum(axis=1)
    influence = w * (y - risks[:, None]) / w.sum(axis=1, keepdims=True)
    x = np.column_stack([np.ones(len(z)), sample.data.filter(like="X")])
    influence += influence * (tilt_slope - z + p) @ x @ np.linalg.solve(x.T * p * (1 - p) @ x, x.T * (z - p))
    return Risks(risks, influence @ influence.T)
