"""Options that were given and have no effect on the chosen methods."""

from collections.abc import Sequence

from estimators.core.engine import Result
from estimators.core.method import OPTIONS, Method
from estimators.core.registry import CIPWR_FORMS
from estimators.core.specification import MODELS
from estimators.errors import listing
from estimators.inputs.request import Request


def idle_options(request: Request, results: Sequence[Result]) -> list[str]:
    """Each with its reason."""
    methods = list({result.method.label: result.method for result in results}.values())
    users = any(method.estimator.function for method in methods)  # they may ask for any model
    resampled = request.bootstrap and any(result.source == "bootstrap" for result in results)
    stray = [
        name for name in request.categorical if name not in (*request.named_covariates, request.treatment)
    ]
    rules = {
        "censor_time": (request.censor_time and "censor_time" not in request.roles, "no method uses it"),
        "bootstrap": (request.bootstrap not in (0, 200) and not resampled, "no method is bootstrapped"),
        "seed": (request.seed != 1 and not (resampled or users), "no method is bootstrapped"),
        "covariates": (request.unused_covariates, "propensity, censoring and outcome all have their own"),
        "se='bootstrap'": (
            request.options["se"] == "bootstrap" and not request.bootstrap,
            "bootstrap is 0, so there are no SEs",
        ),
        "categorical": (stray, f"no model has {', '.join(stray)}"),
    }
    rules |= {
        m: (m in request.own_terms and m not in request.formulas, "no method fits those terms")
        for m in MODELS
    }
    found = [f"{option} ({reason})" for option, (idle, reason) in rules.items() if idle]
    for name, value in request.options.items():
        reasons = [(method.label, _reason(method, name)) for method in request.methods]
        if name == "variance" and all(result.resampled for result in results):
            reasons = [(method.label, "is resampled") for method in methods]
        if value != OPTIONS[name].default and all(reason for _, reason in reasons):
            found.append(f"{name} ({listing((f'{label} {reason}' for label, reason in reasons), 3)})")
    return found


def _reason(method: Method, name: str) -> str | None:
    named = name == "censoring_model" and method.label in CIPWR_FORMS
    return "names its own" if named else OPTIONS[name].idle(method)
