"""The command line: read a file, run `estimate`, print the result and save it."""

import argparse
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from estimators.analysis.estimate import DEFAULTS, analyse
from estimators.analysis.result import Estimates
from estimators.errors import DataError
from estimators.file_formats.containers import FORMATS
from estimators.file_formats.formats import FileOptions
from estimators.file_formats.grids import tidy
from estimators.formatting.text import tolerant_output
from estimators.inputs import request
from estimators.inputs.cohort_file import read_cohort
from estimators.messages import Record
from estimators.specifications.formulas import Terms, check_length
from estimators.specifications.method import OPTIONS
from estimators.specifications.models import MODELS
from estimators.specifications.registry import BACKENDS, CIPWR_FORMS, REGISTRY
from estimators.version import __version__

_FILE_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "na_values")
# An argument in a message: curves=True, missing='drop', or the start of start=COLUMN or imputations=40.
_ARGUMENT = re.compile(rf"\b({'|'.join(DEFAULTS)})=(?:True\b|'(\w+)'|(?=[A-Z0-9'\"]))")
_COLUMN: dict[str, Any] = {"type": tidy, "metavar": "COLUMN"}
_CODES: dict[str, Any] = {"type": tidy, "nargs": "+", "metavar": "CODE"}
_TERMS: dict[str, Any] = {"type": tidy, "nargs": "+", "metavar": "TERMS"}
AddFlag = Callable[..., None]
LARGE = 2_000_000  # bytes from which each step is announced


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m estimators",
        description="Estimate causal risks, and their differences and ratios, from a cohort's file.",
        argument_default=argparse.SUPPRESS,  # so that the defaults are those of `estimate`
        allow_abbrev=False,
    )
    parser.add_argument("file", type=Path, help=FORMATS)
    parser.add_argument("--output", type=Path, default=Path("analysis"), help="folder (default: analysis)")
    parser.add_argument("--version", action="version", version=f"simstudy {__version__}")
    _add_data_flags(_adder(parser, "data"))
    _add_analysis_flags(_adder(parser, "analysis"))
    _add_file_flags(_adder(parser, "file", "Needed only if the file's layout is not detected."))
    return parser


def _adder(parser: argparse.ArgumentParser, title: str, description: str | None = None) -> AddFlag:
    """Each flag can be typed with hyphens or with underscores."""
    group = parser.add_argument_group(title, description)

    def add(name: str, text: str, **options: Any) -> None:
        spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        if DEFAULTS.get(name):
            text += f" (default: {DEFAULTS[name]})"
        group.add_argument(*spellings, help=text, **options)

    return add


def _add_data_flags(add: AddFlag) -> None:
    add("time", "the follow-up time", required=True, **_COLUMN)
    add("event", "the event indicator", required=True, **_COLUMN)
    add("treatment", "the arm", required=True, **_COLUMN)
    add("censor_time", "every subject's censoring time, even after an event", **_COLUMN)
    add("event_code", "the values that mean the event; other values count as censoring", **_CODES)
    add("competing", "the values that mean a competing event", **_CODES)
    add("start", "the starting date; the times are then dates too, and horizons are in days", **_COLUMN)
    add("missing", "drop incomplete rows, or impute covariates", choices=request.MISSING)
    add(
        "imputations",
        "the number of imputations, or the column that numbers stacked imputed data sets",
        type=_number_or_column,
        metavar="M|COLUMN",
    )
    add("categorical", "numeric covariates to treat as categorical", nargs="+", **_COLUMN)


