"""`python -m simstudy.status DIR`: what is done, missing and failed in a folder of runs."""

import argparse
from pathlib import Path

from estimators.imports import importing

with importing(__name__):
    import pandas as pd

    from estimators.errors import listing
    from estimators.formatting.text import to_terminal
    from simstudy.commands import add_version, short_errors
    from simstudy.errors import StudyError
    from simstudy.measures import NO_VALUE, failed_fits
    from simstudy.store.run_json import find_runs
    from simstudy.store.runs import Run, read_run


COLUMNS = ["Run", "State", "Requested", "Done", "Missing", "Failed fits"]


def status(folder: Path) -> str:
    rows = []
    notes = []
    for path in find_runs(folder):
        name = path.resolve().name if path == folder else str(path.relative_to(folder))
        try:
            run = read_run(path)
        except StudyError as error:
            rows.append([name, "unreadable", "–", "–", "–", "–"])
            notes.append(f"{name}: {error}")
            continue
        errors = sorted(path.glob("errors/*.txt"))
        failed = int(failed_fits(run.summary)["failed"].sum())
        counts = run.requested, run.done, run.requested - run.done, failed
        rows.append([name, _state(run, errors), *map(str, counts)])
        notes += [f"{name}: {note}" for note in _notes(run, errors)]
    text = to_terminal(pd.DataFrame(rows, columns=COLUMNS))
    if notes:
        text += "\n\n" + "\n".join(notes)
    return text


def _state(run: Run, errors: list[Path]) -> str:
    if errors:
        return "job failed"
    if not run.partial:
        return "complete"
    return "partial" if run.done else "not started"


def _notes(run: Run, errors: list[Path]) -> list[str]:
    notes = [f"{path.name} is damaged ({reason})" for path, reason in run.damaged_files.items()]
    notes += [f"{_message(path)} (see {path})" for path in errors]
    if run.replicates is None:
        return notes
    if run.partial and run.done:
        missing = set(range(1, run.requested + 1)) - set(run.replicates["replicate"])
        notes.append(f"missing replicates {_ranges(missing)}")
    failures = run.replicates.dropna(subset="failure")
    for method, rows in failures[failures["failure"] != NO_VALUE].groupby("method", sort=False):
        numbers = _ranges(set(rows["replicate"]))
        reason = rows["failure"].mode().iloc[0]
        notes.append(f"{method} failed in replicates {numbers} (most often: {reason})")
    return notes


def _message(traceback: Path) -> str:
    """The end of a stored traceback: the exception, and the note that may follow it."""
    unindented = [line for line in traceback.read_text("utf-8").splitlines() if line[:1].strip()]
    return " ".join(line for line in unindented[-2:] if not line.startswith("Traceback"))


def _ranges(numbers: set[int]) -> str:
    """Such as "1-3, 7"."""
    firsts = sorted(number for number in numbers if number - 1 not in numbers)
    lasts = sorted(number for number in numbers if number + 1 not in numbers)
    ranges = zip(firsts, lasts, strict=True)
    return listing((first if first == last else f"{first}-{last}" for first, last in ranges), 8)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m simstudy.status", description="Show the state of stored runs."
    )
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results/runs"), help="a run or many")
    add_version(parser)
    with short_errors():
        print(status(parser.parse_args().folder))


if __name__ == "__main__":
    main()
