"""The Cox models of an analysis, and their tests of proportional hazards."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from estimators.diagnostics.coefficients import hazard_test_rows
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method
from estimators.specifications.models import Cox


def cox_models(methods: Iterable[Method], competing: bool) -> dict[Cox, list[str]]:
    """Those that have covariates, each with the methods that use it."""
    users: dict[Cox, list[str]] = defaultdict(list)
    for method in methods:
        for model in method.regressions(competing):
            if isinstance(model, Cox) and model.terms and method.label not in users[model]:
                users[model].append(method.label)
    return dict(users)


def hazard_tests(models: WorkingModels, model: Cox) -> list[dict[str, Any]]:
    """Each term's test in each arm, with Bonferroni's p-value over the model's tests."""
    with np.errstate(all="ignore"):
        rows = list(hazard_test_rows(models, model))
    tests = sum(not np.isnan(row["p_value"]) for row in rows)
    for row in rows:
        row["adjusted_p_value"] = np.minimum(row["p_value"] * tests, 1)
    return rows
