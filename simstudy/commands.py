"""What the commands share: --version, and a short message in place of a traceback."""

import argparse
import contextlib
import sys
from collections.abc import Iterator

from estimators.formatting.text import tolerant_output
from estimators.version import __version__
from simstudy.errors import StudyError


def add_version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"simstudy {__version__}")


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
    tolerant_output()
    try:
        yield
    except (StudyError, OSError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), file=sys.stderr)
        sys.exit(2 if isinstance(error, StudyError) else 1)
    except MemoryError:
        print(
            "Error: out of memory. What was stored is safe. Lower n or n_jobs, or ask for more memory.",
            file=sys.stderr,
        )
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
