"""The error that a study reports without a traceback, and its notices."""

import sys


class StudyError(ValueError):
    """A config, or a stored run, cannot be used. The message names the cause.

    It is a ``ValueError``. The commands print its message without a traceback, and exit with status 2.

    Examples
    --------
    >>> from simstudy import StudyError, run_study
    >>> try:
    ...     run_study("setting1_30pct", n=1)
    ... except StudyError as error:
    ...     print(error)
    n must be at least 2, not 1.
    """


def notify(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
