"""A run's results in words and in a table, for the terminal and for the reports."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import listing
from estimators.formatting.text import decimals, number, to_terminal, with_error
from estimators.specifications.estimands import arm_risks
from simstudy.manifest import Manifest
from simstudy.measures import comparable
from simstudy.store.runs import Run


def protocol(run: Run) -> str:
    study = run.manifest
    count = f"PARTIAL: {run.done} of {run.requested}" if run.partial else str(run.done)
    return (
        f"n = {study.n}, {count} replicates, {study.bootstrap} bootstrap resamples, "
        f"seed {study.seed}, variance={study.variance}"
    )


def whom(manifest: Manifest, label: str) -> str:
    """The population that a method describes."""
    target = manifest.target(label, 0.0)
    text = target.population
    if target.focal:
        text += f" of {target.focal}"
    if target.weights:
        text += f", weighted by {target.weights}"
    return text


def truth_note(run: Run) -> str:
    text = f"True risks {_true_risks(run)}{_how_simulated(run.manifest)}"
    if run.done:
        shares = run.summary.drop_duplicates("horizon")["censored"]
        text += "; " + ", ".join(f"{share:.1%}" for share in shares) + " censored"
    text += "."
    given = run.summary[run.summary["estimand"].isin(run.manifest.names("other"))].dropna(subset="truth")
    if len(given):
        values = dict.fromkeys(f"{row.estimand} = {row.truth:g}" for row in given.itertuples())
        text += f" True values from the design: {', '.join(values)}."
    if run.manifest.solved:
        solved = ", ".join(f"{key} = {value}" for key, value in run.manifest.solved.items())
        text += f" Solved: {solved}."
    return text


def _true_risks(run: Run) -> str:
    """Once for each horizon and population."""
    manifest = run.manifest
    parts = []
    for label, horizon in product(manifest.labels, manifest.horizons):
        truth = manifest.truths[manifest.target(label, horizon)]
        risks = [truth.values[risk.name] for risk in arm_risks(manifest.design["arms"])]
        digits = max(4, decimals(risks, 3))
        shown = ", ".join(number(risk, digits) for risk in risks)
        where = []
        if run.has_horizons:
            where.append(f"at time {horizon:g}")
        if manifest.has_populations:
            where.append(f"for {whom(manifest, label)}")
        parts.append(f"{' '.join(where)}: {shown}" if where else shown)
    return "; ".join(dict.fromkeys(parts))


def _how_simulated(manifest: Manifest) -> str:
    of_risks = [manifest.truths[target] for target in manifest.targets if not target.lost]
    simulated = [truth for truth in of_risks if truth.draws]
    if not simulated:
        return ""
    error = np.nanmax([mcse for truth in simulated for mcse in truth.mcse.values()])
    text = f", from {simulated[0].draws:,} simulated subjects"
    set_size = max(truth.set_size for truth in simulated)
    if set_size:
        text += f" in data sets of {set_size:,}"
    return f"{text} (Monte Carlo SE at most {error:.5f})"


def _is_only_described(run: Run) -> pd.Series:
    return run.summary["estimand"].isin(run.manifest.names("other")) & run.summary["truth"].isna()


def _rows(run: Run, estimands: list[str], described: bool = False) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The summary by horizon and estimand, and the columns that say what each row is of.

    These are the rows that are scored, or else those that are only `described`.
    """
    manifest = run.manifest
    rows = run.summary[run.summary["estimand"].isin(estimands) & (_is_only_described(run) == described)]
    rows = rows.iloc[np.lexsort((rows["estimand"].map(estimands.index), rows["horizon"]))]
    keys = {}
    if len(manifest.horizons) > 1:
        keys["Horizon"] = [f"{horizon:g}" for horizon in rows["horizon"]]
    keys["Estimand"] = rows["estimand"].tolist()
    keys["Method"] = rows["method"].tolist()
    if manifest.has_populations:
        keys["Population"] = [whom(manifest, label) for label in rows["method"]]
    return rows, keys


def _with_errors(rows: pd.DataFrame, measure: str, digits: int, scale: float = 1.0) -> list[str]:
    pairs = zip(rows[measure] * scale, rows[f"{measure}_mcse"] * scale, strict=True)
    return [with_error(value, mcse, digits) for value, mcse in pairs]


def _without_errors(rows: pd.DataFrame, measure: str, digits: int, scale: float = 1.0) -> list[str]:
    return [number(value, digits) for value in rows[measure] * scale]


def _risk_digits(rows: pd.DataFrame) -> int:
    """For a measure in the unit of a risk, where it is shown without its own Monte Carlo SE."""
    return max(4, decimals(rows["bias_mcse"], 1))


