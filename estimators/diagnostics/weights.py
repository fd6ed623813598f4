"""The weights that a method puts on the subjects, for the warnings and the diagnostics."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.engine.effective_sizes import kish
from estimators.findings import Findings
from estimators.inputs.preparation import usable
from estimators.inputs.request import Request
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Censoring, Treatment
from estimators.specifications.registry import REGISTRY


def weight_name(censoring: Censoring | None) -> str:
    return "propensity" if censoring is None else f"propensity × {censoring.kind.label}"


def treatment_of(cohort: Cohort, request: Request) -> Treatment:
    """The weights that the request describes, whether or not a method uses them: those that IPW would."""
    ipw = replace(
        request.methods[0], estimator=REGISTRY["ipw"], propensity=usable(cohort, request.propensity)
    )
    return ipw.treatment


def subject_weights(
    models: WorkingModels,
    treatment: Treatment | None,
    censoring: Censoring | None = None,
    horizon: float = 0.0,
) -> Floats:
    """The sampling weights, times any treatment weights, times R/G if there is a censoring model."""
    weights = models.cohort.weights
    with np.errstate(all="ignore"):
        if treatment is not None:
            weights = weights * models.truncated(treatment)
        if censoring is None:
            return weights
        uncensored = models.predict_uncensored(0, censoring, horizon)
        return np.where(models.cohort.known(horizon), weights / uncensored, 0.0)


def describe_weights(weights: Floats) -> dict[str, float]:
    """Of one arm's positive weights."""
    weights = weights[weights > 0]
    return {
        "subjects": len(weights),
        "effective_size": kish(weights),
        "mean": weights.mean(),
        "largest": weights.max(),
        "largest_share": weights.max() / weights.sum(),
    }


def quartiles(values: Floats, weights: Floats) -> Floats:
    """Where the weighted distribution function crosses each quarter, or the middle of a flat part there.

    This is SAS's default and R's type 2. Unlike an interpolation, it takes a weight as so many equal rows.
    """
    order = values.argsort()
    cumulative = weights[order].cumsum() / weights.sum()
    quarters = np.array([0.25, 0.5, 0.75])
    rounding = 1e-10
    first = cumulative.searchsorted(quarters - rounding)
    last = cumulative.searchsorted(quarters + rounding)
    return (values[order[first]] + values[order[last]]) / 2


def censoring_weights_in_use(findings: Findings) -> list[tuple[Censoring, float]]:
    """Each censoring model with a horizon at which some method weights by it."""
    used = [(method.weighted_by, horizon) for method, horizon in findings.estimated if method.weighted_by]
    return list(dict.fromkeys(used))


def censoring_names(findings: Findings) -> dict[Censoring, str]:
    """Each kind's name, with the ties and whether it is pooled, where the models differ in those."""
    models = [censoring for censoring, _ in censoring_weights_in_use(findings)]
    names = {}
    for model in models:
        names[model] = model.kind.name
        ties_of_kind = {other.cox.ties for other in models if other.cox and other.kind == model.kind}
        if model.cox and len(ties_of_kind) > 1:
            names[model] += f"_{model.cox.ties}"
        if model.cox and model.cox.pooled and any(other.cox and not other.cox.pooled for other in models):
            names[model] += "_pooled"
    return names


def weight_table(models: WorkingModels, findings: Findings) -> pd.DataFrame:
    """A row for each subject analysed, in the input's order and with its index."""
    cohort = models.cohort
    treatment = treatment_of(cohort, findings.request)
    propensities = models.predict_propensity(0, treatment.terms)
    columns = {"arm": pd.Index(cohort.arms, tupleize_cols=False)[cohort.arm]}
    for j, arm in enumerate(cohort.arms):
        columns[f"propensity_{arm}"] = propensities[:, j]
    if cohort.weighted:
        columns["sampling_weight"] = cohort.weights
    columns["treatment_weight"] = subject_weights(models, treatment)

    names = censoring_names(findings)
    for censoring, horizon in censoring_weights_in_use(findings):
        suffix = ""
        if len(set(names.values())) > 1:
            suffix += f"_{names[censoring]}"
        if len(findings.horizons) > 1:
            suffix += f"_{horizon:.10g}"
        censoring_weights = subject_weights(models, None, censoring, horizon) / cohort.weights
        columns[f"censoring_weight{suffix}"] = censoring_weights
        columns[f"weight{suffix}"] = columns["treatment_weight"] * censoring_weights
    table = pd.DataFrame(columns).set_axis(cohort.data.index)
    return table.take(cohort.subject.argsort())
