"""`python -m estimators`."""

import sys

from estimators.cli import main

if __name__ == "__main__":
    sys.exit(main())
