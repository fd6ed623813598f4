"""A run's results in words and in a table, for the terminal and for the reports."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import listing
from estimators.presentation.text import decimals, number, to_terminal, with_error
from simstudy.manifest import Manifest
from simstudy.store.runs import Run


def protocol(run: Run) -> str:
    study = run.manifest
    count = f"PARTIAL: {run.done} of {run.requested}" if run.partial else str(run.done)
    return (
        f"n = {study.n}, {count} replicates, {study.bootstrap} bootstrap resamples, "
        f"seed {study.seed}, variance={study.variance}"
    )


def whom(manifest: Manifest, label: str) -> str:
    target = manifest.target(label, 0.0)
    return (
        target.population
        + f" of {target.focal}" * bool(target.focal)
        + f", weighted by {target.weights}" * bool(target.weights)
    )


def truth_note(run: Run) -> str:
    manifest, parts = run.manifest, {}
    for label, horizon in product(manifest.labels, manifest.horizons):
        truth = manifest.truths[manifest.target(label, horizon)]
        where = [f"at time {horizon:g}"] * run.has_horizons + [
            f"for {whom(manifest, label)}"
        ] * manifest.has_populations
        risks = [truth.values[name] for name in manifest.names("risk", lost=False)]
        parts[" ".join(where)] = ", ".join(number(risk, max(4, decimals(risks, 3))) for risk in risks)
    text = "True risks " + "; ".join(
        f"{where}: {risks}" if where else risks for where, risks in parts.items()
    )
    if simulated := [
        own for target in manifest.targets if (own := manifest.truths[target]).draws and not target.lost
    ]:
        error = np.nanmax([v for own in simulated for v in own.mcse.values()])
        text += f", from {simulated[0].draws:,} simulated subjects (Monte Carlo SE at most {error:.5f})"
    censored = ", ".join(f"{share:.1%}" for share in run.summary.drop_duplicates("horizon")["censored"])
    solved = ", ".join(f"{key} = {value}" for key, value in manifest.solved.items())
    return text + (f"; {censored} censored." if run.done else ".") + (solved and f" Solved: {solved}.")


def _rows(run: Run, estimands: list[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The summary by horizon and estimand, and the columns that say what each row is of."""
    rows = pd.concat([run.summary[run.summary["estimand"] == estimand] for estimand in estimands])
    rows, manifest = rows.sort_values("horizon", kind="stable"), run.manifest
    keys = {"Horizon": [f"{horizon:g}" for horizon in rows["horizon"]]} if len(manifest.horizons) > 1 else {}
    keys |= {"Estimand": rows["estimand"].tolist(), "Method": rows["method"].tolist()}
    return rows, keys | (
        {"Population": [whom(manifest, k) for k in rows["method"]]} if manifest.has_populations else {}
    )


def _risk_digits(rows: pd.DataFrame) -> int:
    """For a measure in the unit of a risk, where it is shown without its own Monte Carlo SE."""
    return max(4, decimals(rows["bias_mcse"], 1))


def performance_table(run: Run, estimands: list[str], errors: bool = True) -> pd.DataFrame:
    """Formatted measures. The bias always has its Monte Carlo SE, and the others do if `errors` is set."""
    rows, keys = _rows(run, estimands)
    of_risks = 4 if errors else _risk_digits(rows)

    def cells(measure: str, digits: int, scale: float = 1.0) -> list[str]:
        pairs = zip(rows[measure] * scale, rows[f"{measure}_mcse"] * scale, strict=True)
        if errors or measure == "bias":
            return [with_error(value, error, digits) for value, error in pairs]
        return [number(value, digits) for value, _ in pairs]

    table = {
        **keys,
        "Bias": cells("bias", 4),
        "Emp. SD": cells("emp_sd", of_risks),
        "Mean SE": cells("mean_se", of_risks),
        "RMSE": cells("rmse", of_risks),
        "RMSE ratio": cells("rmse_ratio", 3),
        "Cover. %": cells("coverage", 1, 100),
        "Used": rows["replicates"].tolist(),
    }
    if ((rows["with_se"] > 0) & (rows["with_se"] < rows["replicates"])).any():
        table["With SE"] = rows["with_se"].tolist()
    return pd.DataFrame(table | {"Failed": rows["failed"].tolist()})


def further_table(run: Run) -> pd.DataFrame:
    """The measures that `performance_table` has no room for."""
    rows, table = _rows(run, run.manifest.names())
    for title, measure, digits, scale in (
        ("Rejects 0, %", "power", 1, 100),
        ("Rel. bias %", "relative_bias", 1, 100),
        ("Model SE", "model_se", 4, 1),
        ("SE error %", "se_error", 1, 1),
        ("Cover. without bias %", "coverage_bias_eliminated", 1, 100),
        ("CI width", "ci_width", 4, 1),
    ):
        pairs = zip(rows[measure] * scale, rows[f"{measure}_mcse"] * scale, strict=True)
        table[title] = [with_error(value, mcse, digits) for value, mcse in pairs]
    robust = {"Median bias": "median_bias", "IQR": "iqr"}
    return pd.DataFrame(
        table | {title: [number(v, _risk_digits(rows)) for v in rows[name]] for title, name in robust.items()}
    )


def table_note(run: Run) -> str:
    reference = run.manifest.reference
    ratio = f"RMSE ratios are to {reference}" if reference else "There is no reference method for RMSE ratios"
    return f"Monte Carlo SEs are in brackets. {ratio}. Coverage is that of {intervals(run)}."


def intervals(run: Run) -> str:
    methods, level = run.manifest.methods, f"{100 * run.manifest.level:g}%"
    logit = [label for label, own in methods.items() if own.get("interval") == "logit"]
    text = f"{level} Wald intervals" + (f", or logit ones for {listing(logit)}" if logit else "")
    for column, what in (("df", "t is used for {}"), ("own_lower", "{} brings its own limits")):
        if run.replicates is not None and len(
            labels := run.replicates.loc[run.replicates[column].notna(), "method"].unique()
        ):
            text += f"; {what.format(listing(labels))}"
    return text


def describe(run: Run) -> str:
    manifest, problems = run.manifest, run.problems
    lines = [": ".join(filter(None, (manifest.scenario, manifest.full_description))), protocol(run)]
    lines += [*filter(None, [manifest.provenance]), truth_note(run), ""]
    lines += [
        to_terminal(performance_table(run, manifest.names("difference", "log ratio"), errors=False)),
        table_note(run),
    ]
    for kind, own in problems.groupby("kind", sort=True):
        worst = own.loc[own["count"].idxmax()]
        lines.append(
            f"{str(kind).capitalize()}: {own['count'].sum()} over all methods (see problems.csv). "
            f"Most often {worst['method']}, {worst['count']} times: {worst['reason']}"
        )
    return "\n".join(lines)
