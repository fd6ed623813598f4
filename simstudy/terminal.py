"""A run's results in words and in a table, for the terminal and for the reports."""

import pandas as pd

from estimators.errors import listing
from estimators.presentation.text import number, to_terminal, with_error
from simstudy.store.runs import Run


def protocol(run: Run) -> str:
    study = run._manifest
    count = f"PARTIAL: {run.done} of {run.requested}" if run.partial else str(run.done)
    return (
        f"n = {study.n}, {count} replicates, {study.bootstrap} bootstrap resamples, "
        f"seed {study.seed}, variance={study.variance}"
    )


def truth_note(run: Run) -> str:
    truth = run._manifest.truth
    text = "True risks " + ", ".join(number(truth.values[name], 4) for name in run._manifest.names("risk"))
    if truth.draws:
        error = max(truth.mcse.values())
        text += f", from {truth.draws:,} simulated subjects (Monte Carlo SE at most {error:.5f})"
    censored = run.summary["censored"].iloc[0]
    solved = ", ".join(f"{key} = {value}" for key, value in run._manifest.solved.items())
    return text + (f"; {censored:.1%} censored." if run.done else ".") + (solved and f" Solved: {solved}.")


def performance_table(run: Run, estimands: list[str], errors: bool = True) -> pd.DataFrame:
    """Formatted measures. The bias always has its Monte Carlo SE, and the others do if `errors` is set."""
    rows = pd.concat([run.summary[run.summary["estimand"] == estimand] for estimand in estimands])

    def cells(measure: str, digits: int, scale: float = 1.0) -> list[str]:
        pairs = zip(rows[measure] * scale, rows[f"{measure}_mcse"] * scale, strict=True)
        return [with_error(v, mcse if errors or measure == "bias" else None, digits) for v, mcse in pairs]

    table = {
        "Estimand": rows["estimand"].tolist(),
        "Method": rows["method"].tolist(),
        "Bias": cells("bias", 4),
        "Emp. SD": cells("emp_sd", 4),
        "Mean SE": cells("mean_se", 4),
        "RMSE": cells("rmse", 4),
        "RMSE ratio": cells("rmse_ratio", 3),
        "Cover. %": cells("coverage", 1, 100),
        "Used": rows["replicates"].tolist(),
    }
    if ((rows["with_se"] > 0) & (rows["with_se"] < rows["replicates"])).any():
        table["With SE"] = rows["with_se"].tolist()
    return pd.DataFrame(table | {"Failed": rows["failed"].tolist()})


def further_table(run: Run) -> pd.DataFrame:
    """The measures that `performance_table` has no room for."""
    rows = pd.concat([run.summary[run.summary["estimand"] == name] for name in run._manifest.names()])
    table = {"Estimand": rows["estimand"].tolist(), "Method": rows["method"].tolist()}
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
    return pd.DataFrame(table | {title: [number(v, 4) for v in rows[name]] for title, name in robust.items()})


def table_note(run: Run) -> str:
    reference = run._manifest.reference
    ratio = f"RMSE ratios are to {reference}" if reference else "There is no reference method for RMSE ratios"
    return f"Monte Carlo SEs are in brackets. {ratio}. Coverage is that of {intervals(run)}."


def intervals(run: Run) -> str:
    methods = run._manifest.methods
    logit = [label for label, own in methods.items() if own.get("interval") == "logit"]
    return f"{100 * run._manifest.level:g}% Wald intervals" + (
        f", or logit ones for {listing(logit)}" if logit else ""
    )


def describe(run: Run) -> str:
    manifest, problems = run._manifest, run.problems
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
