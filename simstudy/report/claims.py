"""The paper's claims, judged on the results.

The only figures written here are the paper's. A claim that rests on several numbers is tested at 5% in all,
by Bonferroni's rule. Against a figure of the paper's, its Monte Carlo error is taken to equal ours.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from estimators.presentation.text import with_error
from simstudy.measures import ALL_PAIRS, Z
from simstudy.report.paper import CROSSING, SCENARIOS, built_in
from simstudy.store.results import Run

Runs = Mapping[str, Run]
Finding = tuple[str, str]  # our figure, and the verdict
HOLDS, FAILS, UNCLEAR, ABSENT = "holds", "does not hold", "inconclusive", "not evaluated"
NOMINAL = (0.93, 0.97)
SIMILAR = 0.02  # the difference in RMSE that counts as similar
LEAST_REPLICATES = 100

# Each scenario's risks, its censored percentage, and the decimals to which the paper prints that.
PUBLISHED = {
    "setting1_random": ((0.36, 0.50, 0.63), 30.0, 0),
    "setting1_20pct": ((0.36, 0.50, 0.63), 20.0, 0),
    "setting1_30pct": ((0.36, 0.50, 0.63), 30.0, 0),
    "setting1_40pct": ((0.36, 0.50, 0.63), 40.0, 0),
    "setting1_strong": ((0.40, 0.59, 0.50), 30.0, 0),
    "setting2_scenario1": ((0.68, 0.62, 0.52), 30.7, 1),
    "setting2_scenario2": ((0.54, 0.45, 0.41), 13.2, 1),
}
BEST = ("CIPWR(c,c)", "CAIPW-ZS(c,c*)")
DOUBLY_ROBUST = (
    "CIPWR(c,c)",
    "CIPWR(c,m)",
    "CIPWR(m,c)",
    "CAIPW-ZS(c,c*)",
    "CAIPW-ZS(c,m)",
    "CAIPW-ZS(m,c*)",
)
WANG = ("CAIPW-Wang(c,c)", "CAIPW-Wang(c,m)", "CAIPW-Wang(m,c)")
SAID_TO_COVER = ("CIPW", "CIPW-ZS", *DOUBLY_ROBUST, "CIPWR-KM(c,c)", "CIPWR-ObsC(c,c)")


class _Absent(Exception):
    """The runs lack something that a claim needs."""


def claims_table(runs: Runs) -> pd.DataFrame:
    rows = []
    for claim, kind, paper, check in _claims():
        try:
            ours, verdict = check(runs)
        except _Absent as absent:
            ours, verdict = f"needs {absent}", ABSENT
        rows.append((claim, kind, paper, ours, verdict))
    return pd.DataFrame(rows, columns=["Claim", "Kind", "Paper", "Ours (Monte Carlo SE)", "Verdict"])


def unusual_coverage(runs: Runs) -> pd.DataFrame:
    """The coverages outside 93–97% of methods that should be unbiased, with the two possible causes."""
    rows = []
    for scenario, run in runs.items():
        own = run.summary[
            run.summary["method"].isin(SAID_TO_COVER) & (run.summary["with_se"] >= LEAST_REPLICATES)
        ]
        for row in own[~own["coverage"].between(*NOMINAL)].itertuples():
            shift, width = row.bias / row.emp_sd, Z * row.mean_se / row.emp_sd
            expected = NormalDist(shift).cdf(width) - NormalDist(shift).cdf(-width)
            coverage = with_error(100 * row.coverage, 100 * row.coverage_mcse, 1)
            causes = f"{shift:.2f}", f"{row.mean_se / row.emp_sd:.3f}", f"{100 * expected:.1f}"
            rows.append((scenario, row.method, row.estimand, coverage, *causes))
    columns = [
        "Scenario",
        "Method",
        "Estimand",
        "Coverage %",
        "Bias / SD",
        "Mean SE / SD",
        "Implied coverage %",
    ]
    return pd.DataFrame(rows, columns=columns)


def _claims() -> Iterator[tuple[str, str, str, Callable[[Runs], Finding]]]:
    calibrated, independent, random = "calibrated", "independent", ["setting1_random"]
    for scenario, (risks, share, decimals) in PUBLISHED.items():
        paper = f"{', '.join(f'{risk:.2f}' for risk in risks)}; {share:.{decimals}f}%"
        yield f"True risks and censored share of {scenario}", calibrated, paper, partial(_design, scenario)
    for word, scenario, ends in (
        ("weak", "setting1_30pct", (2.6, 3.7)),
        ("strong", "setting1_strong", (7.6, 10.5)),
    ):
        for method in BEST:
            claim = f"{method} cuts CIPW's RMSE under a {word} association"
            yield claim, calibrated, "{}–{}%".format(*ends), partial(_reduction, scenario, method, ends)
    yield (
        "Pseudo-IPW's largest relative bias at 40% censoring",
        calibrated,
        "21.5%",
        partial(_relative_bias, 21.5),
    )
    for scenario, ends in zip(CROSSING, ((1.0, 1.06), (1.05, 1.08)), strict=True):
        claim = f"Variance of CAIPW-ZS over that of CIPWR in {scenario}"
        yield claim, calibrated, "{:.2f}–{:.2f}".format(*ends), partial(_variance_ratio, scenario, ends)
    for method in ("Naive", "IPW"):
        yield (
            f"{method} is biased in every scenario",
            independent,
            "biased",
            partial(_biased, SCENARIOS, [method]),
        )
    others = ["Pseudo-IPW", "CIPW", "CIPW-ZS", *WANG, *DOUBLY_ROBUST[:-1], "CIPWR-KM(c,c)"]
    for subject, methods in (
        ("CAIPW-ZS(m,c*) is", DOUBLY_ROBUST[-1:]),
        ("The remaining methods are", others),
    ):
        claim = f"{subject} unbiased under random censoring"
        yield claim, independent, "unbiased", partial(_unbiased, random, methods)
    for subject, methods in (("Pseudo-IPW", ["Pseudo-IPW"]), ("CAIPW-Wang", list(WANG))):
        claim = f"{subject} is biased under covariate-dependent censoring"
        yield claim, independent, "biased", partial(_biased, SCENARIOS[1:], methods)
    for method in DOUBLY_ROBUST:
        claim = f"{method} is unbiased in every scenario"
        yield claim, independent, "unbiased", partial(_unbiased, SCENARIOS, [method])
    for method in BEST:
        yield (
            f"{method}'s gain over CIPW grows with censoring",
            independent,
            "grows",
            partial(_growth, method),
        )
    yield "Cox and KM weights give similar RMSE under random censoring", independent, "similar", _km_weights
    yield "Observed-C weights give a larger RMSE than Cox weights", independent, "larger", _observed_weights
    for family in ("CIPW", "CIPW-ZS", "CAIPW-ZS", "CIPWR"):
        methods = [label for label in SAID_TO_COVER if label.split("(")[0] == family]
        yield f"{family} covers at about 95%", independent, "about 95%", partial(_covers, methods)


def _critical(tests: int) -> float:
    return NormalDist().inv_cdf(1 - 0.025 / tests)


def _cells(runs: Runs, scenarios: Sequence[str], methods: Sequence[str]) -> pd.DataFrame:
    """The differences' rows, for each method in each of the scenarios that ships with it."""
    tables = []
    for scenario in scenarios:
        for method in (method for method in methods if method in built_in(scenario)["methods"]):
            if scenario not in runs:
                raise _Absent(scenario)
            summary, pairs = runs[scenario].summary, runs[scenario]._manifest.differences
            rows = summary[(summary["method"] == method) & summary["estimand"].isin(pairs)]
            if rows.empty or rows["replicates"].min() < LEAST_REPLICATES:
                raise _Absent(f"{LEAST_REPLICATES} replicates of {method} in {scenario}")
            tables.append(rows)
    cells = pd.concat(tables, ignore_index=True)
    return cells.assign(z=(cells["bias"] / cells["bias_mcse"]).abs())


