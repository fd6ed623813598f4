"""`python -m simstudy.export DIR OUTPUT.csv`: the replicates as the tidy table that R's rsimsum reads."""

import argparse
import sys
from pathlib import Path

from estimators.starting import importing

with importing(__name__):
    from estimators.files import write_atomically
    from estimators.presentation.text import to_spreadsheet
    from simstudy.commands import short_errors
    from simstudy.errors import StudyError
    from simstudy.store.factors import factor_table
    from simstudy.store.run_json import MANIFEST, find_runs, read_manifest
    from simstudy.store.runs import read_run
    from simstudy.store.versions import find_versions, traces, version_columns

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
    paths, parts, rows = find_runs(folder), list[bytes](), 0
    factors = factor_table([(path, read_manifest(path)) for path in paths])
    summaries, traced = zip(*((run.summary_only(), traces(run)) for run in map(read_run, paths)), strict=True)
    versions = find_versions(summaries, traced)
    for k, path in enumerate(paths):
        run = read_run(path)
        if run.replicates is None:
            raise StudyError(f"{path} keeps only summaries. Run the study to get its replicates.")
        if run.partial:
            print(f"{path} is partial: {run.done} of {run.requested} replicates.", file=sys.stderr)
        table = run.replicates.assign(**{key: column.iloc[k] for key, column in factors.items()})
        table = version_columns(table[list(dict.fromkeys([*COLUMNS, *factors]))], versions[k], versions)
        parts.append(to_spreadsheet(table, "NA", header=not k).encode())
        rows += len(table)
    write_atomically(output, b"".join(parts))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m simstudy.export", description="Export replicates as tidy CSV."
    )
    parser.add_argument("folder", type=Path, help="a run, or a folder of runs")
    parser.add_argument("output", type=Path, help="the CSV file to write")
    arguments = parser.parse_args()
    with short_errors():
        print(f"Wrote {export(arguments.folder, arguments.output)} rows to {arguments.output}")


if __name__ == "__main__":
    main()
