"""The paper's claims, judged on the results.

The only figures written here are the paper's. A claim that rests on several numbers is tested at 5% in all,
by Bonferroni's rule. Against a figure of the paper's, its Monte Carlo error is taken to equal ours.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.formatting.text import with_error
from simstudy.measures import ALL_PAIRS, Z
from simstudy.published.paper import CROSSING, SCENARIOS, built_in
from simstudy.store.runs import Run

Runs = Mapping[str, Run]
HOLDS = "holds"
FAILS = "does not hold"
UNCLEAR = "inconclusive"
ABSENT = "not evaluated"
NOMINAL = (0.93, 0.97)
SIMILAR = 0.02  # the difference in RMSE that counts as similar
LEAST_REPLICATES = 100
CALIBRATED = "calibrated"
INDEPENDENT = "independent"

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


Check = Callable[[Sequence[str], Runs], Finding]


class Claim(NamedTuple):
    """`check` judges it on runs of the given scenarios, which by default are the claim's own."""

    text: str
    kind: str
    paper: str
    scenarios: Sequence[str]
    check: Check

    def judge(self, runs: Runs, scenarios: Sequence[str] = ()) -> Finding:
        try:
            return self.check(scenarios or self.scenarios, runs)
        except _Absent as absent:
            return Finding(f"needs {absent}", ABSENT)


class _Absent(Exception):
    """The runs lack something that a claim needs."""


def claims_table(runs: Runs) -> pd.DataFrame:
    rows = []
    for claim in claims():
        finding = claim.judge(runs)
        rows.append((claim.text, claim.kind, claim.paper, finding.text, finding.verdict))
    return pd.DataFrame(rows, columns=["Claim", "Kind", "Paper", "Ours (Monte Carlo SE)", "Verdict"])


def unusual_coverage(runs: Runs) -> pd.DataFrame:
    """The coverages outside 93–97% of methods that should be unbiased, with the two possible causes."""
    rows = []
    for scenario, run in runs.items():
        summary = run.summary
        is_judged = summary["method"].isin(SAID_TO_COVER) & (summary["with_se"] >= LEAST_REPLICATES)
        is_unusual = ~summary["coverage"].between(*NOMINAL)
        for row in summary[is_judged & is_unusual].itertuples():
            shift = row.bias / row.emp_sd
            se_ratio = row.mean_se / row.emp_sd
            implied = NormalDist(shift).cdf(Z * se_ratio) - NormalDist(shift).cdf(-Z * se_ratio)
            rows.append(
                {
                    "Scenario": scenario,
                    "Method": row.method,
                    "Estimand": row.estimand,
                    "Coverage %": with_error(100 * row.coverage, 100 * row.coverage_mcse, 1),
                    "Bias / SD": f"{shift:.2f}",
                    "Mean SE / SD": f"{se_ratio:.3f}",
                    "Implied coverage %": f"{100 * implied:.1f}",
                }
            )
    return pd.DataFrame(rows)


def claims() -> Iterator[Claim]:
    for text, paper, scenario, check in _calibrated_claims():
        yield Claim(text, CALIBRATED, paper, [scenario], check)
    for text, paper, scenarios, check in (*_claims_of_bias(), *_claims_of_precision()):
        yield Claim(text, INDEPENDENT, paper, scenarios, check)


def _calibrated_claims() -> Iterator[tuple[str, str, str, Check]]:
    """Each claim's text, the paper's figure, its scenario and its check."""
    for scenario, (risks, share, decimals) in PUBLISHED.items():
        listed = ", ".join(f"{risk:.2f}" for risk in risks)
        paper = f"{listed}; {share:.{decimals}f}%"
        yield f"True risks and censored share of {scenario}", paper, scenario, _design
    reductions = [("weak", "setting1_30pct", 2.6, 3.7), ("strong", "setting1_strong", 7.6, 10.5)]
    for strength, scenario, low, high in reductions:
        for method in BEST:
            text = f"{method} cuts CIPW's RMSE under a {strength} association"
            yield text, f"{low}–{high}%", scenario, partial(_reduction, method, (low, high))
    text = "Pseudo-IPW's largest relative bias at 40% censoring"
    yield text, "21.5%", "setting1_40pct", partial(_relative_bias, 21.5)
    for scenario, low, high in [("setting2_scenario1", 1.0, 1.06), ("setting2_scenario2", 1.05, 1.08)]:
        text = f"Variance of CAIPW-ZS over that of CIPWR in {scenario}"
        yield text, f"{low:.2f}–{high:.2f}", scenario, partial(_variance_ratio, (low, high))


