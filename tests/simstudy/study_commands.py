"""python -m simstudy, without the time that a new process and a run's figures take."""

import logging
import sys

import pytest

from simstudy import cli

WITHOUT_FIGURES = """
import sys
from simstudy.run import outputs

if "pytest" not in sys.modules:
    outputs._draw_figures = lambda run: None
"""
"""For the plugin or the script of a study that does need a new process."""


def simstudy_command(*arguments):
    """Run python -m simstudy in this process, and return its exit status."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["simstudy", *map(str, arguments)])
        patch.setattr(logging.root, "handlers", [])  # Hydra sets up logging for the whole process
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code
        finally:
            logging.root.setLevel(logging.WARNING)
            for handler in logging.root.handlers:
                handler.close()
    return 0
