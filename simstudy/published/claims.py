"""The paper's claims, judged on the results.

The only figures written here are the paper's. A claim that rests on several numbers is tested at 5% in all,
by Bonferroni's rule. Against a figure of the paper's, its Monte Carlo error is taken to equal ours.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.presentation.text import with_error
from simstudy.measures import ALL_PAIRS, Z
from simstudy.published.paper import CROSSING, SCENARIOS, built_in
from simstudy.store.runs import Run

Runs = Mapping[str, Run]
HOLDS, FAILS, UNCLEAR, ABSENT = "holds", "does not hold", "inconclusive", "not evaluated"
NOMINAL = (0.93, 0.97)
SIMILAR = 0.02  # the difference in RMSE that counts as similar
LEAST_REPLICATES = 100
CALIBRATED, INDEPENDENT = "calibrated", "independent"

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


class Finding(NamedTuple):
    """Our figure in words, the verdict, and a calibrated claim's numbers."""

    text: str
    verdict: str
    values: Sequence[float] = ()


class Claim(NamedTuple):
    """`check` judges it on runs of the given scenarios, which by default are the claim's own."""

    text: str
    kind: str
    paper: str
    scenarios: Sequence[str]
    check: Callable[[Sequence[str], Runs], Finding]

    def judge(self, runs: Runs, scenarios: Sequence[str] = ()) -> Finding:
        try:
            return self.check(scenarios or self.scenarios, runs)
        except _Absent as absent:
            return Finding(f"needs {absent}", ABSENT)


class _Absent(Exception):
    """The runs lack something that a claim needs."""


def claims_table(runs: Runs) -> pd.DataFrame:
    rows = [(claim.text, claim.kind, claim.paper, *claim.judge(runs)[:2]) for claim in claims()]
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


def claims() -> Iterator[Claim]:
    for scenario, (risks, share, decimals) in PUBLISHED.items():
        paper = f"{', '.join(f'{risk:.2f}' for risk in risks)}; {share:.{decimals}f}%"
        yield Claim(f"True risks and censored share of {scenario}", CALIBRATED, paper, [scenario], _design)
    for word, scenario, ends in (
        ("weak", "setting1_30pct", (2.6, 3.7)),
        ("strong", "setting1_strong", (7.6, 10.5)),
    ):
        for method in BEST:
            text = f"{method} cuts CIPW's RMSE under a {word} association"
            yield Claim(
                text, CALIBRATED, "{}–{}%".format(*ends), [scenario], partial(_reduction, method, ends)
            )
    text = "Pseudo-IPW's largest relative bias at 40% censoring"
    yield Claim(text, CALIBRATED, "21.5%", ["setting1_40pct"], partial(_relative_bias, 21.5))
    for scenario, ends in zip(CROSSING, ((1.0, 1.06), (1.05, 1.08)), strict=True):
        text = f"Variance of CAIPW-ZS over that of CIPWR in {scenario}"
        yield Claim(
            text, CALIBRATED, "{:.2f}–{:.2f}".format(*ends), [scenario], partial(_variance_ratio, ends)
        )
    for text, paper, scenarios, check in _independent_claims():
        yield Claim(text, INDEPENDENT, paper, scenarios, check)


def _independent_claims() -> Iterator[tuple[str, str, Sequence[str], Callable[..., Finding]]]:
    random = ["setting1_random"]
    for method in ("Naive", "IPW"):
        yield f"{method} is biased in every scenario", "biased", SCENARIOS, partial(_biased, [method])
    others = ["Pseudo-IPW", "CIPW", "CIPW-ZS", *WANG, *DOUBLY_ROBUST[:-1], "CIPWR-KM(c,c)"]
    for subject, methods in (
        ("CAIPW-ZS(m,c*) is", DOUBLY_ROBUST[-1:]),
        ("The remaining methods are", others),
    ):
        yield f"{subject} unbiased under random censoring", "unbiased", random, partial(_unbiased, methods)
    for subject, methods in (("Pseudo-IPW", ["Pseudo-IPW"]), ("CAIPW-Wang", list(WANG))):
        text = f"{subject} is biased under covariate-dependent censoring"
        yield text, "biased", SCENARIOS[1:], partial(_biased, methods)
    for method in DOUBLY_ROBUST:
        yield f"{method} is unbiased in every scenario", "unbiased", SCENARIOS, partial(_unbiased, [method])
    yield "CIPWR or CAIPW-ZS has the smallest RMSE in Setting I", "smallest", SCENARIOS[:5], _ranking
    yield "CIPWR or CAIPW-ZS has the smallest RMSE in Setting II", "smallest", CROSSING, _ranking
    for method in BEST:
        yield (
            f"{method}'s gain over CIPW grows with censoring",
            "grows",
            SCENARIOS[1:4],
            partial(_growth, method),
        )
    yield "Cox and KM weights give similar RMSE under random censoring", "similar", random, _km_weights
    yield (
        "Observed-C weights give a larger RMSE than Cox weights",
        "larger",
        ["setting1_40pct"],
        _observed_weights,
    )
    for family in ("CIPW", "CIPW-ZS", "CAIPW-ZS", "CIPWR"):
        methods = [label for label in SAID_TO_COVER if label.split("(")[0] == family]
        yield f"{family} covers at about 95%", "about 95%", SCENARIOS, partial(_covers, methods)


