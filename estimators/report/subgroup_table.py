"""The report's table of subgroups: each difference, with the events and the risks behind it."""

from collections.abc import Hashable

import pandas as pd

from estimators.findings import Findings
from estimators.formatting.text import number
from estimators.report import wording


def subgroup_table(fit: Findings, horizon: float) -> pd.DataFrame:
    """A subgroup that lacks an arm has rows for its other arms only."""
    assert fit.subgroups is not None
    table = fit.tables["subgroups"]
    table = table[table["horizon"] == horizon]
    digits = wording.digits_of(table)
    events = []
    risks = []
    for row in table.itertuples():
        subgroup = fit.subgroups[row.subgroup]
        pair = (row.arm, row.reference)
        events.append(" vs ".join(_events(subgroup, arm, horizon) for arm in pair))
        risks.append(" vs ".join(number(_risk(subgroup, row.method, arm, horizon), digits) for arm in pair))
    shown = wording.formatted(table, fit.request.level).drop(columns=["Horizon", "n"])
    place = shown.columns.get_loc("Estimate")
    shown.insert(place, "Events", events)
    shown.insert(place + 1, "Risks", risks)
    return shown.rename(columns={"Estimate": "Difference"})


def _events(subgroup: Findings, arm: Hashable, horizon: float) -> str:
    cohort = subgroup.cohort
    outcomes = cohort.outcome(horizon)[cohort.rows(cohort.arms.index(arm))]
    return f"{outcomes.sum()}/{len(outcomes)}"


def _risk(subgroup: Findings, method: str, arm: Hashable, horizon: float) -> float:
    risks = subgroup.tables["risks"]
    is_wanted = (risks["method"] == method) & (risks["horizon"] == horizon) & (risks["arm"] == arm)
    return risks.loc[is_wanted, "estimate"].item()
