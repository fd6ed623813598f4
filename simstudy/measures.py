"""Performance measures and their Monte Carlo standard errors. docs/methods.md has the formulas."""

import json
from collections import Counter
from collections.abc import Callable
from itertools import permutations, product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from simstudy.manifest import RISKS, Manifest

Z = NormalDist().inv_cdf(0.975)  # for Monte Carlo intervals
ALL_PAIRS = "mean over pairs"
NO_RATIO = "a risk is 0 or less, so it has no log ratio"
NO_VALUE = "the estimator gave no value for this estimand"
NO_INTERVAL = "the estimate counts for bias and RMSE, but not for coverage, power or width"
INFINITE_LIMIT = "the interval counts for coverage and power, and makes the mean width infinite"
NAN = float("nan")
ZERO = 1e-10  # a truth this small is 0 but for rounding
NULL_WITHIN = 3  # a simulated truth within this many Monte Carlo SEs of 0 cannot be told from 0
UNPAIRED = {"rmse_ratio": NAN, "rmse_ratio_mcse": NAN, "paired": 0}
KEYS = ["method", "horizon", "estimand"]  # what a row of the summary is of

# The columns of the replicates that hold problems: what each is called, and how to read its text.
_PROBLEMS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "failure": ("failed replicate", lambda text: [text]),
    "warnings": ("warning", str.splitlines),
    "resample_failures": ("failed resample", json.loads),
    "resample_warnings": ("warning in a resample", json.loads),
}


