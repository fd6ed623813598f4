"""What the learners did: their table, and their lines in the header."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from estimators.data.cohort import Cohort
from estimators.data.design_matrices import LearningSummary
from estimators.specifications.formulas import describe
from estimators.specifications.models import TARGET_NAMES, Regressors, Score

COLUMNS = ["target", "horizon", "learner", "weight", "loss", "note"]


def describe_regressors(cohort: Cohort, terms: Regressors) -> str:
    """What a model was in fact fitted on."""
    if not isinstance(terms, Score):
        return describe(terms)
    design = cohort.design(terms)
    if not design.is_learned:
        return describe(terms.features if len(design.names) > 1 else ())
    scores = "a score" if len(design.names) == 2 else "scores"
    return f"{scores} learned from {describe(terms.features)}"


def _summaries(cohort: Cohort, scores: Iterable[Score]) -> dict[tuple[str, float | None], LearningSummary]:
    """By target and horizon."""
    found = {}
    for score in scores:
        for summary in cohort.design(score).learning:
            found[summary.target, score.horizon] = summary
    targets = list(TARGET_NAMES)
    in_order = sorted(found, key=lambda key: (targets.index(key[0]), key[1] or np.inf))
    return {key: found[key] for key in in_order}


def learner_table(cohort: Cohort, scores: Iterable[Score]) -> pd.DataFrame:
    """A row for each target, horizon and learner, and one for their stack."""
    rows = []
    for (target, horizon), summary in _summaries(cohort, scores).items():
        keys = (TARGET_NAMES[target], horizon or np.nan)
        note = summary.obstacle or "; ".join(summary.remarks)
        for name, weight in summary.weights.items():
            rows.append((*keys, name, weight, summary.losses[name], ""))
        if summary.weights:
            rows.append((*keys, "stack", np.nan, summary.loss, note))
        else:
            rows.append((*keys, "none", np.nan, np.nan, note))
    return pd.DataFrame(rows, columns=COLUMNS)


def learner_notes(cohort: Cohort) -> list[str]:
    """A line for each target, at the last horizon for which it was learned."""
    learning = _summaries(cohort, cohort.learned)
    horizons = {horizon for _, horizon in learning if horizon is not None}
    lines = {}
    for (target, horizon), summary in learning.items():
        if not summary.weights:
            continue
        when = f" up to time {horizon:g}" if horizon and len(horizons) > 1 else ""
        parts = [
            f"{name} {weight:.0%} ({summary.losses[name]:.4f})" for name, weight in summary.weights.items()
        ]
        lines[target] = f"For {TARGET_NAMES[target]}{when}: {', '.join(parts)}; together {summary.loss:.4f}."
    if not lines:
        return []
    folds = next(iter(cohort.learned)).folds
    title = f"Learners, cross-fitted in {folds} folds, with each one's weight (and held-out log loss):"
    return [title, *lines.values()]
