"""What follows from the stored rows without simulating: log ratios, estimands by name, and every interval."""

from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.inference.intervals import ArmEstimates, Intervals, confidence_intervals
from estimators.specifications.estimands import Estimand, StandardErrors, estimands
from estimators.user_estimators.named_estimands import NamedEstimate, from_json
from simstudy.manifest import Manifest
from simstudy.measures import NO_RATIO, NO_VALUE
from simstudy.store.chunks import cell_of
from simstudy.store.returned import with_returned


def as_shown(table: pd.DataFrame, manifest: Manifest) -> tuple[pd.DataFrame, Manifest]:
    """From the stored rows to those that users see, with the manifest that names them.

    A method has no rows for what it never estimates.
    """
    manifest = with_returned(manifest, table)
    table = with_intervals(table.drop(columns="sizes_known"), manifest)
    if manifest.returned:
        table = _with_returned_rows(table, manifest)
        table["truth"] = _truths(table, manifest)
        table.loc[table["estimate"].isna() & table["failure"].isna(), "failure"] = NO_VALUE
    return table, manifest


def with_intervals(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The stored rows and any log ratios, each with its truth and its confidence limits."""
    table = _with_ratios_and_limits(table, manifest)
    table.insert(table.columns.get_loc("lower"), "truth", _truths(table, manifest))
    return table


def _truths(table: pd.DataFrame, manifest: Manifest) -> Floats:
    return np.append(manifest.cells["truth"], np.nan)[cell_of(table, manifest)]


def _with_returned_rows(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Add a row for each estimand that a fit returned by name. Drop the rows that it never estimates."""
    # These texts grow with the number of names. As Python objects, all rows of a fit share one copy.
    table = table.astype(dict.fromkeys(["stated", "warnings", "resample_warnings"], object))
    first_name = estimands(manifest.design["arms"])[0].name
    is_first = table["estimand"] == first_name
    fits = table[is_first]
    parts = [table]
    for label, horizon in manifest.returned:
        rows = fits[(fits["method"] == label) & (fits["horizon"] == horizon)]
        usual = manifest.as_stored.estimands_of(label, horizon)
        names = [estimand.name for estimand in manifest.estimands_of(label, horizon) if estimand not in usual]
        if names and len(rows):
            parts.append(_rows_by_name(rows, names, manifest.level))
    combined = pd.concat(parts)
    fit_of_row = is_first.cumsum().to_numpy()[combined.index]
    cell = cell_of(combined, manifest)
    order = np.lexsort((cell, fit_of_row))
    return combined.take(order[cell[order] >= 0]).reset_index(drop=True)


def _rows_by_name(fits: pd.DataFrame, names: list[str], level: float) -> pd.DataFrame:
    """These follow from each fit's `stated` column alone."""
    count = len(fits)
    nothing = np.full((count, 1), np.nan)
    by_name = ArmEstimates(
        [Estimand(name, "other") for name in names],
        values=nothing,
        errors=StandardErrors.unknown(count, 1),
        sizes=nothing,
        logit=np.zeros(count, dtype=bool),
        most=np.ones(count),
        df=np.full((count, len(names)), np.inf),
        named_estimates=[from_json(text) if isinstance(text, str) else {} for text in fits["stated"]],
    )
    return _derived_rows(fits, names, confidence_intervals(by_name, level))


def _derived_rows(fits: pd.DataFrame, names: list[str], found: Intervals) -> pd.DataFrame:
    """For each of the fits' rows, a copy for each name, with what was `found` of it. They keep its index."""
    columns = {
        "estimate": found.estimate,
        "se": found.se,
        "df": np.where(np.isinf(found.df), np.nan, found.df),
        "own_lower": np.where(found.returned_limits, found.lower, np.nan),
        "own_upper": np.where(found.returned_limits, found.upper, np.nan),
        "effective_size": np.full(found.df.shape, np.nan),
        "lower": found.lower,
        "upper": found.upper,
    }
    rows = fits.loc[fits.index.repeat(len(names))]
    return rows.assign(
        estimand=names * len(fits), **{name: values.ravel() for name, values in columns.items()}
    )


def _part(found: Intervals, rows: Any, columns: slice) -> Intervals:
    return Intervals._make(values[rows, columns] for values in found)


def _with_ratios_and_limits(table: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """Add the log ratios, if the study asks for them, and every row's limits.

    The rows come in blocks: one fit's differences and risks, or its differences in time lost and times lost.
    """
    arms = manifest.design["arms"]
    stored = estimands(arms)
    wanted = estimands(arms, manifest.ratios)
    first_rows = table.iloc[:: len(stored)]
    of_risks = (first_rows["estimand"] == stored[0].name).to_numpy()
    fits = _fits(table, manifest, wanted, of_risks)
    found = confidence_intervals(fits, manifest.level)
    of_stored = _part(found, slice(None), slice(len(stored)))
    table = table.reset_index(drop=True).assign(lower=of_stored.lower.ravel(), upper=of_stored.upper.ravel())
    if not manifest.ratios or table.empty:
        return table

    last_rows = table[table["estimand"] == stored[-1].name]  # of the blocks of risks, which the ratios follow
    names = [estimand.name for estimand in wanted[len(stored) :]]
    ratios = _derived_rows(last_rows, names, _part(found, of_risks, slice(len(stored), None)))
    has_risks = ~np.isnan(fits.values[of_risks]).all(axis=1)
    lacks_ratio = has_risks.repeat(len(names)) & ratios["estimate"].isna() & ratios["failure"].isna()
    ratios.loc[lacks_ratio.to_numpy(), "failure"] = NO_RATIO
    return pd.concat([table, ratios]).sort_index(kind="stable", ignore_index=True)


def _fits(
    table: pd.DataFrame, manifest: Manifest, wanted: list[Estimand], of_risks: np.ndarray
) -> ArmEstimates:
    """One for each block."""
    arms = len(manifest.design["arms"])
    stored = estimands(manifest.design["arms"])
    pairs = len(stored) - arms
    first_rows = table.iloc[:: len(stored)]

    def by_block(column: str) -> Floats:
        return table[column].to_numpy(dtype=float).reshape(-1, len(stored))

    ses = by_block("se")
    errors = StandardErrors.unknown(len(ses), arms)
    errors.risks[:] = ses[:, pairs:]
    for column, estimand in enumerate(stored):
        errors.pairs[:, estimand.arm, estimand.base] = ses[:, column]

    df = np.where(np.isnan(by_block("df")), np.inf, by_block("df"))
    if manifest.ratios:  # each has those of its difference, unless `stated` has others
        df = np.hstack([df, df[:, :pairs]])

    logit = first_rows["method"].isin(manifest.with_logit).to_numpy()
    if manifest.old_format.wald_time_lost:
        logit = logit & of_risks
    return ArmEstimates(
        wanted,
        values=by_block("estimate")[:, pairs:],
        errors=errors,
        sizes=by_block("effective_size")[:, pairs:],
        logit=logit,
        most=np.where(of_risks, 1.0, first_rows["horizon"].to_numpy(dtype=float)),
        df=df,
        named_estimates=_named_estimates(
            first_rows["stated"], by_block("own_lower"), by_block("own_upper"), stored, of_risks
        ),
    )


def _named_estimates(
    texts: pd.Series, lower: Floats, upper: Floats, stored: list[Estimand], of_risks: np.ndarray
) -> list[dict[str, NamedEstimate]]:
    """For each block, what the estimator returned by name. Without that text, its limits are in the rows."""
    named_estimates: list[dict[str, NamedEstimate]] = [{} for _ in texts]
    for block, column in zip(*np.nonzero(~np.isnan(lower)), strict=True):
        named_estimates[block][stored[column].name] = NamedEstimate(
            limits=(lower[block, column], upper[block, column])
        )
    for block in np.flatnonzero(texts.notna().to_numpy() & of_risks):
        named_estimates[block] = from_json(texts.iloc[block])
    return named_estimates
