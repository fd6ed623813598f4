"""`python -m simstudy.report DIR`: tables, figures and report.html, simulating nothing."""

import argparse
import sys
from pathlib import Path

from estimators.starting import importing

with importing(__name__):
    from simstudy.commands import short_errors
    from simstudy.report.build import build_report


def main() -> None:
    parser = argparse.ArgumentParser("python -m simstudy.report", description="Report on stored runs.")
    parser.add_argument("folder", type=Path, help="a run, or a folder of runs")
    parser.add_argument("--output", type=Path, help="where to write (default: the folder itself)")
    parser.add_argument("--all-versions", action="store_true", help="also show earlier versions of your code")
    arguments = parser.parse_args()
    with short_errors():
        page, warnings = build_report(
            arguments.folder, arguments.output or arguments.folder, arguments.all_versions
        )
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Report: {page}")


if __name__ == "__main__":
    main()
