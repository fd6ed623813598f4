"""Solve the scenarios' intercepts and rates from the published risks and censored shares.

    python scripts/calibrate.py [SCENARIO ...]

The slopes come from the configs. The values that it solves for are printed beside the configs' own, and
are not read from them, so this is also how to recalibrate after changing a slope.
"""

import sys
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from estimators.core.arrays import Floats
from estimators.presentation.text import to_terminal
from simstudy.config.planning import plan
from simstudy.designs.covariates import Normal
from simstudy.designs.parametric import Parametric, coefficients, predictor
from simstudy.designs.times import TwoPhase, UniformTime, of_arm
from simstudy.report.claims import PUBLISHED

TARGETS = {name: (risks, share / 100) for name, (risks, share, _) in PUBLISHED.items()}
TARGETS["stress_censoring_model"] = TARGETS["setting1_40pct"]


def censored_share(design: Parametric) -> float:
    """P(C < min(T, d)): the integral of T's survival against C's density, over time and the covariates."""
    normal_nodes = 17 if len(design.baseline) > 2 else 101
    rules = [
        law.quadrature(normal_nodes if isinstance(law, Normal) else 8) for law in design.baseline.values()
    ]
    x = pd.MultiIndex.from_product([nodes for nodes, _ in rules], names=list(design.baseline)).to_frame(False)
    mass = reduce(lambda left, right: np.outer(left, right).ravel(), (weights for _, weights in rules))
    x, mass = x[mass > 1e-14], mass[mass > 1e-14]
    share = 0.0
    for arm, chance in enumerate(design.propensities(x).T):
        event, leaving = (predictor(coefficients(law), x, arm) for law in (design.event, design.censoring))
        for t, weight in zip(*_time_rule(design, arm), strict=True):
            before, after = (design.censoring.survival(t * (1 + h), leaving, arm) for h in (-1e-6, 1e-6))
            density = (before - after) / (2e-6 * t)
            share += weight * np.sum(mass * chance * design.event.survival(t, event, arm) * density)
    return float(share)


def _time_rule(design: Parametric, arm: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre panels that break at each kink, and shrink towards the start of a steep phase."""
    ends = list(np.linspace(0, design.horizon, 5))
    if isinstance(design.event, TwoPhase):
        change = of_arm(design.event.change_time, arm)
        ends += [
            start + change * fraction for start in (0, change) for fraction in (0, *np.logspace(-5, -1, 7))
        ]
    if isinstance(design.censoring, UniformTime):
        ends += [of_arm(design.censoring.low, arm), of_arm(design.censoring.high, arm)]
    nodes, weights = np.polynomial.legendre.leggauss(8)
    panels = list(pairwise(sorted({end for end in ends if end <= design.horizon})))
    times = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in panels])
    return times, np.concatenate([(high - low) * weights / 2 for low, high in panels])


def _get(design: Parametric, key: str) -> Any:
    law, name = key.split(".")
    return (
        coefficients(getattr(design, law))[name] if name == "intercept" else vars(getattr(design, law))[name]
    )


def _set(design: Parametric, key: str, value: Any) -> Parametric:
    law, name = key.split(".")
    old = getattr(design, law)
    change = {"coefficients": coefficients(old) | {name: value}} if name == "intercept" else {name: value}
    return replace(design, **{law: replace(old, **change)})


def _solve_risks(
    design: Parametric, key: str, risks: tuple[float, ...], ends: tuple[float, float]
) -> Parametric:
    def gap(value: float, arm: int) -> float:
        return np.asarray(_set(design, key, value).true_risks())[arm] - risks[arm]

    return _set(design, key, tuple(brentq(gap, *ends, args=(arm,)) for arm in range(len(risks))))


def calibrate(scenario: str) -> list[tuple[str, float, float]]:
    """Each calibrated parameter's name, solved value and configured value; then the censored share."""
    shipped, (risks, share) = plan(scenario).study.design, TARGETS[scenario]
    assert isinstance(shipped, Parametric)
    crossing = isinstance(shipped.event, TwoPhase)
    per_arm, common = (
        ("event.rate", "event.late_ratio") if crossing else ("event.intercept", "censoring.intercept")
    )

    def with_risks(design: Parametric) -> Parametric:
        return _solve_risks(design, per_arm, risks, (1e-4, 1e3) if crossing else (0, 2 * design.horizon))

    if isinstance(shipped.censoring, UniformTime):  # the authors' own ranges
        solved, keys = with_risks(shipped), [per_arm]
    else:
        ends, keys = (0.01, 30) if crossing else (-33, -27), [per_arm, common]
        root = brentq(
            lambda v: censored_share(with_risks(_set(shipped, common, v))) - share, *ends, xtol=1e-6
        )
        solved = with_risks(_set(shipped, common, root))
    rows = []
    for key in keys:
        pairs = zip(np.atleast_1d(_get(solved, key)), np.atleast_1d(_get(shipped, key)), strict=True)
        rows += [(f"{key}, arm {k + 1}" if key == per_arm else key, *pair) for k, pair in enumerate(pairs)]
    return [*rows, ("censored share", censored_share(solved), censored_share(shipped))]


def main(scenarios: list[str]) -> None:
    if unknown := set(scenarios) - TARGETS.keys():
        sys.exit(f"No published figures for {', '.join(unknown)}. Choose from: {', '.join(TARGETS)}.")
    rows = [(s, name, f"{a:.5f}", f"{b:.5f}") for s in scenarios or TARGETS for name, a, b in calibrate(s)]
    print(to_terminal(pd.DataFrame(rows, columns=["Scenario", "Parameter", "Solved", "Config"])))


if __name__ == "__main__":
    main(sys.argv[1:])