def performance_table(run: Run, estimands: list[str], errors: bool = True) -> pd.DataFrame:
    """Formatted measures. The bias always has its Monte Carlo SE, and the others do if `errors` is set."""
    rows, keys = _rows(run, estimands)
    cells = _with_errors if errors else _without_errors
    risk_digits = 4 if errors else _risk_digits(rows)
    table = {
        **keys,
        "Bias": _with_errors(rows, "bias", 4),
        "Emp. SD": cells(rows, "emp_sd", risk_digits),
        "Mean SE": cells(rows, "mean_se", risk_digits),
        "RMSE": cells(rows, "rmse", risk_digits),
        "RMSE ratio": cells(rows, "rmse_ratio", 3),
        "Cover. %": cells(rows, "coverage", 1, scale=100),
        "Used": rows["replicates"].tolist(),
    }
    some_lack_an_se = (rows["with_se"] > 0) & (rows["with_se"] < rows["replicates"])
    if some_lack_an_se.any():
        table["With SE"] = rows["with_se"].tolist()
    table["Failed"] = rows["failed"].tolist()
    return pd.DataFrame(table)


def described_table(run: Run) -> pd.DataFrame:
    """The mean and the spread of the estimands that have no truth. Most studies have none."""
    rows, keys = _rows(run, run.manifest.names("other"), described=True)
    if rows.empty:
        return pd.DataFrame()
    digits = decimals(rows["mean_mcse"], 2)  # these estimands may be on any scale
    if not rows["mean_mcse"].gt(0).all():
        digits = max(digits, 4)
    table = {
        **keys,
        "Mean": _with_errors(rows, "mean", digits),
        "Emp. SD": _with_errors(rows, "emp_sd", digits),
        "IQR": _without_errors(rows, "iqr", digits),
        "Mean SE": _with_errors(rows, "mean_se", digits),
        "Used": rows["replicates"].tolist(),
        "Failed": rows["failed"].tolist(),
    }
    return pd.DataFrame(table)


def described_note(run: Run) -> str:
    manifest = run.manifest
    text = "These have no truth, so they are only described."
    names = run.summary.loc[_is_only_described(run), "estimand"].unique()
    elsewhere = [name for name in names if not np.isnan(manifest.true_values.get(name, np.nan))]
    if elsewhere:
        text += f" The design's truth for {listing(elsewhere)} holds only at its own horizon, "
        text += f"{manifest.design['horizon']:g}, and for all of its subjects, unweighted."
    return text


def further_table(run: Run) -> pd.DataFrame:
    """The measures that `performance_table` has no room for."""
    rows, keys = _rows(run, run.manifest.names())
    table = {
        **keys,
        "Rejects 0, %": _with_errors(rows, "power", 1, scale=100),
        "Rel. bias %": _with_errors(rows, "relative_bias", 1, scale=100),
        "Model SE": _with_errors(rows, "model_se", 4),
        "SE error %": _with_errors(rows, "se_error", 1),
        "Cover. without bias %": _with_errors(rows, "coverage_bias_eliminated", 1, scale=100),
        "CI width": _with_errors(rows, "ci_width", 4),
        "Median bias": _without_errors(rows, "median_bias", _risk_digits(rows)),
        "IQR": _without_errors(rows, "iqr", _risk_digits(rows)),
    }
    return pd.DataFrame(table)


def table_note(run: Run) -> str:
    manifest = run.manifest
    reference = manifest.reference
    if reference is None:
        ratio = "There is no reference method for RMSE ratios"
    elif all(comparable(manifest, label, reference) for label in manifest.labels):
        ratio = f"RMSE ratios are to {reference}"
    else:
        ratio = f"RMSE ratios are to {reference}, for the methods of its population"
    if reference is not None and manifest.returned:
        ratio += ", where that has the estimand"
    return f"Monte Carlo SEs are in brackets. {ratio}. Coverage is that of {intervals(run)}."


def intervals(run: Run) -> str:
    """The kinds of interval that the run's methods have."""
    manifest = run.manifest
    text = f"{100 * manifest.level:g}% Wald intervals"
    if manifest.with_logit:
        text += f", or logit ones for {listing(manifest.with_logit)}"
    with_t = _methods_that_fill(run, "df")
    if with_t:
        text += f"; t is used for {listing(with_t)}"
    with_limits = _methods_that_fill(run, "own_lower")
    if with_limits:
        text += f"; {listing(with_limits)} returns its confidence limits"
    return text


def _methods_that_fill(run: Run, column: str) -> list[str]:
    if run.replicates is None:
        return []
    return list(run.replicates.dropna(subset=column)["method"].unique())


def describe(run: Run) -> str:
    manifest = run.manifest
    title = manifest.scenario
    if manifest.full_description:
        title += f": {manifest.full_description}"
    lines = [title, protocol(run)]
    if manifest.provenance:
        lines.append(manifest.provenance)
    lines.append(truth_note(run))
    table = performance_table(run, manifest.main_names, errors=False)
    if len(table):
        lines += ["", to_terminal(table), table_note(run)]
    described = described_table(run)
    if len(described):
        lines += ["", to_terminal(described), described_note(run)]
    lines += [f"Warning: {warning}" for warning in manifest.truth_warnings]
    for kind, problems in run.problems.groupby("kind", sort=True):
        worst = problems.loc[problems["count"].idxmax()]
        lines.append(
            f"{str(kind).capitalize()}: {problems['count'].sum()} over all methods (see problems.csv). "
            f"Most often {worst['method']}, {worst['count']} times: {worst['reason']}"
        )
    return "\n".join(lines)
