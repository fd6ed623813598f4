"""`python -m simstudy.report FOLDER...`: tables, figures and report.html, simulating nothing."""

import argparse
import sys
from pathlib import Path

from estimators.imports import importing

with importing(__name__):
    from simstudy.commands import add_version, short_errors
    from simstudy.report.build import build_report
    from simstudy.report.figures.drawing import FIGURE_SETS


def main() -> None:
    parser = argparse.ArgumentParser("python -m simstudy.report", description="Report on stored runs.")
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help="a run, or a folder of runs")
    parser.add_argument("--output", type=Path, help="where to write (default: the folder, if there is one)")
    parser.add_argument("--methods", nargs="+", default=[], metavar="KEY", help="show only these methods")
    parser.add_argument("--all-versions", action="store_true", help="also show earlier versions of your code")
    parser.add_argument(
        "--figures",
        choices=FIGURE_SETS,
        default="all",
        help="main draws only bias, RMSE and coverage, for the study as a whole (default: all)",
    )
    parser.add_argument(
        "--no-titles",
        dest="titles",
        action="store_false",
        help="draw figures without their overall titles, for a journal",
    )
    add_version(parser)
    arguments = parser.parse_args()
    if arguments.output is None:
        if len(arguments.folders) > 1:
            parser.error("with several folders, give --output to say where the report goes")
        arguments.output = arguments.folders[0]
    with short_errors():
        page, warnings = build_report(**vars(arguments))
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Report: {page}")


if __name__ == "__main__":
    main()
