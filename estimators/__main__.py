"""`python -m estimators`."""

import sys

from estimators.imports import importing

with importing(__name__):
    from estimators.cli import main

if __name__ == "__main__":
    sys.exit(main())
