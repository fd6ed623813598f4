"""Errors and warnings, and the wording that they share."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data or the arguments cannot be analysed. The message names the cause."""


class FitError(DataError):
    """A working model or an estimator has no usable solution on these data."""


class EstimationWarning(UserWarning):
    """The estimates stand, but something about them needs the analyst's attention."""


def listing(values: Iterable[object], limit: int = 10) -> str:
    """Join the first `limit` values with commas, and count the rest."""
    items = [str(value) for value in values]
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def unknown(what: str, given: object, choices: Iterable[object]) -> str:
    """Say that `given` is not one of `choices`, and suggest the closest."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(given).casefold(), names, n=1)
    hint = f" Did you mean {names[close[0]]!r}?" if close else ""
    return f"Unknown {what} {given!r}.{hint} Choose from: {listing(names.values(), 40)}."
