"""The error that a study reports without a traceback, and its notices."""

import sys


class StudyError(ValueError):
    """A config, or a stored run, cannot be used. The message names the cause."""


def notify(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
