"""Parametric designs that several test files use."""

from simstudy.config.fields import convert
from simstudy.designs.parametric import Parametric

BASELINE = {
    "X": {"distribution": "normal", "mean": 0.5, "sd": 2},
    "B": {"distribution": "bernoulli", "p": 0.3},
    "C": {"distribution": "bernoulli"},
    "U": {"distribution": "uniform", "low": 0.5, "high": 2},
}
DESIGN = {
    "kind": "parametric",
    "horizon": 1,
    "arms": ["a", "b"],
    "baseline": BASELINE,
    "correlation": {"X B": 0.6, "U X": -0.4, "B C": 0.5},
    "treatment": {"X": [0, 0.4], "C": [0, -1]},
    "event": {
        "distribution": "lognormal",
        "scale": [1, 1.5],
        "coefficients": {"X": 0.3, "B": [1, -1], "U": -0.5, "C": 0.5},
    },
    "censoring": {"distribution": "lognormal", "scale": 1, "coefficients": {"intercept": 1.5}},
}
METHODS = {
    "cipwr": {"estimator": "cipwr", "population": "ATO", "weights": "U", "interval": "logit"},
    "aipw": {"estimator": "aipw", "population": "ATT", "focal": "b"},
    "km": {"estimator": "ipw_km", "truncate": 0.95},
}
SCENARIO = {"design": DESIGN, "methods": METHODS, "reference": "km", "horizons": [0.5, 1]}
SCENARIO["models"] = dict.fromkeys(("propensity", "censoring", "outcome"), "X + C")


def design_of(scenario):
    """Without planning a study, which takes longer than most integrals do."""
    fields = {key: value for key, value in scenario["design"].items() if key != "kind"}
    return convert(Parametric, fields, "design")


def design(**changes):
    return design_of({"design": DESIGN | changes})


def with_times(event, competing=None, **keys):
    """A scenario with two arms, one normal covariate x and a horizon of 1, unless `keys` say otherwise."""
    design = {"kind": "parametric", "horizon": 1, "arms": ["a", "b"], "treatment": {}}
    design["baseline"] = {"x": {"distribution": "normal"}}
    design |= {"event": event, "competing": competing, "censoring": {"distribution": "never"}}
    return {"design": design | keys, "methods": {"naive": {"estimator": "naive"}}}


def peaked(scale):
    """The competing event comes at about 0.4 for everyone."""
    competing = {"distribution": "lognormal", "scale": scale, "coefficients": {"intercept": -0.9162907319}}
    return with_times({"distribution": "weibull", "rate": 0.7, "shape": 1}, competing)
