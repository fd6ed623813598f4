"""`python -m simstudy`. The task lives in an importable module, because submitit pickles it."""

from estimators.imports import importing

with importing(__name__):
    from simstudy.cli import main

if __name__ == "__main__":
    main()
