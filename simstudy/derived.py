"""What follows from the stored estimates and SEs without simulating: the log ratios, and every interval."""

import numpy as np
import pandas as pd

from estimators.core.estimands import Errors
from estimators.inference.intervals import Fits, measured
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
    logit = [label for label, own in manifest.methods.items() if own.get("interval") == "logit"]
    found = measured(
        Fits(
            risks,
            errors,
            table["method"].iloc[::stored].isin(logit).to_numpy(),
            np.full((len(risks), 1), np.inf),
            np.full((2, *errors.pairs.shape), np.nan),
        ),
        wanted,
        manifest.level,
    )
    lower, upper = found["lower"], found["upper"]
    if wanted[stored:]:
        places = np.minimum(np.arange(len(wanted)), stored - 1) + stored * np.arange(len(ses))[:, None]
        estimates, ses = found["estimate"], found["se"]
        table = table.take(places.ravel()).reset_index(drop=True)
        table = table.assign(
            estimand=np.tile(manifest.names(), len(ses)), estimate=estimates.ravel(), se=ses.ravel()
        )
        table.loc[table["estimate"].isna() & table["failure"].isna(), "failure"] = NO_RATIO
    truth = np.tile([manifest.truth.values[name] for name in manifest.names()], len(ses))
    return table.assign(truth=truth, lower=lower.ravel(), upper=upper.ravel())