def _claims_of_bias() -> Iterator[tuple[str, str, Sequence[str], Check]]:
    for method in ("Naive", "IPW"):
        yield f"{method} is biased in every scenario", "biased", SCENARIOS, partial(_biased, [method])
    apart = "CAIPW-ZS(m,c*)"
    robust = [method for method in DOUBLY_ROBUST if method != apart]
    remaining = ["Pseudo-IPW", "CIPW", "CIPW-ZS", *WANG, *robust, "CIPWR-KM(c,c)"]
    for subject, methods in ((f"{apart} is", [apart]), ("The remaining methods are", remaining)):
        text = f"{subject} unbiased under random censoring"
        yield text, "unbiased", ["setting1_random"], partial(_unbiased, methods)
    dependent = [scenario for scenario in SCENARIOS if scenario != "setting1_random"]
    for subject, methods in (("Pseudo-IPW", ["Pseudo-IPW"]), ("CAIPW-Wang", list(WANG))):
        text = f"{subject} is biased under covariate-dependent censoring"
        yield text, "biased", dependent, partial(_biased, methods)
    for method in DOUBLY_ROBUST:
        yield f"{method} is unbiased in every scenario", "unbiased", SCENARIOS, partial(_unbiased, [method])


def _claims_of_precision() -> Iterator[tuple[str, str, Sequence[str], Check]]:
    setting_one = [scenario for scenario in SCENARIOS if scenario not in CROSSING]
    yield "CIPWR or CAIPW-ZS has the smallest RMSE in Setting I", "smallest", setting_one, _ranking
    yield "CIPWR or CAIPW-ZS has the smallest RMSE in Setting II", "smallest", CROSSING, _ranking
    rising = ["setting1_20pct", "setting1_30pct", "setting1_40pct"]
    for method in BEST:
        yield f"{method}'s gain over CIPW grows with censoring", "grows", rising, partial(_growth, method)
    text = "Cox and KM weights give similar RMSE under random censoring"
    yield text, "similar", ["setting1_random"], _km_weights
    text = "Observed-C weights give a larger RMSE than Cox weights"
    yield text, "larger", ["setting1_40pct"], _observed_weights
    for family in ("CIPW", "CIPW-ZS", "CAIPW-ZS", "CIPWR"):
        methods = [label for label in SAID_TO_COVER if label.split("(")[0] == family]
        yield f"{family} covers at about 95%", "about 95%", SCENARIOS, partial(_covers, methods)


def _critical(tests: int) -> float:
    """The z beyond which one of so many two-sided tests rejects."""
    return NormalDist().inv_cdf(1 - 0.025 / tests)


def _cells(runs: Runs, scenarios: Sequence[str], methods: Sequence[str]) -> pd.DataFrame:
    """The differences' rows, for each method in each of the scenarios that ships with it."""
    tables = []
    for scenario, method in product(scenarios, methods):
        if method not in built_in(scenario)["methods"]:
            continue
        if scenario not in runs:
            raise _Absent(scenario)
        summary = runs[scenario].summary
        is_difference = summary["estimand"].isin(runs[scenario].manifest.differences)
        rows = summary[(summary["method"] == method) & is_difference]
        if rows.empty or rows["replicates"].min() < LEAST_REPLICATES:
            raise _Absent(f"{LEAST_REPLICATES} replicates of {method} in {scenario}")
        tables.append(rows)
    if not tables:
        raise _Absent(f"a scenario with {methods[0]}")
    cells = pd.concat(tables, ignore_index=True)
    return cells.assign(z=(cells["bias"] / cells["bias_mcse"]).abs())


class _Comparison(NamedTuple):
    """Of two methods: a row for each difference, and the row of the mean over them."""

    pairs: pd.DataFrame
    mean: pd.Series


