"""Performance measures and their Monte Carlo standard errors. docs/methods.md has the formulas."""

import json
from collections import Counter
from collections.abc import Callable
from itertools import permutations, product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats
from simstudy.manifest import Manifest

Z = NormalDist().inv_cdf(0.975)  # for Monte Carlo intervals
ALL_PAIRS = "mean over pairs"
NO_RATIO = "a risk is 0 or less, so it has no log ratio"
NAN = float("nan")
ZERO = 1e-10  # a truth this small is 0 but for rounding
KEYS = ["method", "horizon", "estimand"]  # what a row of the summary is of

# The columns of the replicates that hold problems: what each is called, and how to read its text.
_PROBLEMS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "failure": ("failed replicate", lambda text: [text]),
    "warnings": ("warning", str.splitlines),
    "resample_failures": ("failed resample", json.loads),
    "resample_warnings": ("warning in a resample", json.loads),
}


class Measured(NamedTuple):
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
    """One row for each method, horizon and estimand, from rows in the order of `read_chunks`."""
    replicates = replicates.assign(warned=replicates["warnings"].notna())
    columns = [_by_cell(replicates[name], manifest) for name in _Results._fields]
    errors = _errors(replicates, manifest)
    rows = []
    cell: Any
    for k, cell in enumerate(manifest.cells.itertuples()):
        results = _Results(*(column[k] for column in columns))
        done = len(results.estimate)
        with_estimate = int(np.isfinite(results.estimate).sum())
        method_errors = errors[cell.method, cell.horizon, cell.estimand]
        reference_errors = errors.get((manifest.reference, cell.horizon, cell.estimand))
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
                **_accuracy(_finite(method_errors)),
                **_against_reference(method_errors, reference_errors),
                "with_se": len(_finite(results.se)),
                **_mean(_finite(results.se)).named("mean_se"),
                **_coverage(results, cell.truth).named("coverage"),
                "failed_resamples": int(results.failed_resamples.sum()),
                "warned": int(results.warned.sum()),
                **_mean(results.censored).named("censored"),
                **_further(results, cell.truth, tested=cell.kind != "risk"),
                "horizon": cell.horizon,
                "population": cell.population,
                "level": manifest.level,
            }
        )
    return pd.DataFrame(rows)