def _paired(runs: Runs, scenario: str, method: str, versus: str) -> tuple[pd.DataFrame, Any]:
    """The comparison of two methods for each difference, and for the mean over them."""
    _cells(runs, [scenario], [method, versus])
    table = runs[scenario].comparisons
    table = table[(table["method"] == method) & (table["versus"] == versus)]
    return table[table["estimand"] != ALL_PAIRS], table[table["estimand"] == ALL_PAIRS].iloc[0]


def _listed(values: Any, errors: Any, digits: int, unit: str = "") -> str:
    return ", ".join(f"{v:.{digits}f}{unit} ({e:.{digits}f})" for v, e in zip(values, errors, strict=True))


def _within(values: Any, errors: Any, ends: tuple[float, float]) -> str:
    margin = _critical(len(values)) * np.sqrt(2) * errors
    return HOLDS if ((values + margin >= ends[0]) & (values - margin <= ends[1])).all() else FAILS


def _above_zero(value: float, error: float) -> str:
    return UNCLEAR if abs(value) <= _critical(1) * error else HOLDS if value > 0 else FAILS


def _design(scenario: str, runs: Runs) -> Finding:
    row, (risks, share, decimals) = _cells(runs, [scenario], ["CIPW"]).iloc[0], PUBLISHED[scenario]
    manifest = runs[scenario]._manifest
    ours, censored, error = (
        [manifest.truth.values[name] for name in manifest.names("risk")],
        row["censored"],
        row["censored_mcse"],
    )
    rounding = 0.5 * 10.0**-decimals
    near = abs(100 * censored - share) <= rounding + _critical(len(PUBLISHED)) * 100 * error
    text = f"{', '.join(f'{risk:.3f}' for risk in ours)}; {_listed([100 * censored], [100 * error], 2, '%')}"
    return text, HOLDS if near and np.allclose(ours, risks, rtol=0, atol=0.005) else FAILS


