"""Performance measures and their Monte Carlo standard errors. docs/methods.md has the formulas."""

import json
from collections import Counter
from itertools import permutations
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from simstudy.derived import NO_RATIO
from simstudy.manifest import Manifest

Z = NormalDist().inv_cdf(0.975)  # for Monte Carlo intervals
ALL_PAIRS = "mean over pairs"
NAN = float("nan")


def summarise(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """One row for each method and estimand, from rows in the order of `read_chunks`."""
    study, truth, methods = manifest, manifest.truth, manifest.labels
    errors, ses = _errors(replicates, manifest), _cube(replicates["se"], manifest)
    failed_resamples = _cube(replicates["failed_resamples"], manifest).sum(axis=0)
    warned = _cube(replicates["warnings"].notna(), manifest).sum(axis=0)
    censored, censored_mcse = _mean(_cube(replicates["censored"], manifest)[:, 0, 0])
    lower, upper = (_cube(replicates[name], manifest) for name in ("lower", "upper"))
    estimates = _cube(replicates["estimate"], manifest)
    reference = methods.index(study.reference) if study.reference else None
    rows = []
    for m, method in enumerate(methods):
        for e, (estimand, kind, *_) in enumerate(manifest.estimands):
            x, value = errors[:, m, e], truth.values[estimand]
            y = np.full(len(x), NAN) if reference is None else errors[:, reference, e]
            limits, has_estimate = (lower[:, m, e], upper[:, m, e]), np.isfinite(estimates[:, m, e])
            ratio, ratio_mcse = _paired_ratio(x[:, None], y[:, None], centred=False)
            rows.append(
                {
                    "scenario": study.scenario,
                    "n": study.n,
                    "method": method,
                    "estimand": estimand,
                    "truth": value,
                    "truth_mcse": truth.mcse[estimand],
                    "requested": manifest.requested,
                    "partial": len(x) < manifest.requested,
                    "replicates": int(has_estimate.sum()),
                    "failed": int((~has_estimate).sum()),
                    **_accuracy(x[np.isfinite(x)]),
                    "rmse_ratio": ratio,
                    "rmse_ratio_mcse": ratio_mcse,
                    "paired": int(np.isfinite(x + y).sum()),
                    **_intervals(ses[:, m, e], *limits, value),
                    "failed_resamples": int(failed_resamples[m, e]),
                    "warned": int(warned[m, e]),
                    "censored": censored,
                    "censored_mcse": censored_mcse,
                    **_further(estimates[:, m, e], ses[:, m, e], *limits, value, tested=kind != "risk"),
                }
            )
    return pd.DataFrame(rows)


def compare(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The paired RMSE and variance ratios of every two methods, for each difference and for their mean."""
    errors, pairs = _errors(replicates, manifest), manifest.differences
    selections = {name: [manifest.names().index(name)] for name in pairs}
    selections[ALL_PAIRS] = [e for (e,) in selections.values()]
    rows = []
    for (m, method), (k, other) in permutations(enumerate(manifest.labels), 2):
        for estimand, chosen in selections.items():
            x, y = errors[:, m, chosen], errors[:, k, chosen]
            ratios = (*_paired_ratio(x, y, centred=False), *_paired_ratio(x, y, centred=True))
            rows.append((method, other, estimand, int(np.isfinite(x + y)[:, 0].sum()), *ratios))
    measures = "rmse_ratio", "rmse_ratio_mcse", "variance_ratio", "variance_ratio_mcse"
    return pd.DataFrame(rows, columns=["method", "versus", "estimand", "paired", *measures])


def count_problems(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """How often each method met each failure and each caveat."""
    once = replicates[replicates["estimand"] == manifest.names()[0]]
    kinds: dict[str, tuple[str, Any]] = {
        "failure": ("failed replicate", lambda text: [text]),
        "warnings": ("warning", str.splitlines),
        "resample_failures": ("failed resample", json.loads),
        "resample_warnings": ("warning in a resample", json.loads),
    }
    rows = []
    for method, own in once.groupby("method", sort=False):
        for column, (kind, parse) in kinds.items():
            counts: Counter[str] = Counter()
            for text in own[column].dropna():
                counts.update(parse(text))
            rows += [(method, kind, reason, count) for reason, count in counts.most_common()]
    no_ratio = replicates[replicates["failure"] == NO_RATIO].drop_duplicates(["replicate", "method"])
    rows += [
        (m, "failed ratio", NO_RATIO, count)
        for m, count in no_ratio["method"].value_counts(sort=False).items()
    ]
    return pd.DataFrame(rows, columns=["method", "kind", "reason", "count"])


def _cube(column: pd.Series, manifest: Manifest) -> Floats:
    """By replicate, method and estimand."""
    shape = len(manifest.labels), len(manifest.names())
    return column.to_numpy(dtype=float).reshape(-1, *shape)


def _errors(replicates: pd.DataFrame, manifest: Manifest) -> Floats:
    return _cube(replicates["estimate"], manifest) - np.array(
        [manifest.truth.values[name] for name in manifest.names()]
    )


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
