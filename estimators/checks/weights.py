"""The weights that a method puts on the subjects, for the warnings and the diagnostics."""

import numpy as np
import pandas as pd

from estimators.checks.findings import Findings
from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.specification import Censoring
from estimators.core.working_models import WorkingModels
from estimators.inputs.preparation import usable


def weight_name(censoring: Censoring | None) -> str:
    return "propensity" if censoring is None else f"propensity × {censoring.kind.label}"


def subject_weights(
    models: WorkingModels, propensity: Terms | None, censoring: Censoring | None, horizon: float
) -> Floats:
    """1/π if there is a propensity model, times R/G if there is a censoring model."""
    cohort = models.cohort
    with np.errstate(all="ignore"):
        weights = np.ones(cohort.n)
        if propensity is not None:
            weights /= models.predict_propensity(0, propensity)[np.arange(cohort.n), cohort.arm]
        if censoring is None:
            return weights
        return np.where(
            cohort.known(horizon), weights / models.predict_uncensored(0, censoring, horizon), 0.0
        )


def describe_weights(weights: Floats) -> dict[str, float]:
    """Of one arm's positive weights."""
    weights = weights[weights > 0]
    return {
        "subjects": len(weights),
        "effective_size": weights.sum() ** 2 / (weights @ weights),
        "mean": weights.mean(),
        "largest": weights.max(),
        "largest_share": weights.max() / weights.sum(),
    }


def censoring_weights_in_use(findings: Findings) -> list[tuple[Censoring, float]]:
    used = ((method.weighted_by, horizon) for method, horizon in findings.estimated)
    return list(dict.fromkeys((censoring, horizon) for censoring, horizon in used if censoring))


def censoring_names(findings: Findings) -> dict[Censoring, str]:
    """Each kind's name, and the ties too where two models differ in nothing else."""
    models = dict.fromkeys(censoring for censoring, _ in censoring_weights_in_use(findings))
    kinds = [kind for kind, _ in {(c.kind, c.cox and c.cox.ties) for c in models}]
    return {c: c.kind.name + (f"_{c.cox.ties}" if c.cox and kinds.count(c.kind) > 1 else "") for c in models}


def weight_table(models: WorkingModels, findings: Findings) -> pd.DataFrame:
    """A row for each subject analysed, in the input's order and with its index."""
    cohort, terms, names = (
        models.cohort,
        usable(models.cohort, findings.request.propensity),
        censoring_names(findings),
    )
    scores = models.predict_propensity(0, terms)
    table = {"arm": pd.Index(cohort.arms, tupleize_cols=False)[cohort.arm]}
    table |= {f"propensity_{arm}": scores[:, j] for j, arm in enumerate(cohort.arms)}
    table["treatment_weight"] = subject_weights(models, terms, None, 0.0)
    for censoring, horizon in censoring_weights_in_use(findings):
        suffix = f"_{names[censoring]}" * (len(set(names.values())) > 1) + f"_{horizon:.10g}" * (
            len(findings.horizons) > 1
        )
        table[f"censoring_weight{suffix}"] = subject_weights(models, None, censoring, horizon)
        table[f"weight{suffix}"] = table["treatment_weight"] * table[f"censoring_weight{suffix}"]
    return pd.DataFrame(table).set_axis(cohort.data.index).take(cohort.subject.argsort())
