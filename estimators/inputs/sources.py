"""A cohort's file, read for the arguments of `estimate`."""

from pathlib import Path
from typing import Any

import pandas as pd

from estimators.core.cohort import plain
from estimators.core.formulas import variables
from estimators.core.specification import MODELS
from estimators.errors import DataError, listing
from estimators.inputs import columns, oddities, request
from estimators.inputs.record import Record
from estimators.reading.formats import FileOptions, read_table


def read_cohort(
    path: Path, arguments: dict[str, Any], options: FileOptions, record: Record, every_column: bool = False
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and the arguments with the event's labels turned into its codes."""
    roles = {role: arguments[role] for role in request.ROLES if arguments.get(role) is not None}
    formulas = [arguments[name] for name in ("covariates", *MODELS) if name in arguments]

    def used(names: list[str]) -> set[str]:
        return {
            *roles.values(),
            *(v for own in formulas for v in variables(request.terms(own, names))),
        }

    data, notes, labels = read_table(
        path,
        roles,
        used,
        options,
        request.several(arguments.get("categorical")),
        every_column,
        oddities.identifies,
    )
    record.notes += [f"Data: {path.name}.", *notes]
    if labels and roles["event"] in data:
        arguments = arguments | _event_codes(data[roles["event"]], labels, arguments, record)
    return data, arguments


def _event_codes(
    column: pd.Series, labels: dict[Any, str], arguments: dict[str, Any], record: Record
) -> dict[str, Any]:
    """A labelled event may be named by label or by code. Say which labels count, and check them."""
    present = {plain(code): labels.get(code) for code in sorted(column.dropna().unique())}

    def codes(given: Any) -> list[str]:
        named = [
            [c for c, label in present.items() if plain(label) == plain(v)] or [v]
            for v in request.several(given)
        ]
        return [code for own in named for code in own]

    found = {name: codes(arguments.get(name)) for name in ("event_code", "competing")}
    rest = {code: label for code, label in present.items() if code not in map(plain, found["competing"])}
    events = [plain(code) for code in found["event_code"]]
    if not events and set(rest) <= {"0", "1"}:
        events = ["1"]
    elif not events and all(plain(label) in columns.EVENT_WORDS for label in rest.values()):
        events = found["event_code"] = [c for c, label in rest.items() if columns.EVENT_WORDS[plain(label)]]
    elif not events:
        shown = listing(f"{code} ({label})" if label else code for code, label in present.items())
        raise DataError(columns.ask_for_codes(column.name, shown))
    named = {code: label for code, label in present.items() if code in events and label}
    if named:
        record.notes.append(
            f"The event is {listing(f'{label!r} (code {code})' for code, label in named.items())}."
        )
    columns.check_event_label(column.name, named.values(), record)
    return found
