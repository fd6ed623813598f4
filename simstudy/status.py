"""`python -m simstudy.status DIR`: what is done, missing and failed in a folder of runs."""

import argparse
from itertools import groupby
from pathlib import Path

from estimators.starting import importing

with importing(__name__):
    import pandas as pd

    from estimators.errors import listing
    from estimators.presentation.text import to_terminal
    from simstudy.commands import short_errors
    from simstudy.errors import StudyError
    from simstudy.store.run_json import find_runs
    from simstudy.store.runs import Run, read_run


def status(folder: Path) -> str:
    rows, notes = [], []
    for path in find_runs(folder):
        name = str(path.relative_to(folder)) if path != folder else path.resolve().name
        try:
            run = read_run(path)
        except StudyError as error:
            rows.append((name, "unreadable", *"––––"))
            notes.append(f"{name}: {error}")
            continue
        errors = sorted(path.glob("errors/*.txt"))
        failed = int(run.summary.drop_duplicates(["method", "horizon"])["failed"].sum())
        state = "job failed" if errors else "partial" if run.partial else "complete"
        state = "not started" if state == "partial" and not run.done else state
        rows.append(
            (name, state, str(run.requested), str(run.done), str(run.requested - run.done), str(failed))
        )
        notes += [f"{name}: {note}" for note in _notes(run, errors)]
    table = pd.DataFrame(rows, columns=["Run", "State", "Requested", "Done", "Missing", "Failed fits"])
    return "\n".join([to_terminal(table), *([""] if notes else []), *notes])


def _notes(run: Run, errors: list[Path]) -> list[str]:
    notes = [f"{path.name} is damaged ({reason})" for path, reason in run._damaged.items()]
    for path in errors:
        last = [line for line in path.read_text("utf-8").splitlines() if line[:1].strip()][-2:]
        notes.append(f"{' '.join(line for line in last if not line.startswith('Traceback'))} (see {path})")
    if run.replicates is not None:
        if run.partial and run.done:
            missing = set(range(1, run.requested + 1)) - set(run.replicates["replicate"])
            notes.append(f"missing replicates {_ranges(sorted(missing))}")
        for method, own in run.replicates.dropna(subset="failure").groupby("method", sort=False):
            numbers, reason = sorted(set(own["replicate"])), own["failure"].mode().iloc[0]
            notes.append(f"{method} failed in replicates {_ranges(numbers)} (most often: {reason})")
    return notes


def _ranges(numbers: list[int]) -> str:
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return listing((f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs), 8)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m simstudy.status", description="Show the state of stored runs."
    )
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results/runs"), help="a run or many")
    with short_errors():
        print(status(parser.parse_args().folder))


if __name__ == "__main__":
    main()
