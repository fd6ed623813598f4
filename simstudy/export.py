"""`python -m simstudy.export DIR OUTPUT.csv`: the replicates as the tidy table that R's rsimsum reads."""

import argparse
import sys
from pathlib import Path

from estimators.imports import importing

with importing(__name__):
    import pandas as pd

    from estimators.files import write_atomically
    from estimators.formatting.text import to_spreadsheet
    from simstudy.commands import add_version, short_errors
    from simstudy.errors import StudyError
    from simstudy.measures import KEYS
    from simstudy.report.selection.select import shown_results
    from simstudy.store.factors import factor_table
    from simstudy.store.run_json import MANIFEST, find_runs
    from simstudy.store.runs import read_run, read_summaries
    from simstudy.store.versions import find_versions, version_columns

COLUMNS = [
    "run",
    "scenario",
    "n",
    "estimand",
    "replicate",
    "method",
    "estimate",
    "se",
    "truth",
    "lower",
    "upper",
    "horizon",
    "population",
]


def export(folder: Path, output: Path) -> int:
    """Write every run at or below `folder`, with NA for a failed fit. Returns the number of rows."""
    if output.suffix != ".csv" or (output.exists() and (output.parent / MANIFEST).exists()):
        raise StudyError(f"The output must be a .csv file that is not one of a run's own, unlike {output}.")
    runs = read_summaries(find_runs(folder))
    runs = [run for run in runs if run.done] or runs
    factors = factor_table([(run.folder, run.manifest) for run in runs])
    versions = find_versions(runs)
    shown = shown_results(runs, versions)
    columns = list(dict.fromkeys([*COLUMNS, *factors]))
    parts = []
    rows = 0
    for k, run in enumerate(runs):
        table = _replicates(run.folder)
        settings = factors.iloc[[k] * len(table)].set_index(table.index)
        table = pd.concat([table, settings], axis=1)[columns]
        table = version_columns(table, versions[k], versions)
        table["in_report"] = pd.MultiIndex.from_frame(table[KEYS]).isin(shown[run.folder])
        parts.append(to_spreadsheet(table, "NA", header=k == 0).encode())
        rows += len(table)
    write_atomically(output, b"".join(parts))
    return rows


def _replicates(path: Path) -> pd.DataFrame:
    run = read_run(path)
    if run.replicates is None:
        raise StudyError(f"{path} keeps only summaries. Run the study to get its replicates.")
    if run.partial:
        print(f"{path} is partial: {run.done} of {run.requested} replicates.", file=sys.stderr)
    return run.replicates


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m simstudy.export", description="Export replicates as tidy CSV."
    )
    parser.add_argument("folder", type=Path, help="a run, or a folder of runs")
    parser.add_argument("output", type=Path, help="the CSV file to write")
    add_version(parser)
    arguments = parser.parse_args()
    with short_errors():
        print(f"Wrote {export(arguments.folder, arguments.output)} rows to {arguments.output}")


if __name__ == "__main__":
    main()