def _critical(tests: int) -> float:
    return NormalDist().inv_cdf(1 - 0.025 / tests)


def _cells(runs: Runs, scenarios: Sequence[str], methods: Sequence[str]) -> pd.DataFrame:
    """The differences' rows, for each method in each of the scenarios that ships with it."""
    tables = []
    for scenario in scenarios:
        for method in (method for method in methods if method in built_in(scenario)["methods"]):
            if scenario not in runs:
                raise _Absent(scenario)
            summary, pairs = runs[scenario].summary, runs[scenario].manifest.differences
            rows = summary[(summary["method"] == method) & summary["estimand"].isin(pairs)]
            if rows.empty or rows["replicates"].min() < LEAST_REPLICATES:
                raise _Absent(f"{LEAST_REPLICATES} replicates of {method} in {scenario}")
            tables.append(rows)
    if not tables:
        raise _Absent(f"a scenario with {methods[0]}")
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


def _design(scenarios: Sequence[str], runs: Runs) -> Finding:
    (scenario,) = scenarios
    row, (risks, share, decimals) = _cells(runs, [scenario], ["CIPW"]).iloc[0], PUBLISHED[scenario]
    manifest = runs[scenario].manifest
    ours, censored, error = (
        [manifest.truth.values[name] for name in manifest.names("risk", lost=False)],
        row["censored"],
        row["censored_mcse"],
    )
    rounding = 0.5 * 10.0**-decimals
    near = abs(100 * censored - share) <= rounding + _critical(len(PUBLISHED)) * 100 * error
    text = f"{', '.join(f'{risk:.3f}' for risk in ours)}; {_listed([100 * censored], [100 * error], 2, '%')}"
    return Finding(text, HOLDS if near and np.allclose(ours, risks, rtol=0, atol=0.005) else FAILS)


