"""How alike the arms are, before and after weighting: by the models' terms, and by the user's own columns."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.specification import MODELS
from estimators.inputs.preparation import usable
from estimators.inputs.request import Request

BALANCED = 0.1


class Balance(NamedTuple):
    """Each term's largest standardised difference between two arms, and the z of that after weighting."""

    terms: list[str]
    before: Floats
    after: Floats
    z: Floats


def _moments(cohort: Cohort, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """(J, k) means and SDs of (k, n) values. With equal weights the SD is the usual one, on n − 1."""
    means, sds = np.empty((2, len(cohort.arms), len(values)))
    for j in range(len(cohort.arms)):
        own, share = values[:, cohort.rows(j)], weights[cohort.rows(j)] / weights[cohort.rows(j)].sum()
        means[j] = own @ share
        sds[j] = np.sqrt((own - means[j, :, None]) ** 2 @ share / max(1 - share @ share, 1e-12))
    return means, sds


def _scale(sds: Floats) -> Floats:
    """Differences are divided by the root of the arms' mean unweighted variance."""
    scale = np.sqrt((sds**2).mean(axis=0))
    return np.where(scale > 0, scale, np.nan)


def balance(cohort: Cohort, request: Request, weights: Floats) -> Balance:
    """The terms of all three models, with every level of a factor."""
    terms: dict[str, Floats] = {}
    for design in (cohort.design(usable(cohort, getattr(request, model))) for model in MODELS):
        first = {others[0]: (name, others) for name, others in design.first_levels.items()}
        for j, name in enumerate(design.names[1:], start=1):
            if j in first and first[j][0] not in terms:
                terms[first[j][0]] = -design.scale[first[j][1]] @ design.columns[first[j][1]]
            terms.setdefault(name, design.columns[j])
    values = np.array(list(terms.values())).reshape(len(terms), cohort.n)
    (before, sds), (after, _) = (_moments(cohort, values, own) for own in (np.ones(cohort.n), weights))
    scale, z = _scale(sds), np.zeros(len(terms))
    shares = weights / np.add.reduceat(weights, cohort.bounds[:-1])[cohort.arm]
    for k in np.flatnonzero(np.ptp(after, axis=0) > BALANCED * scale):
        sign = 1.0 * (cohort.arm == after[:, k].argmax()) - (cohort.arm == after[:, k].argmin())
        noise = cohort.by_unit((sign * shares * (values[k] - after[:, k].mean()))[:, None])
        z[k] = np.ptp(after[:, k]) / np.linalg.norm(noise - noise.mean())
    return Balance(list(terms), np.ptp(before, axis=0) / scale, np.ptp(after, axis=0) / scale, z)


def baseline(cohort: Cohort, request: Request, weights: Floats) -> pd.DataFrame:
    """Table 1. A covariate of a model that is not fitted is described if it is complete."""
    formulas = " ".join(own for model in MODELS if isinstance(own := getattr(request, model), str))
    keys, columns = list[tuple[str, str | None]](), []
    for name in request.named_covariates:
        column = cohort.data[name]
        numeric = pd.api.types.is_numeric_dtype(column) and name not in request.categorical
        if column.isna().any() or (name not in request.covariates and not usable(cohort, (name,))):
            continue
        if numeric and not re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formulas):
            keys.append((name, None))
            columns.append(column.to_numpy(dtype=float))
            continue
        factor = pd.Categorical(column).remove_unused_categories()
        keys += [
            (name, f"{level:.10g}" if isinstance(level, float) else str(level)) for level in factor.categories
        ]
        columns += [1.0 * (factor.codes == k) for k in range(len(factor.categories))]
    values, arms = np.array(columns).reshape(len(keys), cohort.n), len(cohort.arms)
    (mean, sd), (weighted_mean, weighted_sd) = (
        _moments(cohort, values, own) for own in (np.ones(cohort.n), weights)
    )
    table = pd.DataFrame([key for key in keys for _ in range(arms)], columns=["variable", "level"])
    table["arm"] = pd.Index(cohort.arms, tupleize_cols=False)[np.tile(np.arange(arms), len(keys))]
    found = {"mean": mean, "sd": sd, "weighted_mean": weighted_mean, "weighted_sd": weighted_sd}
    gaps = {"smd": mean, "weighted_smd": weighted_mean}
    return table.assign(
        **{name: own.T.ravel() for name, own in found.items()},
        **{name: np.repeat(np.ptp(own, axis=0) / _scale(sd), arms) for name, own in gaps.items()},
    )