class WithMcse(NamedTuple):
    """A measure and its Monte Carlo SE."""

    value: float = NAN
    mcse: float = NAN

    def named(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_mcse": self.mcse}


class _Results(NamedTuple):
    """One method's results for one horizon and estimand, with an entry for each replicate."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    censored: Floats
    failed_resamples: Floats
    warned: Floats


def summarise(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """One row for each method, horizon and estimand, over the replicates that have a row for it."""
    replicates = replicates.assign(warned=replicates["warnings"].notna())
    places = _places(replicates, manifest)
    columns = [replicates[name].to_numpy(dtype=float) for name in _Results._fields]
    errors = _errors(replicates, manifest, places)
    has_others = bool(manifest.names("other"))
    rows = []
    cell: Any
    for cell, cell_places in zip(manifest.cells.itertuples(), places, strict=True):
        present = cell_places[cell_places >= 0]
        results = _Results(*(column[present] for column in columns))
        done = len(present)
        with_estimate = int(np.isfinite(results.estimate).sum())
        method_errors = errors[cell.method, cell.horizon, cell.estimand]
        has_truth = not np.isnan(cell.truth)
        accuracy = _accuracy(_finite(method_errors)) if has_truth else _spread(_finite(results.estimate))
        reference = manifest.reference, cell.horizon, cell.estimand
        ratio = UNPAIRED
        if (
            manifest.reference
            and reference in errors
            and comparable(manifest, cell.method, manifest.reference)
        ):
            ratio = against_reference(method_errors, errors[reference])
        rows.append(
            {
                "scenario": manifest.scenario,
                "n": manifest.n,
                "method": cell.method,
                "estimand": cell.estimand,
                "truth": cell.truth,
                "truth_mcse": cell.truth_mcse,
                "requested": manifest.requested,
                "partial": done < manifest.requested,
                "replicates": with_estimate,
                "failed": done - with_estimate,
                **accuracy,
                **ratio,
                "with_se": len(_finite(results.se)),
                **_mean(_finite(results.se)).named("mean_se"),
                **_coverage(results, cell.truth).named("coverage"),
                "failed_resamples": int(results.failed_resamples.sum()),
                "warned": int(results.warned.sum()),
                **_mean(results.censored).named("censored"),
                **_further(results, cell.truth, cell.truth_mcse, tested=_is_tested(cell.kind, has_truth)),
                "horizon": cell.horizon,
                "population": cell.population,
                "level": manifest.level,
            }
        )
        if has_others:
            rows[-1] |= _mean(_finite(results.estimate)).named("mean")
    return pd.DataFrame(rows)


def is_null(truth: Any, truth_mcse: Any) -> Any:
    """Whether a true value is 0, as far as its Monte Carlo SE can tell. It takes numbers or columns.

    Rejections of a null truth are type I errors, and it has no relative bias. A missing truth is not null.
    """
    return np.abs(truth) <= np.fmax(ZERO, NULL_WITHIN * truth_mcse)


def _is_tested(kind: str, has_truth: bool) -> bool:
    """Whether it is of interest that an interval excludes 0."""
    return has_truth if kind == "other" else kind != "risk"


def compare(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The paired RMSE and variance ratios of every two methods of one population.

    They are given for each estimand that the figures show, and for the mean over the risk differences.
    """
    errors = _errors(replicates, manifest, _places(replicates, manifest))
    selections = [(name, [name]) for names in manifest.topics.values() for name in names]
    if RISKS in manifest.topics:
        selections.append((ALL_PAIRS, manifest.topics[RISKS]))
    pairs = [pair for pair in permutations(manifest.labels, 2) if comparable(manifest, *pair)]
    rows = []
    with_truth = set(manifest.cells.dropna(subset="truth")[KEYS].itertuples(index=False, name=None))
    for (method, versus), horizon, (estimand, names) in product(pairs, manifest.horizons, selections):
        if not with_truth.issuperset(product([method, versus], [horizon], names)):
            continue
        x = np.array([errors[method, horizon, name] for name in names]).T
        y = np.array([errors[versus, horizon, name] for name in names]).T
        paired = int(np.isfinite(x + y).all(axis=1).sum())
        rmse_ratio = paired_ratio(x, y, centred=False)
        variance_ratio = paired_ratio(x, y, centred=True)
        rows.append((method, versus, estimand, paired, *rmse_ratio, *variance_ratio, horizon))
    measures = "rmse_ratio", "rmse_ratio_mcse", "variance_ratio", "variance_ratio_mcse"
    return _table(rows, ["method", "versus", "estimand", "paired", *measures], manifest)


def failed_fits(summary: pd.DataFrame) -> pd.DataFrame:
    """Each method and horizon that `failed` in some replicates, for every one of its estimands."""
    fewest = summary.groupby(["method", "horizon"], sort=False, as_index=False)["failed"].min()
    return fewest[fewest["failed"] > 0]


def in_common(replicates: pd.DataFrame) -> pd.DataFrame:
    """For each horizon and estimand, the replicates with an estimate from every method that ever has one."""
    rows = replicates[replicates["estimate"].notna()]
    methods = rows.groupby(["horizon", "estimand"])["method"].transform("nunique")
    estimates = rows.groupby(["horizon", "estimand", "replicate"])["method"].transform("size")
    return rows[estimates == methods]


def comparable(manifest: Manifest, first: str, second: str) -> bool:
    """Whether two methods describe one population. Errors about different truths are not compared."""
    return manifest.target(first, 0.0) == manifest.target(second, 0.0)


def count_problems(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """How often each method met each failure and each caveat."""
    fits = replicates.drop_duplicates(["replicate", "method", "horizon"])
    fits = fits.assign(failure=fits["failure"].mask(fits["failure"].isin([NO_RATIO, NO_VALUE])))
    rows = []
    for (method, horizon), method_fits in fits.groupby(["method", "horizon"], sort=False):
        for column, (kind, parse) in _PROBLEMS.items():
            counts: Counter[str] = Counter()
            for text in method_fits[column].dropna():
                counts.update(parse(text))
            rows += [(method, kind, reason, count, horizon) for reason, count in counts.most_common()]
    rows += _counted(replicates[replicates["failure"] == NO_RATIO], "failed ratio", NO_RATIO)
    for name, lacking in replicates[replicates["failure"] == NO_VALUE].groupby("estimand", sort=False):
        rows += _counted(lacking, "missing estimate", f"it gave no value for {name}")
    rows += _odd_limits(replicates)
    return _table(rows, ["method", "kind", "reason", "count"], manifest)


def _odd_limits(replicates: pd.DataFrame) -> list[tuple[Any, ...]]:
    """Where an estimator returns its limits, the estimates that lack an interval or have an endless one."""
    gave_limits = replicates["own_lower"].notna() | replicates["own_upper"].notna()
    if not gave_limits.any():
        return []
    ever_gave_limits = gave_limits.groupby([replicates[key] for key in KEYS]).transform("any")
    rows = replicates[ever_gave_limits & replicates["estimate"].notna()]
    limits = rows[["lower", "upper"]]
    return [
        *_counted(rows[limits.isna().any(axis=1)], "missing interval", NO_INTERVAL),
        *_counted(rows[np.isinf(limits).any(axis=1)], "infinite limit", INFINITE_LIMIT),
    ]


def _counted(affected: pd.DataFrame, kind: str, reason: str) -> list[tuple[Any, ...]]:
    """Rows of the table of problems. A fit counts once, however many of its estimands are affected."""
    counts = affected.groupby(["method", "horizon"], sort=False)["replicate"].nunique()
    return [(method, kind, reason, count, horizon) for (method, horizon), count in counts.items()]


def _table(rows: list[Any], columns: list[str], manifest: Manifest) -> pd.DataFrame:
    """Each row ends with its horizon, which is shown if there are several."""
    table = pd.DataFrame(rows, columns=[*columns, "horizon"])
    return table if len(manifest.horizons) > 1 else table[columns]


def _places(replicates: pd.DataFrame, manifest: Manifest) -> np.ndarray:
    """For each of the manifest's cells and each replicate, which row of the table has its result, or −1."""
    cells = pd.MultiIndex.from_frame(manifest.cells[KEYS])
    cell = cells.get_indexer(pd.MultiIndex.from_frame(replicates[KEYS]))
    numbers, replicate = np.unique(replicates["replicate"].to_numpy(), return_inverse=True)
    places = np.full((len(cells), len(numbers)), -1)
    places[cell, replicate] = np.arange(len(replicates))
    return places


def _errors(replicates: pd.DataFrame, manifest: Manifest, places: np.ndarray) -> dict[Any, Floats]:
    """Each replicate's estimate minus the truth, by method, horizon and estimand. It is NaN without one."""
    estimates = np.where(places >= 0, replicates["estimate"].to_numpy(dtype=float)[places], NAN)
    errors = estimates - manifest.cells[["truth"]].to_numpy()
    keys = manifest.cells[KEYS].itertuples(index=False, name=None)
    return dict(zip(keys, errors, strict=True))


def _finite(x: Floats) -> Floats:
    return x[np.isfinite(x)]


def _sd(x: Floats) -> float:
    return float(x.std(ddof=1)) if len(x) > 1 else NAN


def _mean(x: Floats) -> WithMcse:
    if not len(x):
        return WithMcse()
    return WithMcse(float(x.mean()), _sd(x) / len(x) ** 0.5)


def _share(holds: Bools) -> WithMcse:
    if not len(holds):
        return WithMcse()
    p = float(holds.mean())
    return WithMcse(p, (p * (1 - p) / len(holds)) ** 0.5)


def _accuracy(errors: Floats) -> dict[str, float]:
    sd = _sd(errors)
    mse = _mean(errors**2)
    rmse = mse.value**0.5
    return {
        **_mean(errors).named("bias"),
        "emp_sd": sd,
        "emp_sd_mcse": sd / (2 * (len(errors) - 1)) ** 0.5 if len(errors) > 1 else NAN,
        "rmse": rmse,
        "rmse_mcse": mse.mcse / (2 * rmse) if rmse > 0 else NAN,
    }


def _spread(estimates: Floats) -> dict[str, float]:
    """What is left of `_accuracy` without a truth."""
    return _accuracy(estimates) | WithMcse().named("bias") | WithMcse().named("rmse")


def against_reference(errors: Floats, reference_errors: Floats) -> dict[str, float]:
    """The summary's columns for two methods' errors on the same data sets."""
    ratio = paired_ratio(errors[:, None], reference_errors[:, None], centred=False)
    return {**ratio.named("rmse_ratio"), "paired": int(np.isfinite(errors + reference_errors).sum())}


def _limits(results: _Results) -> tuple[Floats, Floats]:
    """The lower and upper limits of the replicates that have an interval. A limit may be infinite."""
    has_interval = ~np.isnan(results.lower) & ~np.isnan(results.upper)
    return results.lower[has_interval], results.upper[has_interval]


def _coverage(results: _Results, value: float) -> WithMcse:
    if np.isnan(value):
        return WithMcse()
    lower, upper = _limits(results)
    return _share((lower <= value) & (value <= upper))


def _further(results: _Results, truth: float, truth_mcse: float, tested: bool) -> dict[str, float]:
    """By the definitions of Morris, White and Crowther (Statistics in Medicine 2019)."""
    estimates = _finite(results.estimate)
    lower, upper = _limits(results)
    power = _share((lower > 0) | (upper < 0)) if tested else WithMcse()
    relative_bias = WithMcse() if is_null(truth, truth_mcse) else _mean((estimates - truth) / truth)
    q1, median, q3 = np.quantile(estimates, [0.25, 0.5, 0.75]) if len(estimates) else (NAN, NAN, NAN)
    return {
        **power.named("power"),
        **relative_bias.named("relative_bias"),
        **_model_se(estimates, _finite(results.se)),
        **_coverage(results, _mean(estimates).value).named("coverage_bias_eliminated"),
        **_width(lower, upper).named("ci_width"),
        "median_bias": median - truth,
        "iqr": q3 - q1,
    }


def _width(lower: Floats, upper: Floats) -> WithMcse:
    if np.isinf(lower).any() or np.isinf(upper).any():
        return WithMcse(float("inf"))
    return _mean(upper - lower)


def _model_se(estimates: Floats, ses: Floats) -> dict[str, float]:
    """The root mean square of the SEs, and by how many percent it exceeds the estimates' SD."""
    variance = _mean(ses**2)
    model_se = variance.value**0.5
    relative_mcse = variance.mcse / (2 * variance.value) if variance.value > 0 else NAN
    sd = _sd(estimates)
    ratio = model_se / sd if sd > 0 else NAN
    relative_variance_of_sd = 1 / (2 * max(len(estimates) - 1, 1))
    return {
        "model_se": model_se,
        "model_se_mcse": model_se * relative_mcse,
        "se_error": 100 * (ratio - 1),
        "se_error_mcse": 100 * ratio * (relative_mcse**2 + relative_variance_of_sd) ** 0.5,
    }


def paired_ratio(x: Floats, y: Floats, centred: bool) -> WithMcse:
    """The ratio of two methods' RMSEs, or of their variances if `centred`, where both have an estimate.

    `x` and `y` hold errors, with a row for each replicate and a column for each estimand. The ratio is
    averaged over the columns, and its SE is the delta method's.
    """
    both = np.isfinite(x + y).all(axis=1)
    if not both.any():
        return WithMcse()
    x_squares = _squares(x[both], centred)
    y_squares = _squares(y[both], centred)
    top = x_squares.mean(axis=0)
    bottom = y_squares.mean(axis=0)
    if not (top.all() and bottom.all()):
        return WithMcse()
    exponent = 1.0 if centred else 0.5
    ratios = (top / bottom) ** exponent
    influence = exponent * ratios * (x_squares / top - y_squares / bottom)
    return WithMcse(float(ratios.mean()), _mean(influence.mean(axis=1)).mcse)


def _squares(errors: Floats, centred: bool) -> Floats:
    return (errors - errors.mean(axis=0)) ** 2 if centred else errors**2