def _paired(runs: Runs, scenario: str, method: str, versus: str) -> _Comparison:
    _cells(runs, [scenario], [method, versus])  # which raises unless both have enough replicates
    table = runs[scenario].comparisons
    table = table[(table["method"] == method) & (table["versus"] == versus)]
    if table.empty:
        raise _Absent(f"{method} and {versus} on the same replicates of {scenario}")
    is_mean = table["estimand"] == ALL_PAIRS
    return _Comparison(table[~is_mean], table[is_mean].iloc[0])


def _listed(values: Any, errors: Any, digits: int, unit: str = "") -> str:
    return ", ".join(f"{v:.{digits}f}{unit} ({e:.{digits}f})" for v, e in zip(values, errors, strict=True))


def _verdict(holds: bool, fails: bool) -> str:
    if fails:
        return FAILS
    return HOLDS if holds else UNCLEAR


def _against(ends: tuple[float, float], values: Any, errors: Any, digits: int, unit: str = "") -> Finding:
    """Whether each of our values is within Monte Carlo error of the range that the paper gives."""
    margin = _critical(len(values)) * np.sqrt(2) * errors
    agrees = (values - values.clip(*ends)).abs() <= margin
    return Finding(_listed(values, errors, digits, unit), HOLDS if agrees.all() else FAILS, values.tolist())


def _above_zero(value: float, error: float) -> str:
    margin = _critical(1) * error
    return _verdict(holds=value > margin, fails=value < -margin)


def _design(scenarios: Sequence[str], runs: Runs) -> Finding:
    (scenario,) = scenarios
    published_risks, published_share, decimals = PUBLISHED[scenario]
    row = _cells(runs, [scenario], ["CIPW"]).iloc[0]
    manifest = runs[scenario].manifest
    risks = [manifest.truth.values[name] for name in manifest.names("risk", lost=False)]
    share = 100 * row["censored"]
    error = 100 * row["censored_mcse"]
    rounding = 0.5 * 10.0**-decimals
    share_agrees = abs(share - published_share) <= rounding + _critical(len(PUBLISHED)) * error
    risks_agree = np.allclose(risks, published_risks, rtol=0, atol=0.005)
    listed = ", ".join(f"{risk:.3f}" for risk in risks)
    return Finding(f"{listed}; {share:.2f}% ({error:.2f})", HOLDS if share_agrees and risks_agree else FAILS)


