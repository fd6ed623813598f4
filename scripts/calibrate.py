"""Solve the scenarios' intercepts and rates from the published risks and censored shares.

    python scripts/calibrate.py [SCENARIO ...]

The slopes come from the configs. The solved values are printed beside the configs' own, so this is also how
to recalibrate after changing a slope. A study does the same for itself with `scenario.targets`.
"""

import sys

import numpy as np
import pandas as pd

from estimators.formatting.text import to_terminal
from simstudy.config.planning import plan
from simstudy.designs.parametric import Parametric
from simstudy.designs.targets import Targets, solve, value_of
from simstudy.published.claims import PUBLISHED


def _targets(scenario: str) -> Targets:
    risks, percent_censored, _ = PUBLISHED[scenario]
    if scenario == "setting1_random":  # its censoring is the authors' own
        return Targets(risks)
    if scenario.startswith("setting2"):
        return Targets(risks, percent_censored / 100, censored_by="late_ratio")
    return Targets(risks, percent_censored / 100)


TARGETS = {scenario: _targets(scenario) for scenario in PUBLISHED}
TARGETS["stress_censoring_model"] = TARGETS["setting1_40pct"]


def calibrate(scenario: str) -> list[tuple[str, float, float]]:
    """Each calibrated parameter's name, solved value and configured value; then the censored share."""
    shipped = plan(scenario).study.design
    assert isinstance(shipped, Parametric)
    design, solved = solve(shipped, TARGETS[scenario])
    rows = []
    for key, values in solved.items():
        configured = value_of(shipped, key)
        if np.ndim(values) == 0:
            rows.append((key, values, configured))
            continue
        for arm, value in enumerate(values):
            rows.append((f"{key}, arm {arm + 1}", value, configured[arm]))
    rows.append(("censored share", design.censored_share(), shipped.censored_share()))
    return rows


def main(scenarios: list[str]) -> None:
    unknown = set(scenarios) - TARGETS.keys()
    if unknown:
        sys.exit(f"No published figures for {', '.join(unknown)}. Choose from: {', '.join(TARGETS)}.")
    rows = []
    for scenario in scenarios or TARGETS:
        for name, solved, configured in calibrate(scenario):
            rows.append((scenario, name, f"{solved:.5f}", f"{configured:.5f}"))
    print(to_terminal(pd.DataFrame(rows, columns=["Scenario", "Parameter", "Solved", "Config"])))


if __name__ == "__main__":
    main(sys.argv[1:])
