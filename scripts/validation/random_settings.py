"""A kind of cohort and arguments of `estimate`, drawn at random. A method meets its assumptions."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from validation.known_cohorts import LEVELS, Kind

COLUMNS = {"time": "time", "event": "event", "treatment": "arm"}
IMPUTATIONS = 5
METHODS = (
    *("naive", "ipw", "pseudo_ipw", "cipw", "cipw_zs", "caipw_wang", "caipw_zs"),
    *("cipwr", "gformula", "aipw", "ipw_km"),
)
WITHOUT_COMPETING = ("cipw_zs", "caipw_zs")
WITHOUT_WEIGHTS = ("pseudo_ipw",)
WITHOUT_PROPENSITY = ("naive", "gformula")
WITH_CENSORING_MODEL = ("cipw", "cipw_zs", "caipw_zs", "cipwr", "aipw")
WITH_CURVES = ("gformula", "aipw", "ipw_km")
WITH_ANALYTIC_SE = ("cipwr", "aipw")
# The chances of the levels, where they are not equal. Plain cohorts are the commonest.
CHANCES = {
    "size": (3, 3, 3, 1),
    "ties": (2, 1, 1),
    "sampling": (2, 1, 1),
    "clusters": (6, 1, 1, 1, 1, 1),
    "missing": (10, 1, 1),
}


class Setting(NamedTuple):
    """`options` are the arguments that vary."""

    kind: Kind
    options: dict[str, Any]

    @property
    def levels(self) -> dict[str, str]:
        """By factor."""
        options = {name: value for name, value in self.options.items() if name != "ties"}
        levels = asdict(self.kind) | options | {"Cox ties": self.options["ties"]}
        return {name: "none" if value is None else str(value) for name, value in levels.items()}

    @property
    def arguments(self) -> dict[str, Any]:
        kind = self.kind
        given = {name: value for name, value in self.options.items() if value is not None}
        arguments = COLUMNS | {"covariates": "x + group"} | given
        if kind.competing:
            arguments["competing"] = 2
        if kind.sampling != "none":
            arguments["weights"] = "weight"
        if arguments.pop("own weights", False):
            arguments |= {"weights": "own_weight", "propensity": []}
        if kind.clusters != "none":
            arguments["cluster"] = "site"
        if kind.missing == "completely at random":
            arguments["missing"] = "drop"
        if kind.missing == "at random":
            arguments |= {"missing": "impute", "imputations": IMPUTATIONS}
        if arguments["population"] == "ATT":
            arguments["focal"] = kind.labels[-1]
        return arguments


def draw_setting(rng: np.random.Generator) -> Setting:
    levels: dict[str, Any] = {
        name: _choose(rng, values, CHANCES.get(name)) for name, values in LEVELS.items()
    }
    kind = Kind(**levels)
    if "whole" in kind.clusters:
        kind = replace(kind, confounding="none")
    methods = [name for name in METHODS if _suits(name, kind)]
    chances = [{"cipwr": 4, "aipw": 2, "naive": 6, "ipw": 2}.get(name, 1) for name in methods]
    return Setting(kind, _options(_choose(rng, methods, chances), kind, rng))


def _choose(rng: np.random.Generator, values: Any, chances: Any = None) -> Any:
    shares = None if chances is None else np.array(chances) / sum(chances)
    return values[rng.choice(len(values), p=shares)]


def _censoring_is_independent(kind: Kind) -> bool:
    return kind.censoring in ("none", "random", "administrative")


def _suits(name: str, kind: Kind) -> bool:
    if kind.competing and name in WITHOUT_COMPETING:
        return False
    if kind.sampling != "none" and name in WITHOUT_WEIGHTS:
        return False
    assumptions = {
        "naive": kind.censoring == "none" and kind.confounding == "none",
        "ipw": kind.censoring == "none",
        "ipw_km": _censoring_is_independent(kind),
        "pseudo_ipw": _censoring_is_independent(kind),
        "caipw_wang": _censoring_is_independent(kind),
        "cipw_zs": kind.ties == "none",
        "caipw_zs": kind.ties == "none",
        "gformula": kind.ties == "none",
    }
    return assumptions.get(name, True)


def _options(method: str, kind: Kind, rng: np.random.Generator) -> dict[str, Any]:
    models_propensity = method not in WITHOUT_PROPENSITY
    models_censoring = method in WITH_CENSORING_MODEL
    has_cox = models_censoring or method == "gformula"
    clustered = kind.clusters != "none"

    def sometimes(chance: float, value: Any, default: Any, allowed: object = True) -> Any:
        return value if rng.random() < chance and allowed else default

    curves = sometimes(0.3, True, False, method in WITH_CURVES)
    errors = [None] * 6 + ["bootstrap"]
    if clustered or kind.size <= 300:  # a larger cohort's jackknife takes too long
        errors.append("jackknife")
    if method in WITH_ANALYTIC_SE and not (curves and clustered):
        errors.append("analytic")
    se = _choose(rng, errors)
    has_formula = method == "cipwr" and (se == "analytic" or (se is None and not clustered))
    own_weights = sometimes(0.08, True, False, models_propensity and method not in WITHOUT_WEIGHTS)
    has_propensities = models_propensity and not own_weights
    return {
        "method": method,
        "own weights": own_weights,
        "horizon": sometimes(0.15, (0.5, 1), 1),
        "population": sometimes(
            0.3, _choose(rng, ["ATT", "ATO"]), "ATE", method != "naive" and not own_weights
        ),
        "trim": sometimes(0.08, True, False, has_propensities),
        "truncate": sometimes(0.25, 0.99, None, has_propensities and kind.confounding == "none"),
        "reference": sometimes(0.15, "B", None),
        "curves": curves,
        "by": sometimes(0.16, _choose(rng, ["half", "group"]), None, kind.size >= 300),
        "pooled": sometimes(0.25, True, None, has_cox and kind.effect != "varies with x"),
        "censoring_model": sometimes(0.25, "km", "cox", models_censoring and _censoring_is_independent(kind)),
        "censor_time": sometimes(0.12, "leaves", None, models_censoring),
        "fit_until": sometimes(0.15, "end", "horizon", has_cox and kind.censoring != "fixed end"),
        "ties": sometimes(0.3, "breslow", "efron", has_cox and kind.ties == "12 visits"),
        "learners": sometimes(0.06, "default", None, method in ("cipwr", "aipw")),
        "se": se,
        "simultaneous": sometimes(0.2, True, False, kind.arms > 2),
        "variance": sometimes(0.2, _choose(rng, ["exact", "paper"]), "hc3", has_formula),
        "interval": sometimes(0.04, "wald", "logit"),
        "level": sometimes(0.03, 0.9, 0.95),
    }
