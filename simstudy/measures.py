"""Performance measures and their Monte Carlo standard errors. docs/methods.md has the formulas."""

import json
from collections import Counter
from itertools import permutations
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from simstudy.manifest import Manifest

Z = NormalDist().inv_cdf(0.975)
ALL_PAIRS = "mean over pairs"
NAN = float("nan")


def summarise(replicates: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """One row for each method and estimand, from rows in the order of `read_chunks`."""
    study, truth, methods = manifest, manifest.truth, manifest.labels
    errors, ses = _errors(replicates, manifest), _cube(replicates["se"], manifest)
    failed_resamples = _cube(replicates["failed_resamples"], manifest).sum(axis=0)
    warned = _cube(replicates["warnings"].notna(), manifest).sum(axis=0)
    censored, censored_mcse = _mean(_cube(replicates["censored"], manifest)[:, 0, 0])
    reference = methods.index(study.reference) if study.reference else None
    rows = []
    for m, method in enumerate(methods):
        for e, estimand in enumerate(manifest.names()):
            x, value = errors[:, m, e], truth.values[estimand]
            y = np.full(len(x), NAN) if reference is None else errors[:, reference, e]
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
                    "replicates": int(np.isfinite(x).sum()),
                    "failed": int(np.isnan(x).sum()),
                    **_accuracy(x[np.isfinite(x)]),
                    "rmse_ratio": ratio,
                    "rmse_ratio_mcse": ratio_mcse,
                    "paired": int(np.isfinite(x + y).sum()),
                    **_intervals(x, ses[:, m, e]),
                    "failed_resamples": int(failed_resamples[m, e]),
                    "warned": int(warned[m, e]),
                    "censored": censored,
                    "censored_mcse": censored_mcse,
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


def _intervals(x: Floats, se: Floats) -> dict[str, float]:
    x, se = x[np.isfinite(x + se)], se[np.isfinite(x + se)]
    (mean_se, mean_se_mcse), (coverage, _) = _mean(se), _mean((np.abs(x) <= Z * se).astype(float))
    return {
        "with_se": len(x),
        "mean_se": mean_se,
        "mean_se_mcse": mean_se_mcse,
        "coverage": coverage,
        "coverage_mcse": (coverage * (1 - coverage) / len(x)) ** 0.5 if len(x) else NAN,
    }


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
