"""The paired benchmark: each cohort is analysed with an option, and again in the plainest way that is right.

The benchmark has the true formula, no missing value and the whole cohort. A gap is the difference between the
two estimates, in the benchmark's SEs.
"""

import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit
from scipy.stats import binom

from estimators import DataError, Estimates, EstimationWarning, estimate
from validation.real_shapes import MONTH, SHAPES, YEAR, Cohort, Shape
from validation.scoring import cause

LARGEST_MEAN_GAP = 0.5  # in the benchmark's SEs
LARGEST_WIDTH_RATIO = 1.5
REQUIRED_COVERAGE = 0.93
FEWEST_COHORTS = 5
MOST_COHORTS = 40
COLUMNS = [
    *("shape", "option", "cohort", "estimand"),
    *("gap", "width ratio", "covered", "benchmark covered", "warnings", "refusal"),
]
COMMON = {
    "time": "time",
    "event": "event",
    "treatment": "arm",
    "horizon": YEAR,
    "n_jobs": 1,
    "progress": False,
}
IMPUTE = {"missing": "impute", "imputations": 5}


def unchanged(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    return data


def with_missing_values(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    """About 35% of the rows lack the shape's incomplete columns, depending on the arm and the outcome."""
    had_event = data["event"] * (data["time"] <= YEAR)
    missing = rng.random(len(data)) < expit(-0.9 + 0.4 * data["arm"] + 0.4 * had_event)
    return data.assign(**{name: data[name].mask(missing) for name in shape.incomplete})


def with_missing_sex_too(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    return with_missing_values(data, shape, rng).assign(sex=data["sex"].mask(rng.random(len(data)) < 0.05))


def with_several_patterns(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    """The last incomplete column is also missing alone, and sex is missing about as often in other rows."""
    data = with_missing_values(data, shape, rng)
    shares = {shape.incomplete[-1]: 0.1, "sex": 0.38}
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < p) for name, p in shares.items()})


def case_cohort_sample(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    """Every case, and about 1000 of the others."""
    return _cases_and_sample(data, 1000 / len(data), rng)


def stratified_case_cohort_sample(data: pd.DataFrame, shape: Shape, rng: Generator) -> pd.DataFrame:
    """Every case, a fifth of the others with a high x, and a fiftieth of the rest."""
    return _cases_and_sample(data, np.where(data["x"] > 1, 0.2, 0.02), rng)


def _cases_and_sample(data: pd.DataFrame, chance_of_others: Any, rng: Generator) -> pd.DataFrame:
    is_case = (data["event"] == 1) & (data["time"] <= YEAR)
    chance = np.where(is_case, 1, chance_of_others)
    return data.assign(sampling_weight=1 / chance)[rng.random(len(data)) < chance]


class Option(NamedTuple):
    """The analysis gets the `observed` data and `arguments`. Both it and its benchmark get `shared`."""

    observed: Callable[[pd.DataFrame, Shape, Generator], pd.DataFrame]
    arguments: dict[str, Any]
    shared: dict[str, Any]
    shapes: tuple[str, ...]


COMMON_EVENTS = tuple(name for name in SHAPES if name != "rare events")
LEARN = {"learners": "default"}
WEIGH = {"weights": "sampling_weight"}
OPTIONS = {
    "learners": Option(unchanged, LEARN, {}, COMMON_EVENTS),
    "imputation": Option(with_missing_values, IMPUTE, {}, tuple(SHAPES)),
    "imputation, two horizons": Option(
        with_missing_values, IMPUTE, {"horizon": [MONTH, YEAR]}, COMMON_EVENTS
    ),
    "imputation, several patterns": Option(with_several_patterns, IMPUTE, {}, COMMON_EVENTS),
    "imputation, subgroups": Option(with_missing_sex_too, IMPUTE, {"by": "sex"}, COMMON_EVENTS),
    "imputation, curves": Option(
        with_missing_values,
        IMPUTE,
        {"method": "aipw", "curves": True, "se": "analytic"},
        ("early and late effects",),
    ),
    "imputation, learners": Option(
        with_missing_values,
        IMPUTE | LEARN | {"imputations": 2},
        {},
        ("interaction", "U-shaped risk", "BMI and weight", "twenty covariates"),
    ),
    "case-cohort": Option(case_cohort_sample, WEIGH, {}, ("rare events",)),
    "stratified case-cohort": Option(stratified_case_cohort_sample, WEIGH, {}, ("rare events",)),
}
CELLS = [(shape, name) for name, option in OPTIONS.items() for shape in option.shapes]


def compare(shape_name: str, option_name: str, seed: int, number: int) -> pd.DataFrame:
    """One cohort, with a row for each risk difference. If an analysis is refused, one row says why."""
    shape = SHAPES[shape_name]
    option = OPTIONS[option_name]
    rng = np.random.default_rng([seed, zlib.crc32(f"{shape_name} {option_name}".encode()), number])
    cohort = shape.draw(rng)
    plain: dict[str, Any] = COMMON | shape.arguments | option.shared | {"covariates": shape.formula}
    tested = plain | option.arguments
    if "learners" in tested:
        tested["covariates"] = cohort.covariates
    labels = {"shape": shape_name, "option": option_name, "cohort": number}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimationWarning)
            benchmark = estimate(cohort.data, **plain)
            fit = estimate(option.observed(cohort.data, shape, rng), **tested)
    except DataError as error:
        return pd.DataFrame([labels | {"refusal": str(error)}])
    found, expected = _differences(fit, cohort).align(_differences(benchmark, cohort), join="inner", axis=0)
    scores = {
        "gap": (found["estimate"] - expected["estimate"]) / expected["se"],
        "width ratio": (found["upper"] - found["lower"]) / (expected["upper"] - expected["lower"]),
        "covered": _covered(found),
        "benchmark covered": _covered(expected),
        "warnings": ", ".join(sorted(_causes(fit) - _causes(benchmark))),
    }
    return pd.DataFrame(labels | scores).reset_index(names="estimand")


def _covered(differences: pd.DataFrame) -> pd.Series:
    return differences["truth"].between(differences["lower"], differences["upper"]).astype(float)


def _differences(fit: Estimates, cohort: Cohort) -> pd.DataFrame:
    """At each horizon, in each subgroup, and a month along any curve. The truth is that of these subjects."""
    rows = {}
    for _, row in fit.differences.iterrows():
        rows[f"day {row['horizon']:g}"] = {**row, "truth": cohort.true_differences(row["horizon"]).mean()}
    for sex, subgroup in (fit.subgroups or {}).items():
        truth = cohort.true_differences(YEAR)[cohort.data["sex"] == sex].mean()
        rows[f"sex {sex:g}"] = {**subgroup.differences.iloc[0], "truth": truth}
    if fit.curve_differences is not None:
        row = fit.curve_differences[fit.curve_differences["time"] <= MONTH].iloc[-1]
        rows[f"curve at day {MONTH}"] = {**row, "truth": cohort.true_differences(MONTH).mean()}
    return pd.DataFrame.from_dict(rows, orient="index")


def _causes(fit: Estimates) -> set[str]:
    """What the warnings are about, in the cohort and in any subgroup.

    The advice to make more imputations excuses no gap, and is left out.
    """
    texts = [text for part in (fit, *(fit.subgroups or {}).values()) for text in part.warnings]
    return {cause(text) for text in texts if "Use imputations=" not in text} - {"in_subgroup"}


def run_cell(shape: str, option: str, seed: int, most: int = MOST_COHORTS) -> pd.DataFrame:
    """Draw cohorts until it is clear on which side of the limit the mean gaps lie, or there are `most`."""
    cohorts = []
    for number in range(most):
        cohorts.append(compare(shape, option, seed, number))
        pairs = pd.concat(cohorts, ignore_index=True)
        if len(cohorts) >= FEWEST_COHORTS and "gap" in pairs and _is_clear(pairs):
            break
    return pairs.reindex(columns=COLUMNS)


def _is_clear(pairs: pd.DataFrame) -> bool:
    gaps = pairs.groupby("estimand")["gap"]
    margin = (LARGEST_MEAN_GAP - gaps.mean().abs()) / gaps.sem()
    return bool((margin > 2.5).all() or (margin < -4).any())


def summarise(pairs: pd.DataFrame) -> pd.DataFrame:
    """A row for each shape, option and risk difference."""
    by_estimand = pairs.groupby(["shape", "option", "estimand"], sort=False)
    summary = by_estimand.agg(
        **{
            "cohorts": ("gap", "count"),
            "mean gap": ("gap", "mean"),
            "Monte Carlo SE": ("gap", "sem"),
            "median width ratio": ("width ratio", "median"),
        }
    )
    return summary.reset_index()


def coverage(pairs: pd.DataFrame) -> pd.DataFrame:
    """A row for each shape and each option. A cohort counts once, with the share of its intervals."""
    by_cohort = pairs.groupby(["shape", "option", "cohort"], sort=False)
    cohorts = by_cohort[["covered", "benchmark covered"]].mean()
    columns = {
        "cohorts": ("covered", "count"),
        "coverage": ("covered", "mean"),
        "benchmark's coverage": ("benchmark covered", "mean"),
    }
    levels = [cohorts.groupby(factor, sort=False).agg(**columns) for factor in ("shape", "option")]
    return pd.concat(levels).reset_index(names="level")


def largest_without_warning(pairs: pd.DataFrame, column: str, count: int = 20) -> pd.DataFrame:
    """Of the analyses that had no warning beyond their benchmark's. `column` is gap or width ratio."""
    silent = pairs[pairs["warnings"] == ""].drop(columns=["warnings", "refusal"])
    return silent.sort_values(column, key=np.abs, ascending=False).head(count)


def failures(pairs: pd.DataFrame) -> list[str]:
    """A sentence for each criterion that is not met."""
    found = []
    for (shape, option), rows in pairs.groupby(["shape", "option"], sort=False):
        if rows["refusal"].count() > rows["cohort"].nunique() / 2:
            found.append(f"{shape}; {option}: most cohorts are refused. {rows['refusal'].dropna().iloc[0]}")
    for shape, option, estimand, _, gap, error, ratio in summarise(pairs).itertuples(index=False):
        where = f"{shape}; {option}; {estimand}"
        if not abs(gap) <= LARGEST_MEAN_GAP:
            found.append(f"{where}: the mean gap is {gap:.2f} SEs (Monte Carlo SE {error:.2f}).")
        if not 1 / LARGEST_WIDTH_RATIO <= ratio <= LARGEST_WIDTH_RATIO:
            found.append(f"{where}: the intervals are {ratio:.2f} times as wide as the benchmark's.")
    levels = coverage(pairs)
    for level, cohorts, share, _ in levels.itertuples(index=False):
        # A level has too few cohorts here to be held to 93% without an allowance for chance.
        if binom.cdf(np.ceil(cohorts * share), cohorts, REQUIRED_COVERAGE) < 0.05 / len(levels):
            found.append(f"{level}: the intervals cover {share:.0%} in {cohorts} cohorts.")
    return found
