"""Read a cohort's file, and match the arguments of `estimate` to its columns and value labels."""

from pathlib import Path
from typing import Any

import pandas as pd

from estimators.data.cohort import plain
from estimators.errors import DataError, listing
from estimators.file_formats.formats import FileOptions, read_table
from estimators.inputs import columns, request, suspicious_values
from estimators.messages import Record
from estimators.specifications.formulas import variables
from estimators.specifications.models import MODELS


def read_cohort(
    path: Path, arguments: dict[str, Any], options: FileOptions, record: Record, every_column: bool = False
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data and the arguments, with event labels translated to codes and arm codes to labels."""
    roles = {role: arguments[role] for role in request.ROLES if arguments.get(role) is not None}
    if isinstance(arguments.get("imputations"), str):
        roles["imputations"] = arguments["imputations"]
    formulas = [arguments[name] for name in ("covariates", *MODELS) if name in arguments]

    def used(names: list[str]) -> set[str]:
        needed = set(roles.values())
        for formula in formulas:
            needed.update(variables(request.terms(formula, names)))
        return needed

    data, notes, labels = read_table(
        path,
        roles,
        used,
        options,
        request.several(arguments.get("categorical")),
        every_column,
        suspicious_values.identifies,
    )
    respelled = _with_the_files_spelling(arguments, roles, list(data.columns), record)
    if respelled:
        return read_cohort(path, arguments | respelled, options, record, every_column)
    record.notes += [f"Data: {path.name}.", *notes]
    event = roles["event"]
    if labels.get(event) and event in data:
        arguments = arguments | _event_codes(data[event], labels[event], arguments, record)
    for option in ("focal", "reference"):
        if arguments.get(option) is not None and roles["treatment"] in labels:
            arm = _arm_by_label(option, arguments[option], labels[roles["treatment"]], record)
            arguments = arguments | {option: arm}
    return data, arguments


def _with_the_files_spelling(
    arguments: dict[str, Any], roles: dict[str, str], names: list[str], record: Record
) -> dict[str, Any]:
    """The arguments that name a column in another case than the file does. Formulas are left as typed."""

    def spelled(given: str) -> str:
        matches = [name for name in names if name.casefold() == given.casefold()]
        if len(matches) != 1 or matches == [given]:
            return given
        record.notes.append(f"{given} is taken to mean the column {matches[0]}.")
        return matches[0]

    respelled: dict[str, Any] = {}
    for role, name in roles.items():
        if spelled(name) != name:
            respelled[role] = spelled(name)
    for option in ("categorical", "covariates", *MODELS):
        terms = request.terms(arguments.get(option), names)
        if not isinstance(terms, str) and tuple(map(spelled, terms)) != terms:
            respelled[option] = tuple(map(spelled, terms))
    return respelled


def _arm_by_label(option: str, given: Any, names: dict[Any, str], record: Record) -> Any:
    """An arm's label, given its label or its code. A matching label takes precedence."""
    by_code = {plain(code): name for code, name in names.items()}
    coded = by_code.get(plain(given))
    if coded is None or plain(coded) == plain(given):
        return given
    if plain(given) in map(plain, names.values()):
        record.notes.append(
            f"The {option} arm is the one labelled {given}, not {coded!r}, which has that code."
        )
        return given
    record.notes.append(f"The {option} arm is {coded!r} (code {given}).")
    return coded


def _event_codes(
    column: pd.Series, labels: dict[Any, str], arguments: dict[str, Any], record: Record
) -> dict[str, Any]:
    """A labelled event may be named by label or by code. Say which labels count, and check them."""
    present = {plain(code): labels.get(code) for code in sorted(column.dropna().unique())}

    def codes(given: Any) -> list[str]:
        as_codes = []
        for value in request.several(given):
            with_that_label = [code for code, label in present.items() if plain(label) == plain(value)]
            as_codes += with_that_label or [value]
        return as_codes

    found = {name: codes(arguments.get(name)) for name in ("event_code", "competing")}
    rest = {code: label for code, label in present.items() if code not in map(plain, found["competing"])}
    events = [plain(code) for code in found["event_code"]]
    if not events and set(rest) <= {"0", "1"}:
        events = ["1"]
    elif not events and all(plain(label) in columns.EVENT_WORDS for label in rest.values()):
        events = [code for code, label in rest.items() if columns.EVENT_WORDS[plain(label)]]
        found["event_code"] = events
    elif not events:
        shown = listing(f"{code} ({label})" if label else code for code, label in present.items())
        raise DataError(columns.ask_for_codes(column.name, shown))
    named = {code: label for code, label in present.items() if code in events and label}
    if named:
        shown = listing(f"{label!r} (code {code})" for code, label in named.items())
        record.notes.append(f"The event is {shown}.")
    columns.check_event_label(column.name, named.values(), record)
    return found
