"""The coverage study: one cohort of each random setting is analysed, and every interval is scored."""

import sys
import time
import warnings
from collections.abc import Iterator
from itertools import combinations, count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from estimators import DataError, EstimationWarning, estimate
from validation.random_settings import draw_setting
from validation.scoring import cause, scores

REQUIRED = 0.93
INTERVALS = [
    *("differences", "risks", "ratios", "pairs jointly", "time lost", "its differences", "bands"),
    *("subgroups", "heterogeneity"),
]
# Other values give the narrower intervals of earlier releases, or another level. They are tabulated apart.
USUAL = {"interval": "logit", "variance": "hc3", "level": "0.95"}


def trial(seed: int, number: int) -> dict[str, Any]:
    """One setting's levels and scores."""
    rng = np.random.default_rng([seed, number])
    setting = draw_setting(rng)
    data = setting.kind.draw(rng)
    row: dict[str, Any] = {"number": number, **setting.levels, "refusal": "", "crash": "", "warnings": ""}
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", EstimationWarning)
            fit = estimate(data, **setting.arguments, n_jobs=1, progress=False)
        row |= scores(fit, setting, data)
        row["warnings"] = ";".join(map(cause, fit.warnings))
    except DataError as error:
        row["refusal"] = str(error)
    except Exception as error:
        row["crash"] = f"{type(error).__name__}: {error}"
    return row | {"seconds": time.process_time() - start}


def numbers_with(levels: list[str], seed: int) -> Iterator[int]:
    """Of the settings that have all these levels."""
    last_found = 0
    for number in count():
        setting = draw_setting(np.random.default_rng([seed, number]))
        if set(levels) <= {f"{name}: {level}" for name, level in setting.levels.items()}:
            last_found = number
            yield number
        elif number - last_found > 20_000:
            sys.exit(f"No setting has {' and '.join(levels)}. Write the levels as coverage.csv does.")


def cells(trials: pd.DataFrame) -> Iterator[tuple[str, str, str, pd.DataFrame]]:
    """The kind of each cell, its one or two conditions, and its trials."""
    factors = list(draw_setting(np.random.default_rng(0)).levels)
    is_usual = pd.DataFrame({name: trials[name] == value for name, value in USUAL.items()})
    usual = trials[is_usual.all(axis=1)]
    yield "all", "", "", usual
    factors = [name for name in factors if name not in USUAL]
    for name in factors:
        for level, rows in sorted(usual.groupby(name), key=lambda group: _in_order(group[0])):
            yield "level", f"{name}: {level}", "", rows
    for name in USUAL:
        only_this_differs = ~is_usual[name] & is_usual.drop(columns=name).all(axis=1)
        for level, rows in trials[only_this_differs].groupby(name):
            yield "apart", f"{name}: {level}", "", rows
    raised = usual["warnings"].str.get_dummies(";").astype(bool)
    for name in raised:
        yield "warning", name, "", usual[raised[name]]
    yield "warning", "none", "", usual[~raised.any(axis=1) & (usual["refusal"] == "")]
    for first, second in combinations(factors, 2):
        for (one, other), rows in usual.groupby([first, second]):
            yield "pair", f"{first}: {one}", f"{second}: {other}", rows


def _in_order(level: str) -> tuple[float, str]:
    number = pd.to_numeric(level, errors="coerce")
    return (np.inf if np.isnan(number) else number), level


def tabulate(trials: pd.DataFrame) -> pd.DataFrame:
    """A cohort counts once in a coverage, however many intervals it has."""
    rows = []
    for kind, first, second, chosen in cells(trials):
        given = chosen[INTERVALS].count()
        row = {"cell": kind, "first": first, "second": second, "cohorts": len(chosen)}
        row["refused"] = (chosen["refusal"] != "").mean()
        row["no interval"] = ((chosen["refusal"] == "") & chosen["differences"].isna()).mean()
        row["median width"] = chosen["width"].dropna().median() if given["differences"] else np.nan
        rows.append(row | chosen[INTERVALS].mean().to_dict() | given.add_prefix("n ").to_dict())
    table = pd.DataFrame(rows)
    table.insert(4, "share", table["cohorts"] / table["cohorts"][0])
    table["short"] = _shortfalls(table)
    return table.drop(columns=[f"n {name}" for name in INTERVALS[1:]]).rename(
        columns={"n differences": "scored"}
    )


def _shortfalls(table: pd.DataFrame) -> list[str]:
    """The intervals that cover under 93%, and under 95% by more than chance explains among so many cells.

    The differences must reach 93% at every single level, with no allowance for chance.
    """
    tested = table["cell"].isin(["all", "level", "pair"])
    short = {}
    for name in INTERVALS:
        counts = table[f"n {name}"]
        z = -ndtri(0.05 / (counts > 0).groupby(table["cell"]).transform("sum").clip(lower=1))
        beyond_chance = 0.95 - table[name] > z * np.sqrt(0.95 * 0.05 / counts) + 0.5 / counts
        short[name] = tested & beyond_chance & (table[name] < REQUIRED) & (counts >= 30)
    short["differences"] |= (table["cell"] == "level") & (table["differences"] < REQUIRED)
    return [", ".join(row.index[row]) for _, row in pd.DataFrame(short).iterrows()]


def draw(table: pd.DataFrame, folder: Path) -> None:
    levels = table[table["cell"] == "level"]
    halves = np.array_split(np.arange(len(levels)), 2)
    figure = Figure(figsize=(10, 0.19 * len(halves[0]) + 1), layout="constrained")
    for axes, half in zip(figure.subplots(1, 2), halves, strict=True):
        rows = levels.iloc[half]
        places = np.arange(len(rows))
        margin = 196 * np.sqrt(0.95 * 0.05 / rows["scored"])
        axes.errorbar(100 * rows["differences"], places, xerr=margin, fmt="o", ms=3, label="Differences")
        axes.plot(100 * rows["risks"], places, "x", ms=4, label="Risks")
        axes.axvline(95, color="black", lw=0.7)
        axes.axvline(100 * REQUIRED, color="black", lw=0.7, ls="--")
        axes.set_yticks(places, rows["first"])
        axes.set(xlim=(90, 100), ylim=(len(rows), -1), xlabel="Coverage of 95% intervals (%)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(folder / "coverage.png", dpi=110)


def in_percent(table: pd.DataFrame) -> pd.DataFrame:
    shares = ["share", "refused", "no interval", "median width", *INTERVALS]
    return table.assign(**{name: (100 * table[name]).round(1) for name in shares})


def failures(trials: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    """A sentence for each analysis that crashed, and for each level whose differences cover too little."""
    crashed = trials[trials["crash"] != ""]
    found = [f"Setting {row.number} crashed with {row.crash}" for row in crashed.itertuples()]
    short = table[(table["cell"] == "level") & (table["differences"] < REQUIRED)]
    for row in short.itertuples():
        found.append(f"{row.first}: differences cover {row.differences:.1%} in {row.scored} cohorts.")
    return found
