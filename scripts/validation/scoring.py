"""Which of an analysis's intervals hold the truth."""

from typing import Any

import numpy as np
import pandas as pd

from estimators import Estimates
from validation.known_cohorts import GROUPS, VISITS, Floats, Ints, everyone
from validation.random_settings import Setting

STEPS = 240  # for the area under a true curve; every visit is among them


def cause(warning: str) -> str:
    """Before release 0.5.0 a warning had no `cause`, so its first words stand in."""
    return getattr(warning, "cause", " ".join(warning.split()[:3]))


def scores(fit: Estimates, setting: Setting, data: pd.DataFrame) -> dict[str, float]:
    """For each kind of interval, the share of those given that hold the truth; NaN if none was given.

    `width` is the differences' mean width, since a useless interval also covers.
    """
    among = None
    if setting.options["trim"]:  # the truth is then that of the subjects who remain
        kept = data.loc[fit.weights.index]
        among = (kept["true_x"].to_numpy(), kept["true_group"].to_numpy(), kept["weight"].to_numpy())
    truth = _Truth(setting, among)
    found = {
        "width": (fit.differences["upper"] - fit.differences["lower"]).mean(),
        "differences": _covered(fit.differences, truth.of(fit.differences)),
        "risks": _covered(fit.risks, truth.of(fit.risks)),
        "ratios": _covered(fit.ratios, truth.of(fit.ratios, ratio=True)),
    }
    if "simultaneous_lower" in fit.differences:
        found["pairs jointly"] = _all_covered(fit.differences, truth.of(fit.differences))
    if fit.curves is not None:
        for name, table in (("time lost", fit.time_lost), ("its differences", fit.time_lost_differences)):
            found[name] = _covered(table, truth.of(table, lost=True))
        found["bands"] = _bands([fit.curves, fit.curve_differences], truth)
    if fit.subgroups and not setting.options["trim"]:  # which leaves each subgroup a population of its own
        found["subgroups"] = _of_subgroups(fit.subgroups, setting)
    same_differences = setting.options["by"] == "half" or setting.kind.effect == "none"
    if fit.heterogeneity is not None and same_differences and not setting.options["trim"]:
        p_values = fit.heterogeneity["p_value"].dropna()
        found["heterogeneity"] = (p_values > 1 - setting.options["level"]).mean()
    return found


def _of_subgroups(subgroups: dict[Any, Estimates], setting: Setting) -> float:
    x, group, weights = everyone()
    shares = []
    for value, fit in subgroups.items():
        is_member = GROUPS[group] == value if setting.options["by"] == "group" else True
        truth = _Truth(setting, (x, group, weights * is_member))
        if fit.risks["arm"].nunique() == setting.kind.arms:  # or its overlap population is another
            shares.append(_covered(fit.differences, truth.of(fit.differences)))
    return float(pd.Series(shares, dtype=float).mean())


class _Truth:
    """For everyone, or `among` weighted values of x and group."""

    def __init__(self, setting: Setting, among: tuple[Floats, Ints, Floats] | None) -> None:
        self.kind = setting.kind
        self.population = setting.options["population"]
        self.among = among

    def risks(self, times: Floats) -> Floats:
        return self.kind.true_risks(times, self.population, self.among)

    def curves(self, times: Floats) -> Floats:
        """As `risks`, at many times."""
        if VISITS[self.kind.ties]:
            return self.risks(times)
        knots = np.linspace(0, 1, STEPS + 1) ** 2
        return np.column_stack([np.interp(times, knots, curve) for curve in self.risks(knots).T])

    def time_lost(self, horizon: float) -> Floats:
        middles = (np.arange(round(STEPS * horizon)) + 0.5) / STEPS
        return self.risks(middles).sum(axis=0) / STEPS

    def of(self, table: pd.DataFrame, ratio: bool = False, lost: bool = False) -> Floats:
        """For each row."""
        horizons, place = np.unique(table["horizon"], return_inverse=True)
        values = np.array([self.time_lost(h) for h in horizons]) if lost else self.risks(horizons)
        return self.contrast(values[place], table, ratio)

    def contrast(self, values: Floats, table: pd.DataFrame, ratio: bool = False) -> Floats:
        """From each row's (J,) true values."""
        rows = np.arange(len(table))
        labels = pd.Index(self.kind.labels)
        in_arm = values[rows, labels.get_indexer(table["arm"])]
        if "reference" not in table:
            return in_arm
        in_reference = values[rows, labels.get_indexer(table["reference"])]
        return in_arm / in_reference if ratio else in_arm - in_reference


def _holds(table: pd.DataFrame, truth: Floats, prefix: str = "") -> pd.Series:
    """1 or 0; NaN for a row without an interval."""
    lower = table[f"{prefix}lower"]
    upper = table[f"{prefix}upper"]
    return ((lower <= truth) & (truth <= upper)).astype(float).where(lower.notna())


def _covered(table: pd.DataFrame, truth: Floats) -> float:
    return float(_holds(table, truth).mean())


def _all_covered(table: pd.DataFrame, truth: Floats) -> float:
    return float(_holds(table, truth, "simultaneous_").groupby(table["horizon"]).min().mean())


def _bands(tables: list[pd.DataFrame], truth: _Truth) -> float:
    """A band must hold the true curve just after each of its steps, and just before the next."""
    held = []
    times = np.unique(tables[0]["time"])
    after = truth.curves(times)
    before_next = truth.curves(np.append(times[1:] - 1e-6, times[-1]))
    for table in tables:
        step = times.searchsorted(table["time"])
        holds = _holds(table, truth.contrast(after[step], table), "band_")
        holds *= _holds(table, truth.contrast(before_next[step], table), "band_")
        keys = [table[key] for key in ("arm", "reference") if key in table]
        held += list(holds.groupby(keys).min())
    return float(pd.Series(held).mean())