def _reduction(method: str, ends: tuple[float, float], scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs, _ = _paired(runs, scenarios[0], method, "CIPW")
    values, errors = 100 * (1 - pairs["rmse_ratio"]), 100 * pairs["rmse_ratio_mcse"]
    return Finding(_listed(values, errors, 1, "%"), _within(values, errors, ends), values.tolist())


def _relative_bias(published: float, scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, ["Pseudo-IPW"])
    relative = cells[["bias", "bias_mcse"]].div(cells["truth"], axis=0).abs().nlargest(1, "bias") * 100
    values, errors = relative["bias"], relative["bias_mcse"]
    return Finding(
        _listed(values, errors, 1, "%"), _within(values, errors, (published, published)), values.tolist()
    )


def _variance_ratio(ends: tuple[float, float], scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs, _ = _paired(runs, scenarios[0], "CAIPW-ZS(c,m)", "CIPWR(c,m)")
    values, errors = pairs["variance_ratio"], pairs["variance_ratio_mcse"]
    return Finding(_listed(values, errors, 3), _within(values, errors, ends), values.tolist())


def _bias(row: Any) -> str:
    where = f"{row['method']}, {row['estimand']}, {row['scenario']}"
    return f"{with_error(row['bias'], row['bias_mcse'], 4)} for {where}"


def _biased(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    """Each method needs a detectable bias in at least one pair of each scenario."""
    cells = _cells(runs, scenarios, methods)
    clearest = cells.loc[cells.groupby(["scenario", "method"])["z"].idxmax()]
    detected, weakest = clearest["z"] > _critical(3), clearest.loc[clearest["z"].idxmin()]
    text = f"detected in {detected.sum()} of {len(detected)} cases; the weakest is {_bias(weakest)}"
    return Finding(text, HOLDS if detected.all() else FAILS)


def _unbiased(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, methods)
    detected, clearest = cells["z"] > _critical(len(cells)), cells.loc[cells["z"].idxmax()]
    text = f"bias detected in {detected.sum()} of {len(cells)} differences; the clearest is {_bias(clearest)}"
    return Finding(text, FAILS if detected.any() else HOLDS)


def _ranking(scenarios: Sequence[str], runs: Runs) -> Finding:
    """The better of the two, by its RMSE ratio over the three differences, against the best of its rivals."""
    verdicts, found = [], []
    for scenario in scenarios:
        shipped = built_in(scenario)["methods"]
        pair = BEST if BEST[0] in shipped else ("CIPWR(c,m)", "CAIPW-ZS(c,m)")
        best = pair[int(_paired(runs, scenario, *pair)[1]["rmse_ratio"] > 1)]
        rivals = [label for label, own in shipped.items() if own["estimator"] not in ("cipwr", "caipw_zs")]
        means = pd.DataFrame([_paired(runs, scenario, rival, best)[1] for rival in rivals]).reset_index(
            drop=True
        )
        z = (means["rmse_ratio"] - 1) / means["rmse_ratio_mcse"]
        beaten = (z < -_critical(len(rivals) * len(scenarios))).any()
        verdicts.append(FAILS if beaten else HOLDS if (z > _critical(1)).all() else UNCLEAR)
        found.append(
            (
                *means.loc[means["rmse_ratio"].idxmin(), ["rmse_ratio", "rmse_ratio_mcse", "method"]],
                best,
                scenario,
            )
        )
    ratio, error, rival, best, scenario = min(found)
    text = (
        f"beaten in {verdicts.count(FAILS)} of {len(verdicts)} scenarios; the best rival is {rival}, "
        f"with {with_error(ratio, error)} times the RMSE of {best} in {scenario}"
    )
    return Finding(text, next(verdict for verdict in (FAILS, UNCLEAR, HOLDS) if verdict in verdicts))


def _growth(method: str, scenarios: Sequence[str], runs: Runs) -> Finding:
    if len(scenarios) < 3:
        raise _Absent("three levels of censoring")
    means = pd.DataFrame([_paired(runs, scenario, method, "CIPW")[1] for scenario in scenarios])
    gains, errors = 100 * (1 - means["rmse_ratio"].to_numpy()), 100 * means["rmse_ratio_mcse"].to_numpy()
    text = f"mean gain at 20%, 30% and 40% censoring: {_listed(gains, errors, 1, '%')}"
    return Finding(text, _above_zero(gains[2] - gains[0], np.hypot(errors[0], errors[2])))


def _km_weights(scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs, _ = _paired(runs, scenarios[0], "CIPWR-KM(c,c)", "CIPWR(c,c)")
    gap, margin = (pairs["rmse_ratio"] - 1).abs(), _critical(3) * pairs["rmse_ratio_mcse"]
    verdict = (
        HOLDS if (gap + margin <= SIMILAR).all() else FAILS if (gap - margin > SIMILAR).any() else UNCLEAR
    )
    return Finding(f"KM over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}", verdict)


def _observed_weights(scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs, mean = _paired(runs, scenarios[0], "CIPWR-ObsC(c,c)", "CIPWR(c,c)")
    text = f"observed C over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}"
    return Finding(text, _above_zero(mean["rmse_ratio"] - 1, mean["rmse_ratio_mcse"]))


def _covers(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, methods)
    if cells["with_se"].min() < LEAST_REPLICATES:
        raise _Absent("bootstrap SEs")
    ends = cells.loc[[cells["coverage"].idxmin(), cells["coverage"].idxmax()]]
    outside = (cells["coverage"] - cells["coverage"].clip(*NOMINAL)).abs()
    span = _listed(100 * ends["coverage"], 100 * ends["coverage_mcse"], 1, "%").replace(", ", " to ")
    clear = (outside > _critical(len(cells)) * np.sqrt(0.95 * 0.05 / cells["with_se"])).any()
    text = f"{span}; {(outside > 0).sum()} of {len(cells)} outside 93–97%"
    return Finding(text, FAILS if clear else UNCLEAR if outside.any() else HOLDS)
