"""What follows from the stored estimates and SEs without simulating: the log ratios, and every interval."""

import numpy as np
import pandas as pd

from estimators.core.estimands import Errors, estimands
from estimators.inference.intervals import Fits, measured
from simstudy.manifest import Manifest
from simstudy.measures import NO_RATIO
from simstudy.store.chunks import cell_of


def with_intervals(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """From the stored rows to those that users see.

    The rows come in blocks: one fit's differences and risks, or its differences in time lost and times lost.
    """
    arms = manifest.design["arms"]
    stored, wanted = estimands(arms), estimands(arms, manifest.ratios)
    columns = ("estimate", "se", "df", "own_lower", "own_upper")
    estimates, ses, df, *given = (
        table[name].to_numpy(dtype=float).reshape(-1, len(stored)) for name in columns
    )
    errors = Errors.unknown(len(ses), len(arms))
    own = np.full((2, *errors.pairs.shape), np.nan)
    for k, estimand in enumerate(stored):
        errors.pairs[:, estimand.arm, estimand.base] = ses[:, k]
        own[:, :, estimand.arm, estimand.base] = given[0][:, k], given[1][:, k]
    errors.risks[:], firsts = ses[:, -len(arms) :], table.iloc[:: len(stored)]
    of_risks = (firsts["estimand"] == stored[0].name).to_numpy()
    logit = firsts["method"].isin(
        [k for k, own in manifest.methods.items() if own.get("interval") == "logit"]
    )
    df = np.where(np.isnan(df[:, :1]), np.inf, df[:, :1])
    found = measured(
        Fits(estimates[:, -len(arms) :], errors, logit.to_numpy() & of_risks, df, own), wanted, manifest.level
    )
    block, column = np.nonzero(of_risks[:, None] | (np.arange(len(wanted)) < len(stored)))
    table = table.take(len(stored) * block + np.minimum(column, len(stored) - 1)).reset_index(drop=True)
    ratio, found = column >= len(stored), {name: values[block, column] for name, values in found.items()}
    if ratio.any():
        table.loc[ratio, "estimand"] = np.array([estimand.name for estimand in wanted])[column[ratio]]
        table.loc[ratio, ["estimate", "se"]] = np.column_stack([found["estimate"], found["se"]])[ratio]
        table.loc[ratio, ["own_lower", "own_upper"]] = np.nan
        table.loc[ratio & table["estimate"].isna() & table["failure"].isna(), "failure"] = NO_RATIO
    truth = manifest.cells["truth"].to_numpy()[cell_of(table, manifest)]
    return table.assign(truth=truth, lower=found["lower"], upper=found["upper"])