def _reduction(method: str, ends: tuple[float, float], scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs = _paired(runs, scenarios[0], method, "CIPW").pairs
    return _against(ends, 100 * (1 - pairs["rmse_ratio"]), 100 * pairs["rmse_ratio_mcse"], 1, "%")


def _relative_bias(published: float, scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, ["Pseudo-IPW"])
    percents = 100 * cells[["bias", "bias_mcse"]].div(cells["truth"], axis=0).abs()
    largest = percents.nlargest(1, "bias")
    return _against((published, published), largest["bias"], largest["bias_mcse"], 1, "%")


def _variance_ratio(ends: tuple[float, float], scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs = _paired(runs, scenarios[0], "CAIPW-ZS(c,m)", "CIPWR(c,m)").pairs
    return _against(ends, pairs["variance_ratio"], pairs["variance_ratio_mcse"], 3)


def _bias(row: Any) -> str:
    where = f"{row['method']}, {row['estimand']}, {row['scenario']}"
    return f"{with_error(row['bias'], row['bias_mcse'], 4)} for {where}"


def _biased(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    """Each method needs a detectable bias in at least one pair of each scenario."""
    cells = _cells(runs, scenarios, methods)
    clearest = cells.loc[cells.groupby(["scenario", "method"])["z"].idxmax()]
    detected = clearest["z"] > _critical(3)
    weakest = clearest.loc[clearest["z"].idxmin()]
    text = f"detected in {detected.sum()} of {len(detected)} cases; the weakest is {_bias(weakest)}"
    return Finding(text, HOLDS if detected.all() else FAILS)


def _unbiased(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, methods)
    detected = cells["z"] > _critical(len(cells))
    clearest = cells.loc[cells["z"].idxmax()]
    text = f"bias detected in {detected.sum()} of {len(cells)} differences; the clearest is {_bias(clearest)}"
    return Finding(text, FAILS if detected.any() else HOLDS)


def _ranking(scenarios: Sequence[str], runs: Runs) -> Finding:
    """The better of the two, by its RMSE ratio over the three differences, against the best of its rivals."""
    verdicts = []
    tables = []
    for scenario in scenarios:
        rivals = _rivals(runs, scenario)
        z = (rivals["rmse_ratio"] - 1) / rivals["rmse_ratio_mcse"]
        is_beaten = (z < -_critical(len(rivals) * len(scenarios))).any()
        verdicts.append(_verdict(holds=(z > _critical(1)).all(), fails=is_beaten))
        tables.append(rivals.assign(scenario=scenario))
    every_rival = pd.concat(tables, ignore_index=True)
    best = every_rival.loc[every_rival["rmse_ratio"].idxmin()]
    ratio = with_error(best["rmse_ratio"], best["rmse_ratio_mcse"])
    text = (
        f"beaten in {verdicts.count(FAILS)} of {len(verdicts)} scenarios; the best rival is "
        f"{best['method']}, with {ratio} times the RMSE of {best['versus']} in {best['scenario']}"
    )
    return Finding(text, _verdict(holds=UNCLEAR not in verdicts, fails=FAILS in verdicts))


def _rivals(runs: Runs, scenario: str) -> pd.DataFrame:
    """Each other estimator's mean comparison with the better of CIPWR and CAIPW-ZS."""
    shipped = built_in(scenario)["methods"]
    cipwr, caipw = BEST if BEST[0] in shipped else ("CIPWR(c,m)", "CAIPW-ZS(c,m)")
    better = caipw if _paired(runs, scenario, cipwr, caipw).mean["rmse_ratio"] > 1 else cipwr
    rivals = [label for label, method in shipped.items() if method["estimator"] not in ("cipwr", "caipw_zs")]
    return pd.DataFrame([_paired(runs, scenario, rival, better).mean for rival in rivals])


def _growth(method: str, scenarios: Sequence[str], runs: Runs) -> Finding:
    if len(scenarios) < 3:
        raise _Absent("three levels of censoring")
    means = pd.DataFrame([_paired(runs, scenario, method, "CIPW").mean for scenario in scenarios])
    gains = 100 * (1 - means["rmse_ratio"].to_numpy())
    errors = 100 * means["rmse_ratio_mcse"].to_numpy()
    text = f"mean gain at 20%, 30% and 40% censoring: {_listed(gains, errors, 1, '%')}"
    return Finding(text, _above_zero(gains[2] - gains[0], np.hypot(errors[0], errors[2])))


def _km_weights(scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs = _paired(runs, scenarios[0], "CIPWR-KM(c,c)", "CIPWR(c,c)").pairs
    gap = (pairs["rmse_ratio"] - 1).abs()
    margin = _critical(3) * pairs["rmse_ratio_mcse"]
    verdict = _verdict(holds=(gap + margin <= SIMILAR).all(), fails=(gap - margin > SIMILAR).any())
    return Finding(f"KM over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}", verdict)


def _observed_weights(scenarios: Sequence[str], runs: Runs) -> Finding:
    pairs, mean = _paired(runs, scenarios[0], "CIPWR-ObsC(c,c)", "CIPWR(c,c)")
    text = f"observed C over Cox: {_listed(pairs['rmse_ratio'], pairs['rmse_ratio_mcse'], 3)}"
    return Finding(text, _above_zero(mean["rmse_ratio"] - 1, mean["rmse_ratio_mcse"]))


def _covers(methods: Sequence[str], scenarios: Sequence[str], runs: Runs) -> Finding:
    cells = _cells(runs, scenarios, methods)
    if cells["with_se"].min() < LEAST_REPLICATES:
        raise _Absent("bootstrap SEs")
    coverage = cells["coverage"]
    ends = cells.loc[[coverage.idxmin(), coverage.idxmax()]]
    span = _listed(100 * ends["coverage"], 100 * ends["coverage_mcse"], 1, "%").replace(", ", " to ")
    outside_by = (coverage - coverage.clip(*NOMINAL)).abs()
    margin = _critical(len(cells)) * np.sqrt(0.95 * 0.05 / cells["with_se"])
    text = f"{span}; {(outside_by > 0).sum()} of {len(cells)} outside 93–97%"
    return Finding(text, _verdict(holds=not outside_by.any(), fails=(outside_by > margin).any()))
