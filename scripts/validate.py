"""Validate `estimate`: against a paired benchmark on real shapes of data, and by its coverage of the truth.

It writes results/validation, which docs/validation.md explains. The exit status is 1 if a criterion is not
met. Only the public interface of `estimators` is used, so an earlier release can be validated too.
"""

import argparse
import sys
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Memory, Parallel, delayed
from tqdm import tqdm
from validation import coverage, paired

ROOT = Path(__file__).resolve().parent.parent


def run_all(function: Callable[..., Any], tasks: list[tuple[Any, ...]], options: argparse.Namespace) -> list:
    """Each task's result is stored as it ends, for --resume."""
    stored = Memory(options.work / "tasks", verbose=0).cache(function)
    if not options.resume:
        stored.clear(warn=False)
    results = Parallel(options.n_jobs, return_as="generator")(delayed(stored)(*task) for task in tasks)
    return list(tqdm(results, total=len(tasks), mininterval=10))


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, na_rep='')}")


def paired_study(options: argparse.Namespace) -> list[str]:
    cells = [cell for cell in paired.CELLS if set(options.only) <= set(cell)]
    if not cells:
        sys.exit(f"No analysis has {' and '.join(options.only)}. Write a shape or option as paired.csv does.")
    tasks = [(shape, option, options.seed, options.cohorts) for shape, option in cells]
    pairs = pd.concat(run_all(paired.run_cell, tasks, options), ignore_index=True)
    pairs.to_parquet(options.work / f"paired-{options.seed}.parquet")
    tables = {
        "paired": paired.summarise(pairs),
        "paired_coverage": paired.coverage(pairs),
        "largest_gaps": paired.largest_without_warning(pairs, "gap"),
        "largest_widths": paired.largest_without_warning(pairs, "width ratio"),
    }
    for name, table in tables.items():
        show(name, table.round(2))
        if not options.only:
            table.round(3).to_csv(options.output / f"{name}.csv", index=False)
    print(f"\n{pairs['refusal'].count()} cohorts were refused.")
    return paired.failures(pairs)


def coverage_study(options: argparse.Namespace) -> list[str]:
    numbers = islice(coverage.numbers_with(options.only, options.seed), options.settings)
    trials = pd.DataFrame(run_all(coverage.trial, [(options.seed, number) for number in numbers], options))
    trials = trials.reindex(columns=trials.columns.union(coverage.INTERVALS, sort=False))
    trials.to_parquet(options.work / f"coverage-{options.seed}.parquet")
    table = coverage.tabulate(trials)
    if options.only:  # the chosen settings together are then the one level to judge
        table = table[:1].assign(cell="level", first=" and ".join(options.only))
    else:
        coverage.in_percent(table).to_csv(options.output / "coverage.csv", index=False)
        coverage.draw(table, options.output)
    is_shown = table["cell"].isin(["all", "apart", "warning"]) | (table["short"] != "")
    show("coverage", coverage.in_percent(table if options.only else table[is_shown]))
    print(f"\nThe analyses took {trials['seconds'].sum() / 60:.1f} CPU-minutes.")
    return coverage.failures(trials, table)


def main(arguments: list[str] | None = None) -> int:
    studies = {"paired": paired_study, "coverage": coverage_study}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies, help="by default, both")
    parser.add_argument("--cohorts", type=int, default=paired.MOST_COHORTS, help="at most, in a paired cell")
    parser.add_argument("--settings", type=int, default=10_000, help="of the coverage study")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=ROOT / "results" / "validation")
    parser.add_argument(
        "--work", type=Path, default=ROOT / "results" / "runs" / "validation", help="for every analysis"
    )
    parser.add_argument("--resume", action="store_true", help="keep what an unfinished run of this code did")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        help='a shape or option such as "learners", or levels such as "risk: 0.95"; --output is not written',
    )
    options = parser.parse_args(arguments)
    if options.only and not options.study:
        parser.error("--only needs the name of a study before it.")
    options.output.mkdir(parents=True, exist_ok=True)

    failures = []
    for name in [options.study] if options.study else studies:
        failures += studies[name](options)
    print(f"Every analysis is in {options.work}.")
    print("\n".join(["\nFAILED:", *failures]) if failures else "\nEvery criterion is met.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
