"""Options that were given and have no effect on the chosen methods."""

from collections.abc import Sequence

from estimators.core.engine import Result
from estimators.core.registry import CIPWR_FORMS
from estimators.core.specification import MODELS, Cox
from estimators.inputs.request import Request


def idle_options(request: Request, results: Sequence[Result]) -> list[str]:
    """Each with its reason."""
    methods = request.methods
    users = any(method.estimator.function for method in methods)  # they may ask for any model
    fitted = [model for method in methods for model in method.regressions(competing=False)]
    free_cox = any(
        isinstance(model, Cox) for m in methods if m.estimator.ties is None for model in m.regressions(False)
    )
    chooses = any(m.estimator.censoring == "chosen" and m.label not in CIPWR_FORMS for m in methods)
    resampled = request.bootstrap and any(result.bootstrapped for result in results)
    stray = [
        name for name in request.categorical if name not in (*request.named_covariates, request.treatment)
    ]
    rules = {
        "censoring_model": (
            request.censoring_model != "cox" and not chooses,
            "no method takes its censoring model",
        ),
        "censor_time": (request.censor_time and "censor_time" not in request.roles, "no method uses it"),
        "variance": (
            request.variance != "exact" and not any(m.analytic and m.estimator.analytic for m in methods),
            "it is for CIPWR's analytic SE",
        ),
        "ties": (
            request.ties != "efron" and not (free_cox or users),
            "no method has a Cox model that it changes",
        ),
        "pooled": (
            request.pooled and not (fitted or users),
            "no method has a censoring or outcome regression",
        ),
        "se": (
            request.se == "analytic" and all(r.bootstrapped for r in results),
            "no method has an analytic SE",
        ),
        "bootstrap": (request.bootstrap not in (0, 200) and not resampled, "no method is bootstrapped"),
        "seed": (request.seed != 1 and not (resampled or users), "no method is bootstrapped"),
        "categorical": (stray, f"no model has {', '.join(stray)}"),
    }
    rules |= {
        m: (m in request.own_terms and m not in request.formulas, "no method fits those terms")
        for m in MODELS
    }
    return [f"{option} ({reason})" for option, (idle, reason) in rules.items() if idle]
