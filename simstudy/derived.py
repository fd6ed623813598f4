"""What follows from the stored estimates and SEs without simulating: the log ratios, and every interval."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from estimators.core.estimands import Errors
from simstudy.manifest import Manifest

NO_RATIO = "a risk is 0 or less, so it has no log ratio"


def with_intervals(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """From the stored rows, in which each fit has all its estimands in order, to those that users see."""
    stored, wanted, arms = len(manifest.simulated), manifest.estimands, len(manifest.design["arms"])
    estimates, ses = (table[name].to_numpy(dtype=float).reshape(-1, stored) for name in ("estimate", "se"))
    risks, errors = np.empty((len(ses), arms)), Errors.unknown(len(ses), arms)
    for column, estimand in enumerate(wanted[:stored]):
        if estimand.kind == "risk":
            risks[:, estimand.arm], errors.risks[:, estimand.arm] = estimates[:, column], ses[:, column]
        else:
            errors.pairs[:, estimand.arm, estimand.base] = ses[:, column]
    z, (lower, upper) = NormalDist().inv_cdf((1 + manifest.level) / 2), np.empty((2, len(ses), len(wanted)))
    kinds = (
        table["method"]
        .iloc[::stored]
        .map({k: own.get("interval", "wald") for k, own in manifest.methods.items()})
    )
    for interval in kinds.unique():
        rows = (kinds == interval).to_numpy()
        own = risks[rows], Errors(errors.risks[rows], errors.pairs[rows])
        for column, estimand in enumerate(wanted):
            lower[rows, column], upper[rows, column] = estimand.limits(*own, z, interval)
    if ratios := wanted[stored:]:
        places = np.minimum(np.arange(len(wanted)), stored - 1) + stored * np.arange(len(ses))[:, None]
        estimates = np.column_stack([estimates, *(ratio.value(risks) for ratio in ratios)])
        ses = np.column_stack([ses, *(ratio.se(risks, errors) for ratio in ratios)])
        table = table.take(places.ravel()).reset_index(drop=True)
        table = table.assign(
            estimand=np.tile(manifest.names(), len(ses)), estimate=estimates.ravel(), se=ses.ravel()
        )
        table.loc[table["estimate"].isna() & table["failure"].isna(), "failure"] = NO_RATIO
    truth = np.tile([manifest.truth.values[name] for name in manifest.names()], len(ses))
    return table.assign(truth=truth, lower=lower.ravel(), upper=upper.ravel())