def _add_analysis_flags(add: AddFlag) -> None:
    methods = ", ".join([*REGISTRY, *CIPWR_FORMS])
    add("horizon", "when to estimate the risk", required=True, nargs="+", type=float, metavar="TIME")
    add("method", f"{methods} or all", nargs="+", metavar="NAME")
    add("covariates", "column names or a formula (run as code), for all working models", **_TERMS)
    for model in MODELS:
        add(model, f"the covariates of the {model} model alone", **_TERMS)
    for name, option in OPTIONS.items():
        if option.kind is bool:
            add(name, option.help, action="store_true")
        else:
            add(
                name,
                option.help,
                type=tidy if option.kind is str else option.kind,
                choices=option.choices or None,
            )
    add(
        "curves",
        "add risk curves and the restricted mean time lost",
        action="store_true",
    )
    add("errors", "skip leaves out the methods and horizons that fail", choices=request.ERRORS)
    add("by", "repeat the analysis within each of this column's subgroups", **_COLUMN)
    add("trim", "keep only the subjects in the common support", action="store_true")
    add("reference", "compare with this arm (default: all pairs)", type=tidy, metavar="ARM")
    add("level", "confidence level", type=float)
    add("simultaneous", "add intervals adjusted for comparing several pairs", action="store_true")
    add("bootstrap", "the number of bootstrap resamples", type=int, metavar="B")
    add("seed", "the seed of the resamples, imputations and learners", type=int)
    add("n_jobs", "the number of workers, or -1 for all CPUs", type=int, metavar="N")
    add("backend", "fast is compiled; reference uses statsmodels and lifelines", choices=BACKENDS)


def _add_file_flags(add: AddFlag) -> None:
    add("sheet", "the Excel sheet, or the data frame in an .RData file")
    add("encoding", "the text encoding, such as cp1250")
    add("delimiter", "one character, or the word tab", type=_delimiter)
    add("decimal", "the decimal mark", choices=(".", ","), metavar="MARK")
    add("na_values", "codes for missing values, in place of NA etc.", nargs="*", metavar="TEXT")


def _number_or_column(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text) else tidy(text)


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if len(text) != 1:
        raise argparse.ArgumentTypeError("give one character, or the word tab")
    return text


def main(argv: Sequence[str] | None = None) -> int:
    tolerant_output()
    arguments = vars(_parser().parse_args(argv))
    try:
        _run(arguments)
    except (DataError, OSError) as error:
        print(f"Error: {_in_flags(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, DataError) else 1
    except MemoryError:
        print(
            "Error: out of memory. Use fewer terms, horizons or workers, or a machine with more memory.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _in_flags(text: str) -> str:
    """Rewrite the arguments in a message as command-line flags."""

    def flag(match: re.Match[str]) -> str:
        name = f"--{match[1].replace('_', '-')}"
        if match[0].endswith("=True"):
            return name
        return f"{name} {match[2] or ''}"

    return _ARGUMENT.sub(flag, text)


def _run(arguments: dict[str, Any]) -> None:
    path = arguments.pop("file")
    output = arguments.pop("output")
    options = FileOptions(**{name: arguments.pop(name) for name in _FILE_OPTIONS if name in arguments})
    for name in ("covariates", *MODELS):
        if name in arguments:
            arguments[name] = _terms(arguments[name])
    record = Record(reword=_in_flags)
    started = time.monotonic()
    large = path.is_file() and path.stat().st_size > LARGE

    def announce(step: str) -> None:
        if large or time.monotonic() - started > 10:
            print(f"[{time.monotonic() - started:3.0f} s] {step}", file=sys.stderr, flush=True)

    announce(f"Reading {path.name}")
    data, arguments = read_cohort(path, arguments, options, record)
    _check_output(path, output, arguments["horizon"])
    announce(f"Estimating, on {len(data)} rows")
    data, checked = request.read_request(DEFAULTS | arguments | {"data": data})
    fit = Estimates(analyse(data, checked, record, progress=True))
    print(fit, flush=True)
    announce("Writing the report")
    print(f"\nReport: {fit.save(output)}")
    if fit.warnings:
        print(f"Warnings: {len(fit.warnings)}, listed above and in the report.", file=sys.stderr)


def _terms(words: list[str]) -> Terms:
    """One word may be a formula. Several are columns."""
    return check_length(words[0] if len(words) == 1 else tuple(words))


def _check_output(source: Path, folder: Path, horizons: Sequence[float]) -> None:
    from estimators.report.saving import outputs

    for place in (folder, *folder.parents):
        if place.is_file():
            raise DataError(f"--output must be a folder, and {place} is a file.")
    for path in outputs(folder, horizons):
        if path.exists() and path.samefile(source):
            raise DataError(f"Writing {path} would overwrite the input. Choose another --output.")