def _reduction(scenario: str, method: str, ends: tuple[float, float], runs: Runs) -> Finding:
    pairs, _ = _paired(runs, scenario, method, "CIPW")
    values, errors = 100 * (1 - pairs["rmse_ratio"]), 100 * pairs["rmse_ratio_mcse"]
    return _listed(values, errors, 1, "%"), _within(values, errors, ends)


def _relative_bias(published: float, runs: Runs) -> Finding:
    cells = _cells(runs, ["setting1_40pct"], ["Pseudo-IPW"])
    relative = cells[["bias", "bias_mcse"]].div(cells["truth"], axis=0).abs().nlargest(1, "bias") * 100
    values, errors = relative["bias"], relative["bias_mcse"]
    return _listed(values, errors, 1, "%"), _within(values, errors, (published, published))


def _variance_ratio(scenario: str, ends: tuple[float, float], runs: Runs) -> Finding:
    pairs, _ = _paired(runs, scenario, "CAIPW-ZS(c,m)", "CIPWR(c,m)")
    values, errors = pairs["variance_ratio"], pairs["variance_ratio_mcse"]
    return _listed(values, errors, 3), _within(values, errors, ends)


def _bias(row: Any) -> str:
    where = f"{row['method']}, {row['estimand']}, {row['scenario']}"
    return f"{with_error(row['bias'], row['bias_mcse'], 4)} for {where}"


def _biased(scenarios: Sequence[str], methods: Sequence[str], runs: Runs) -> Finding:
    """Each method needs a detectable bias in at least one pair of each scenario."""
    cells = _cells(runs, scenarios, methods)
    clearest = cells.loc[cells.groupby(["scenario", "method"])["z"].idxmax()]
    detected, weakest = clearest["z"] > _critical(3), clearest.loc[clearest["z"].idxmin()]
    text = f"detected in {detected.sum()} of {len(detected)} cases; the weakest is {_bias(weakest)}"
    return text, HOLDS if detected.all() else FAILS


def _unbiased(scenarios: Sequence[str], methods: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, methods)
    detected, clearest = cells["z"] > _critical(len(cells)), cells.loc[cells["z"].idxmax()]
    text = f"bias detected in {detected.sum()} of {len(cells)} differences; the clearest is {_bias(clearest)}"
    return text, FAILS if detected.any() else HOLDS


def _growth(method: str, runs: Runs) -> Finding:
    means = pd.DataFrame([_paired(runs, f"setting1_{share}pct", method, "CIPW")[1] for share in (20, 30, 40)])
    gains, errors = 100 * (1 - means["rmse_ratio"].to_numpy()), 100 * means["rmse_ratio_mcse"].to_numpy()
    text = f"mean gain at 20%, 30% and 40% censoring: {_listed(gains, errors, 1, '%')}"
    return text, _above_zero(gains[2] - gains[0], np.hypot(errors[0], errors[2]))


def _km_weights(runs: Runs) -> Finding:
    pairs, _ = _paired(runs, "setting1_random", "CIPWR-KM(c,c)", "CIPWR(c,c)")
    gap, margin = (pairs["rmse_ratio"] - 1).abs(), _critical(3) * pairs["rmse_ratio_mcse"]
    verdict = (
        HOLDS if (gap + margin <= SIMILAR).all() else FAILS if (gap - margin > SIMILAR).any() else UNCLEAR
    )
    return f"KM over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}", verdict


def _observed_weights(runs: Runs) -> Finding:
    pairs, mean = _paired(runs, "setting1_40pct", "CIPWR-ObsC(c,c)", "CIPWR(c,c)")
    text = f"observed C over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}"
    return text, _above_zero(mean["rmse_ratio"] - 1, mean["rmse_ratio_mcse"])


def _covers(methods: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, SCENARIOS, methods)
    if cells["with_se"].min() < LEAST_REPLICATES:
        raise _Absent("bootstrap SEs")
    ends = cells.loc[[cells["coverage"].idxmin(), cells["coverage"].idxmax()]]
    outside = (cells["coverage"] - cells["coverage"].clip(*NOMINAL)).abs()
    span = _listed(100 * ends["coverage"], 100 * ends["coverage_mcse"], 1, "%").replace(", ", " to ")
    clear = (outside > _critical(len(cells)) * np.sqrt(0.95 * 0.05 / cells["with_se"])).any()
    text = f"{span}; {(outside > 0).sum()} of {len(cells)} outside 93–97%"
    return text, FAILS if clear else UNCLEAR if outside.any() else HOLDS
