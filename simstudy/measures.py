"""Performance measures and their Monte Carlo standard errors. docs/methods.md has the formulas."""

import json
from collections import Counter
from itertools import permutations, product
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from simstudy.manifest import Manifest

Z = NormalDist().inv_cdf(0.975)  # for Monte Carlo intervals
ALL_PAIRS = "mean over pairs"
NO_RATIO = "a risk is 0 or less, so it has no log ratio"
NAN = float("nan")


def summarise(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """One row for each method, horizon and estimand, from rows in the order of `read_chunks`."""
    names = ("estimate", "se", "lower", "upper", "censored", "failed_resamples")
    estimates, ses, lower, upper, censored, failed_resamples = (
        _by_cell(replicates[n], manifest) for n in names
    )
    errors, warned = (
        estimates - manifest.cells[["truth"]].to_numpy(),
        _by_cell(replicates["warnings"].notna(), manifest),
    )
    places, rows = _places(manifest), []
    for k, cell in enumerate(manifest.cells.itertuples()):
        x, reference = errors[k], places.get((manifest.reference, cell.horizon, cell.estimand))
        y = np.full(len(x), NAN) if reference is None else errors[reference]
        has_estimate = np.isfinite(estimates[k])
        rows.append(
            {
                "scenario": manifest.scenario,
                "n": manifest.n,
                **{name: getattr(cell, name) for name in ("method", "estimand", "truth", "truth_mcse")},
                "requested": manifest.requested,
                "partial": len(x) < manifest.requested,
                "replicates": int(has_estimate.sum()),
                "failed": int((~has_estimate).sum()),
                **_accuracy(x[np.isfinite(x)]),
                **_named(rmse_ratio=_paired_ratio(x[:, None], y[:, None], centred=False)),
                "paired": int(np.isfinite(x + y).sum()),
                **_intervals(ses[k], lower[k], upper[k], cell.truth),
                "failed_resamples": int(failed_resamples[k].sum()),
                "warned": int(warned[k].sum()),
                **_named(censored=_mean(censored[k])),
                **_further(estimates[k], ses[k], lower[k], upper[k], cell.truth, tested=cell.kind != "risk"),
                **{"horizon": cell.horizon, "population": cell.population, "level": manifest.level},
            }
        )
    return pd.DataFrame(rows)


def compare(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The paired RMSE and variance ratios of every two methods, for each difference and for their mean."""
    errors, places = _by_cell(replicates["estimate"] - replicates["truth"], manifest), _places(manifest)
    selections = {name: [name] for name in manifest.names("difference")} | {ALL_PAIRS: manifest.differences}
    rows = []
    for (method, other), horizon, (estimand, names) in product(
        permutations(manifest.labels, 2), manifest.horizons, selections.items()
    ):
        if all((label, horizon, names[0]) in places for label in (method, other)):
            x, y = (errors[[places[label, horizon, name] for name in names]].T for label in (method, other))
            ratios = (*_paired_ratio(x, y, centred=False), *_paired_ratio(x, y, centred=True))
            rows.append((method, other, estimand, int(np.isfinite(x + y)[:, 0].sum()), *ratios, horizon))
    measures = "rmse_ratio", "rmse_ratio_mcse", "variance_ratio", "variance_ratio_mcse"
    return _table(rows, ["method", "versus", "estimand", "paired", *measures], manifest)


def count_problems(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """How often each method met each failure and each caveat."""
    once = replicates[replicates["estimand"] == manifest.names()[0]]
    kinds: dict[str, tuple[str, Any]] = {
        "failure": ("failed replicate", lambda text: [text]),
        "warnings": ("warning", str.splitlines),
        "resample_failures": ("failed resample", json.loads),
        "resample_warnings": ("warning in a resample", json.loads),
    }
    rows, keys = [], ["method", "horizon"]
    for (method, horizon), own in once.groupby(keys, sort=False):
        for column, (kind, parse) in kinds.items():
            counts: Counter[str] = Counter()
            for text in own[column].dropna():
                counts.update(parse(text))
            rows += [(method, kind, reason, count, horizon) for reason, count in counts.most_common()]
    no_ratio = replicates[replicates["failure"] == NO_RATIO].drop_duplicates(["replicate", *keys])
    for (method, horizon), count in no_ratio.groupby(keys, sort=False).size().items():
        rows.append((method, "failed ratio", NO_RATIO, count, horizon))
    return _table(rows, ["method", "kind", "reason", "count"], manifest)


def _table(rows: list[Any], columns: list[str], manifest: Manifest) -> pd.DataFrame:
    """Each row ends with its horizon, which is shown if there are several."""
    table = pd.DataFrame(rows, columns=[*columns, "horizon"])
    return table if len(manifest.horizons) > 1 else table[columns]


def _by_cell(column: pd.Series, manifest: Manifest) -> Floats:
    """A row for each of the manifest's cells, and a column for each replicate."""
    return column.to_numpy(dtype=float).reshape(-1, len(manifest.cells)).T


def _places(manifest: Manifest) -> dict[tuple[Any, ...], int]:
    return {
        key: k
        for k, key in enumerate(
            manifest.cells[["method", "horizon", "estimand"]].itertuples(index=False, name=None)
        )
    }


def _sd(x: Floats) -> float:
    return float(x.std(ddof=1)) if len(x) > 1 else NAN


def _mean(x: Floats) -> tuple[float, float]:
    return (float(x.mean()), _sd(x) / len(x) ** 0.5) if len(x) else (NAN, NAN)


def _accuracy(x: Floats) -> dict[str, float]:
    (bias, bias_mcse), (mse, mse_mcse), sd = _mean(x), _mean(x**2), _sd(x)
    return {
        "bias": bias,
        "bias_mcse": bias_mcse,
        "emp_sd": sd,
        "emp_sd_mcse": sd / (2 * (len(x) - 1)) ** 0.5 if len(x) > 1 else NAN,
        "rmse": mse**0.5,
        "rmse_mcse": mse_mcse / (2 * mse**0.5) if mse > 0 else NAN,
    }


def _share(holds: Any, among: Any) -> tuple[float, float]:
    p = float(holds[among].mean()) if among.any() else NAN
    return p, (p * (1 - p) / max(among.sum(), 1)) ** 0.5


def _named(**pairs: tuple[float, float]) -> dict[str, float]:
    return {
        key: v for name, pair in pairs.items() for key, v in zip((name, f"{name}_mcse"), pair, strict=True)
    }


def _intervals(se: Floats, lower: Floats, upper: Floats, truth: float) -> dict[str, float]:
    coverage = _share((lower <= truth) & (truth <= upper), ~np.isnan(lower + truth))
    return {"with_se": int(np.isfinite(se).sum())} | _named(
        mean_se=_mean(se[np.isfinite(se)]), coverage=coverage
    )


def _further(
    estimate: Floats, se: Floats, lower: Floats, upper: Floats, truth: float, tested: bool
) -> dict[str, float]:
    """By the definitions of Morris, White and Crowther (Statistics in Medicine 2019)."""
    estimate, se, has_interval = estimate[np.isfinite(estimate)], se[np.isfinite(se)], ~np.isnan(lower)
    centre, sd, (variance, variance_mcse) = _mean(estimate)[0], _sd(estimate), _mean(se**2)
    relative_mcse = variance_mcse / (2 * variance) if variance > 0 else NAN  # of the model SE
    ratio = variance**0.5 / sd if sd > 0 else NAN
    q1, median, q3 = np.quantile(estimate, [0.25, 0.5, 0.75]) if len(estimate) else (NAN,) * 3
    return _named(
        power=_share((lower > 0) | (upper < 0), has_interval & tested),
        relative_bias=_mean((estimate - truth) / (truth if abs(truth) > 1e-10 else NAN)),
        model_se=(variance**0.5, variance**0.5 * relative_mcse),
        se_error=(
            100 * (ratio - 1),
            100 * ratio * (relative_mcse**2 + 1 / (2 * max(len(estimate) - 1, 1))) ** 0.5,
        ),
        coverage_bias_eliminated=_share((lower <= centre) & (centre <= upper), has_interval),
        ci_width=_mean((upper - lower)[has_interval]),
    ) | {"median_bias": median - truth, "iqr": q3 - q1}


def _paired_ratio(x: Floats, y: Floats, centred: bool) -> tuple[float, float]:
    """The ratio of RMSEs, or of variances if `centred`, averaged over the columns; and its SE."""
    both = np.isfinite(x + y).all(axis=1)
    if not both.any():
        return NAN, NAN
    x, y = ((v[both] - (v[both].mean(axis=0) if centred else 0)) ** 2 for v in (x, y))
    top, bottom, power = x.mean(axis=0), y.mean(axis=0), 1.0 if centred else 0.5
    if not (top.all() and bottom.all()):
        return NAN, NAN
    ratios = (top / bottom) ** power
    return float(ratios.mean()), _mean((power * ratios * (x / top - y / bottom)).mean(axis=1))[1]
