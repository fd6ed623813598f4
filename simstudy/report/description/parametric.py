"""The built-in design as formulas with their values. Each is what `simstudy.designs` draws from."""

import re
from collections import Counter
from typing import Any

from simstudy.designs.predictors import factors
from simstudy.designs.times import of_arm
from simstudy.report.description.document import Paragraph, joined, math, word

_THIN = "\u2009"
# For each distribution: its words, the formula that goes into them with @ for the time, and its symbols.
_DISTRIBUTIONS: dict[str, tuple[str, str, dict[str, str]]] = {
    "logistic": (
        f"{{}}, with {math('ε')} standard logistic",
        "@ = max(0, η + σ ε)",
        {"scale": "σ"},
    ),
    "weibull": (
        "Weibull, with {}",
        "P(@ > t) = exp(−λ exp(η) t^{κ})",
        {"rate": "λ", "shape": "κ"},
    ),
    "lognormal": (
        f"{{}}, with {math('ε')} standard normal",
        "@ = exp(η + σ ε)",
        {"scale": "σ"},
    ),
    "two_phase": (
        f"piecewise exponential, with the hazard {math('λ exp(η)')} up to time {math('s')}, "
        "and {} after it",
        "ρ λ exp(−η)",
        {"rate": "λ", "late_ratio": "ρ", "change_time": "s"},
    ),
    "uniform": ("uniform on {}", "(a, b)", {"low": "a", "high": "b"}),
}
_TIMES = {
    "event": ("Event", "The event time", "T"),
    "competing": ("Competing event", "The time of the competing event", "D"),
    "censoring": ("Censoring", "The censoring time", "C"),
}


def parts(design: dict[str, Any]) -> list[Paragraph]:
    times = [_time(design, key) for key in _TIMES if key in design]
    return [_covariates(design), _treatment(design), *times]


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:z.12g}".replace("-", "−").partition("e")
    if not exponent:
        return mantissa
    sign = "−" if exponent.startswith("−") else ""
    return f"{mantissa} × 10^{{{sign}{int(exponent[1:])}}}"


def _variable(name: str) -> str:
    """X1 gets a subscript. Any other name is upright, which distinguishes it from the formulas' symbols."""
    numbered = re.fullmatch(r"([A-Za-z])(\d+)", name)
    return f"{numbered[1]}_{{{numbered[2]}}}" if numbered else word(name)


def _predictor(slopes: dict[str, Any], design: dict[str, Any], arm: int) -> str:
    terms = {factors(key, design["baseline"]): of_arm(value, arm) for key, value in slopes.items()}
    formula = ""
    covariates = list(design["baseline"])
    for names in sorted(terms, key=lambda names: (len(names), sorted(map(covariates.index, names)))):
        coefficient = terms[names]
        if coefficient == 0:
            continue
        product = [] if names and abs(coefficient) == 1 else [_number(abs(coefficient))]
        for name, power in Counter(names).items():
            product.append(_variable(name) if power == 1 else f"{_variable(name)}^{{{power}}}")
        if formula:
            formula += " − " if coefficient < 0 else " + "
        elif coefficient < 0:
            formula = "−"
        formula += _THIN.join(product)
    return formula or "0"


def _distribution(spec: dict[str, Any]) -> str:
    if spec["distribution"] == "bernoulli":
        return f"{word('Bernoulli')}({_number(spec['p'])})"
    if spec["distribution"] == "uniform":
        return f"{word('Uniform')}({_number(spec['low'])}, {_number(spec['high'])})"
    variance = "1" if spec["sd"] == 1 else f"({_number(spec['sd'])})^{{2}}"
    return f"N({_number(spec['mean'])}, {variance})"


def _covariates(design: dict[str, Any]) -> Paragraph:
    covariates = [
        math(f"{_variable(name)} ∼ {_distribution(spec)}") for name, spec in design["baseline"].items()
    ]
    if not covariates:
        return Paragraph("There were none.", "Covariates")
    text = f"{joined(covariates)}."
    pairs = []
    for pair, value in design.get("correlation", {}).items():
        first, second = (math(_variable(name)) for name in pair.split())
        pairs.append(f"{math(_number(value))} for {first} with {second}")
    if pairs:
        text += " They were joined by a Gaussian copula, whose normal scores had a correlation of "
        text += f"{', '.join(pairs)}, and 0 for any other pair."
    elif len(covariates) > 1:
        text += " They were independent."
    return Paragraph(text, "Covariates")


def _treatment(design: dict[str, Any]) -> Paragraph:
    formula = math("P(Z = j) = exp(η_{j}) / Σ_{k} exp(η_{k})")
    text = f"Given the covariates, the arm was drawn with {formula}, where"
    items = []
    for arm, name in enumerate(design["arms"]):
        items.append(f"for arm {name}: " + math(f"η_{{j}} = {_predictor(design['treatment'], design, arm)}"))
    return Paragraph(text, "Treatment", tuple(items))


def _time(design: dict[str, Any], key: str) -> Paragraph:
    lead, subject, symbol = _TIMES[key]
    spec = design[key]
    end = design.get("end_of_follow_up") if key == "censoring" else None
    if spec["distribution"] == "never":
        value = "infinite" if end is None else f"{end:.12g} for everyone"
        return Paragraph(f"{subject} {math(symbol)} was {value}.", lead)

    words, formula, symbols = _DISTRIBUTIONS[spec["distribution"]]
    if not words.startswith("{}"):
        subject += f" {math(symbol)}"
    text = f"{subject} was {words.format(math(formula.replace('@', symbol)))}."
    if end is not None:
        text += f" A {math(symbol)} beyond {end:.12g}, the end of follow-up, was set to that time."

    values = []  # of each parameter, in each arm
    arms = range(len(design["arms"]))
    for name, letter in symbols.items():
        values.append([math(f"{letter} = {_number(of_arm(spec[name], arm))}") for arm in arms])
    if "coefficients" in spec:
        values.append([math(f"η = {_predictor(spec['coefficients'], design, arm)}") for arm in arms])
    common = [by_arm[0] for by_arm in values if len(set(by_arm)) == 1]
    varying = [by_arm for by_arm in values if len(set(by_arm)) > 1]
    if not varying:
        return Paragraph(f"{text} In every arm, {joined(common)}.", lead)
    text += f" In every arm, {joined(common)}; and" if common else " The values were"
    items = [f"in arm {design['arms'][arm]}: {joined(by_arm[arm] for by_arm in varying)}" for arm in arms]
    return Paragraph(text, lead, tuple(items))
