"""What follows from the stored estimates and SEs without simulating: the log ratios, and every interval."""

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.estimands import Errors, Estimand, estimands
from estimators.core.stated import Stated, from_json
from estimators.inference.intervals import Fits, measured
from simstudy.manifest import Manifest
from simstudy.measures import NO_RATIO
from simstudy.store.chunks import cell_of


def with_intervals(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """From the stored rows to those that users see.

    The rows come in blocks: one fit's differences and risks, or its differences in time lost and times lost.
    """
    arms = manifest.design["arms"]
    stored = estimands(arms)
    wanted = estimands(arms, manifest.ratios)
    first_rows = table.iloc[:: len(stored)]
    of_risks = (first_rows["estimand"] == stored[0].name).to_numpy()
    found = measured(_fits(table, manifest, wanted, of_risks), manifest.level)

    # A block of risks gains a row for each log ratio, which begins as a copy of the block's last row.
    is_ratio = np.arange(len(wanted)) >= len(stored)
    block, column = np.nonzero(of_risks[:, None] | ~is_ratio)
    table = table.take(len(stored) * block + np.minimum(column, len(stored) - 1)).reset_index(drop=True)
    ratio = is_ratio[column]
    if ratio.any():
        place = block[ratio], column[ratio]
        table.loc[ratio, "estimand"] = np.array([estimand.name for estimand in wanted])[column[ratio]]
        table.loc[ratio, "estimate"] = found.estimate[place]
        table.loc[ratio, "se"] = found.se[place]
        table.loc[ratio, "df"] = np.where(np.isinf(found.df), np.nan, found.df)[place]
        table.loc[ratio, "own_lower"] = np.where(found.own_limits, found.lower, np.nan)[place]
        table.loc[ratio, "own_upper"] = np.where(found.own_limits, found.upper, np.nan)[place]
        table.loc[ratio, "effective_size"] = np.nan
        table.loc[ratio & table["estimate"].isna() & table["failure"].isna(), "failure"] = NO_RATIO
    truth = manifest.cells["truth"].to_numpy()[cell_of(table, manifest)]
    return table.assign(truth=truth, lower=found.lower[block, column], upper=found.upper[block, column])


def _fits(table: pd.DataFrame, manifest: Manifest, wanted: list[Estimand], of_risks: np.ndarray) -> Fits:
    """One for each block."""
    arms = len(manifest.design["arms"])
    stored = estimands(manifest.design["arms"])
    pairs = len(stored) - arms
    first_rows = table.iloc[:: len(stored)]

    def by_block(column: str) -> Floats:
        return table[column].to_numpy(dtype=float).reshape(-1, len(stored))

    ses = by_block("se")
    errors = Errors.unknown(len(ses), arms)
    errors.risks[:] = ses[:, pairs:]
    for column, estimand in enumerate(stored):
        errors.pairs[:, estimand.arm, estimand.base] = ses[:, column]

    df = np.where(np.isnan(by_block("df")), np.inf, by_block("df"))
    if manifest.ratios:  # each has those of its difference, unless a statement says otherwise
        df = np.hstack([df, df[:, :pairs]])

    with_logit = [label for label, method in manifest.methods.items() if method.get("interval") == "logit"]
    logit = first_rows["method"].isin(with_logit).to_numpy()
    if manifest.format_version < 4:  # in which the time lost always had Wald intervals
        logit = logit & of_risks
    return Fits(
        wanted,
        values=by_block("estimate")[:, pairs:],
        errors=errors,
        sizes=by_block("effective_size")[:, pairs:],
        logit=logit,
        most=np.where(of_risks, 1.0, first_rows["horizon"].to_numpy(dtype=float)),
        df=df,
        statements=_statements(
            first_rows["stated"], by_block("own_lower"), by_block("own_upper"), stored, of_risks
        ),
    )


def _statements(
    texts: pd.Series, lower: Floats, upper: Floats, stored: list[Estimand], of_risks: np.ndarray
) -> list[dict[str, Stated]]:
    """For each block. Before format 4, an estimator's own limits were all that it could state."""
    statements: list[dict[str, Stated]] = [{} for _ in texts]
    for block, column in zip(*np.nonzero(~np.isnan(lower)), strict=True):
        statements[block][stored[column].name] = Stated(limits=(lower[block, column], upper[block, column]))
    for block in np.flatnonzero(texts.notna().to_numpy() & of_risks):
        statements[block] = from_json(texts.iloc[block])
    return statements
