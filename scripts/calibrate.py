"""Solve the scenarios' intercepts and rates from the published risks and censored shares.

    python scripts/calibrate.py [SCENARIO ...]

The slopes come from the configs. The solved values are printed beside the configs' own, so this is also how
to recalibrate after changing a slope. A study does the same for itself with `scenario.targets`.
"""

import sys

import numpy as np
import pandas as pd

from estimators.presentation.text import to_terminal
from simstudy.config.planning import plan
from simstudy.designs.parametric import Parametric
from simstudy.designs.targets import Targets, solve, value_of
from simstudy.published.claims import PUBLISHED

TARGETS = {
    name: Targets(risks, share / 100, "late_ratio" if name.startswith("setting2") else "censoring")
    for name, (risks, share, _) in PUBLISHED.items()
}
TARGETS["setting1_random"] = Targets(TARGETS["setting1_random"].risks)  # its censoring is the authors' own
TARGETS["stress_censoring_model"] = TARGETS["setting1_40pct"]


def calibrate(scenario: str) -> list[tuple[str, float, float]]:
    """Each calibrated parameter's name, solved value and configured value; then the censored share."""
    shipped = plan(scenario).study.design
    assert isinstance(shipped, Parametric)
    design, solved = solve(shipped, TARGETS[scenario])
    rows = []
    for key, values in solved.items():
        pairs = zip(np.atleast_1d(values), np.atleast_1d(value_of(shipped, key)), strict=True)
        rows += [(f"{key}, arm {k + 1}" if np.ndim(values) else key, *pair) for k, pair in enumerate(pairs)]
    return [*rows, ("censored share", design.censored_share(), shipped.censored_share())]


def main(scenarios: list[str]) -> None:
    if unknown := set(scenarios) - TARGETS.keys():
        sys.exit(f"No published figures for {', '.join(unknown)}. Choose from: {', '.join(TARGETS)}.")
    rows = [(s, name, f"{a:.5f}", f"{b:.5f}") for s in scenarios or TARGETS for name, a, b in calibrate(s)]
    print(to_terminal(pd.DataFrame(rows, columns=["Scenario", "Parameter", "Solved", "Config"])))


if __name__ == "__main__":
    main(sys.argv[1:])
