"""Errors and warnings, and the wording that they share."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data or the arguments cannot be analysed. The message names the cause.

    Examples
    --------
    >>> import pandas as pd
    >>> from estimators import estimate
    >>> data = pd.DataFrame({"days": [3, 5], "died": [1, 0], "drug": ["A", "B"]})
    >>> try:
    ...     estimate(data, time="day", event="died", treatment="drug", horizon=4)
    ... except DataError as error:
    ...     print(error)
    Unknown column 'day'. Did you mean 'days'? Choose from: days, died, drug.
    """


class FitError(DataError):
    """A working model or an estimator has no usable solution on these data. The message says what to try.

    Examples
    --------
    >>> import pandas as pd
    >>> from estimators import estimate
    >>> data = pd.DataFrame({"days": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
    >>> try:  # a covariate that gives away the outcome
    ...     estimate(data.assign(x=data["days"]), time="days", event="died", treatment="drug", horizon=80,
    ...              outcome="x", pooled=False)
    ... except FitError as error:
    ...     print(error)
    Cannot estimate cipwr at horizon 80: logistic outcome model in arm A: ...
    """


class EstimationWarning(UserWarning):
    """The estimates stand, but something about them needs the analyst's attention.

    The same texts are in the result's `warnings`, so these can be silenced without loss.

    Attributes
    ----------
    cause : str
        A stable identifier, such as "poor_overlap". The manual's page on warnings lists them all.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", EstimationWarning)
    """

    cause: str = ""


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
