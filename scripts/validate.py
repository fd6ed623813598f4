"""Draw settings at random, analyse one cohort of each as a user would, and score every interval.

It writes results/validation. docs/validation.md explains the study. The exit status is 1 if an analysis
crashed, or if the intervals for a difference cover under 93% at some level.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import combinations, count, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.special import ndtri
from tqdm import tqdm
from validation.random_settings import draw_setting
from validation.scoring import scores

from estimators import DataError, EstimationWarning, estimate
from estimators.formatting import style
from estimators.formatting.text import to_markdown

ROOT = Path(__file__).resolve().parent.parent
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
        row["warnings"] = " ".join(cause.name for cause in fit._findings.record.causes)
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
    raised = usual["warnings"].str.get_dummies(" ").astype(bool)
    for cause in raised:
        yield "warning", cause.lower().replace("_", " "), "", usual[raised[cause]]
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
    with style.styled():
        figure = Figure(figsize=(style.PAGE_WIDTH, 0.14 * len(halves[0]) + 1))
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
    (folder / "coverage.png").write_bytes(style.render(figure, "png", 150))


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    shares = ["share", "refused", "no interval", "median width", *INTERVALS]
    return table.assign(**{name: (100 * table[name]).round(1) for name in shares})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=ROOT / "results" / "validation")
    parser.add_argument(
        "--only", nargs="+", default=[], help='levels such as "risk: 0.95"; nothing is written'
    )
    options = parser.parse_args()

    numbers = islice(numbers_with(options.only, options.seed), options.settings)
    work = (delayed(trial)(options.seed, number) for number in numbers)
    rows = Parallel(options.n_jobs, return_as="generator")(work)
    trials = pd.DataFrame(tqdm(rows, total=options.settings, mininterval=10))
    trials = trials.reindex(columns=trials.columns.union(INTERVALS, sort=False))
    if options.only:
        print(to_markdown(_in_percent(tabulate(trials)[:1]).astype(str)))
        return 0
    raw = ROOT / "results" / "runs" / f"validation-{options.seed}.parquet"
    raw.parent.mkdir(exist_ok=True)
    trials.to_parquet(raw)

    table = tabulate(trials)
    options.output.mkdir(exist_ok=True)
    _in_percent(table).to_csv(options.output / "coverage.csv", index=False)
    draw(table, options.output)
    shown = table[table["cell"].isin(["all", "apart", "warning"]) | (table["short"] != "")]
    print(to_markdown(_in_percent(shown).astype(str)))
    print(f"Every trial is in {raw}.")
    crashes = trials.loc[trials["crash"] != "", ["number", "crash"]]
    if len(crashes):
        print(f"These ended in an error that names no cause in the data:\n{to_markdown(crashes.astype(str))}")
    failed_levels = (table["cell"] == "level") & (table["differences"] < REQUIRED)
    return 1 if len(crashes) or failed_levels.any() else 0


if __name__ == "__main__":
    sys.exit(main())