def compare(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The paired RMSE and variance ratios of every two methods, for each difference and for their mean."""
    errors = _errors(replicates, manifest)
    selections = {name: [name] for name in manifest.names("difference")}
    selections[ALL_PAIRS] = manifest.differences
    pairs = permutations(manifest.labels, 2)
    rows = []
    for (method, versus), horizon, estimand in product(pairs, manifest.horizons, selections):
        names = selections[estimand]
        if (method, horizon, names[0]) not in errors or (versus, horizon, names[0]) not in errors:
            continue
        x = np.array([errors[method, horizon, name] for name in names]).T
        y = np.array([errors[versus, horizon, name] for name in names]).T
        paired = int(np.isfinite(x + y)[:, 0].sum())
        rmse_ratio = paired_ratio(x, y, centred=False)
        variance_ratio = paired_ratio(x, y, centred=True)
        rows.append((method, versus, estimand, paired, *rmse_ratio, *variance_ratio, horizon))
    measures = "rmse_ratio", "rmse_ratio_mcse", "variance_ratio", "variance_ratio_mcse"
    return _table(rows, ["method", "versus", "estimand", "paired", *measures], manifest)


def count_problems(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """How often each method met each failure and each caveat."""
    fits = replicates[replicates["estimand"] == manifest.names()[0]]
    rows = []
    for (method, horizon), method_fits in fits.groupby(["method", "horizon"], sort=False):
        for column, (kind, parse) in _PROBLEMS.items():
            counts: Counter[str] = Counter()
            for text in method_fits[column].dropna():
                counts.update(parse(text))
            rows += [(method, kind, reason, count, horizon) for reason, count in counts.most_common()]
    rows += _counted(replicates[replicates["failure"] == NO_RATIO], "failed ratio", NO_RATIO)
    return _table(rows, ["method", "kind", "reason", "count"], manifest)


def _counted(affected: pd.DataFrame, kind: str, reason: str) -> list[tuple[Any, ...]]:
    """Rows of the table of problems. A fit counts once, however many of its estimands are affected."""
    counts = affected.groupby(["method", "horizon"], sort=False)["replicate"].nunique()
    return [(method, kind, reason, count, horizon) for (method, horizon), count in counts.items()]


def _table(rows: list[Any], columns: list[str], manifest: Manifest) -> pd.DataFrame:
    """Each row ends with its horizon, which is shown if there are several."""
    table = pd.DataFrame(rows, columns=[*columns, "horizon"])
    return table if len(manifest.horizons) > 1 else table[columns]


def _by_cell(column: pd.Series, manifest: Manifest) -> Floats:
    """A row for each of the manifest's cells, and a column for each replicate."""
    return column.to_numpy(dtype=float).reshape(-1, len(manifest.cells)).T


def _errors(replicates: pd.DataFrame, manifest: Manifest) -> dict[tuple[Any, ...], Floats]:
    """Each replicate's estimate minus the truth, by method, horizon and estimand."""
    errors = _by_cell(replicates["estimate"], manifest) - manifest.cells[["truth"]].to_numpy()
    keys = manifest.cells[KEYS].itertuples(index=False, name=None)
    return dict(zip(keys, errors, strict=True))


def _finite(x: Floats) -> Floats:
    return x[np.isfinite(x)]


def _sd(x: Floats) -> float:
    return float(x.std(ddof=1)) if len(x) > 1 else NAN


def _mean(x: Floats) -> Measured:
    if not len(x):
        return Measured()
    return Measured(float(x.mean()), _sd(x) / len(x) ** 0.5)


def _share(holds: Bools) -> Measured:
    if not len(holds):
        return Measured()
    p = float(holds.mean())
    return Measured(p, (p * (1 - p) / len(holds)) ** 0.5)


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


def _against_reference(errors: Floats, reference_errors: Floats | None) -> dict[str, float]:
    if reference_errors is None:
        return {**Measured().named("rmse_ratio"), "paired": 0}
    ratio = paired_ratio(errors[:, None], reference_errors[:, None], centred=False)
    return {**ratio.named("rmse_ratio"), "paired": int(np.isfinite(errors + reference_errors).sum())}


def _limits(results: _Results) -> tuple[Floats, Floats]:
    """The lower and upper limits of the replicates that have an interval."""
    has_interval = ~np.isnan(results.lower)
    return results.lower[has_interval], results.upper[has_interval]


def _coverage(results: _Results, value: float) -> Measured:
    if np.isnan(value):
        return Measured()
    lower, upper = _limits(results)
    return _share((lower <= value) & (value <= upper))


def _further(results: _Results, truth: float, tested: bool) -> dict[str, float]:
    """By the definitions of Morris, White and Crowther (Statistics in Medicine 2019)."""
    estimates = _finite(results.estimate)
    lower, upper = _limits(results)
    power = _share((lower > 0) | (upper < 0)) if tested else Measured()
    relative_bias = _mean((estimates - truth) / truth) if abs(truth) > ZERO else Measured()
    q1, median, q3 = np.quantile(estimates, [0.25, 0.5, 0.75]) if len(estimates) else (NAN, NAN, NAN)
    return {
        **power.named("power"),
        **relative_bias.named("relative_bias"),
        **_model_se(estimates, _finite(results.se)),
        **_coverage(results, _mean(estimates).value).named("coverage_bias_eliminated"),
        **_mean(upper - lower).named("ci_width"),
        "median_bias": median - truth,
        "iqr": q3 - q1,
    }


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


def paired_ratio(x: Floats, y: Floats, centred: bool) -> Measured:
    """The ratio of two methods' RMSEs, or of their variances if `centred`, where both have an estimate.

    `x` and `y` hold errors, with a row for each replicate and a column for each estimand. The ratio is
    averaged over the columns, and its SE is the delta method's.
    """
    both = np.isfinite(x + y).all(axis=1)
    if not both.any():
        return Measured()
    x_squares = _squares(x[both], centred)
    y_squares = _squares(y[both], centred)
    top = x_squares.mean(axis=0)
    bottom = y_squares.mean(axis=0)
    if not (top.all() and bottom.all()):
        return Measured()
    exponent = 1.0 if centred else 0.5
    ratios = (top / bottom) ** exponent
    influence = exponent * ratios * (x_squares / top - y_squares / bottom)
    return Measured(float(ratios.mean()), _mean(influence.mean(axis=1)).mcse)


def _squares(errors: Floats, centred: bool) -> Floats:
    return (errors - errors.mean(axis=0)) ** 2 if centred else errors**2
