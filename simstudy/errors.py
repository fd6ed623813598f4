"""The error that a study reports without a traceback."""


class StudyError(ValueError):
    """A config, or a stored run, cannot be used. The message names the cause."""
