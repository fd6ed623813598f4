"""The weights that a method puts on the subjects, for the warnings and the diagnostics."""

import numpy as np
import pandas as pd

from estimators.checks.findings import Findings
from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.specification import Censoring, Treatment
from estimators.core.working_models import WorkingModels
from estimators.inputs.preparation import usable
from estimators.inputs.request import Request


def weight_name(censoring: Censoring | None) -> str:
    return "propensity" if censoring is None else f"propensity × {censoring.kind.label}"


def treatment_of(cohort: Cohort, request: Request) -> Treatment:
    """The weights that the request describes, whether or not a method uses them."""
    population, focal, truncate = (request.options[name] for name in ("population", "focal", "truncate"))
    return Treatment(
        usable(cohort, request.propensity), population, focal if population == "ATT" else None, truncate
    )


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
            weights = weights * np.minimum(models.untruncated(treatment), models.caps(treatment))
        if censoring is None:
            return weights
        return np.where(
            models.cohort.known(horizon), weights / models.predict_uncensored(0, censoring, horizon), 0.0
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
    cohort, names = models.cohort, censoring_names(findings)
    treatment = treatment_of(cohort, findings.request)
    scores = models.predict_propensity(0, treatment.terms)
    table = {"arm": pd.Index(cohort.arms, tupleize_cols=False)[cohort.arm]}
    table |= {f"propensity_{arm}": scores[:, j] for j, arm in enumerate(cohort.arms)}
    table |= {"sampling_weight": cohort.weights} if cohort.weighted else {}
    table["treatment_weight"] = subject_weights(models, treatment)
    for censoring, horizon in censoring_weights_in_use(findings):
        suffix = f"_{names[censoring]}" * (len(set(names.values())) > 1) + f"_{horizon:.10g}" * (
            len(findings.horizons) > 1
        )
        table[f"censoring_weight{suffix}"] = (
            subject_weights(models, None, censoring, horizon) / cohort.weights
        )
        table[f"weight{suffix}"] = table["treatment_weight"] * table[f"censoring_weight{suffix}"]
    return pd.DataFrame(table).set_axis(cohort.data.index).take(cohort.subject.argsort())
