"""All that an analysis found, as plain data. Words, figures and files are made from this."""

from dataclasses import dataclass, field

import pandas as pd

from estimators.analysis.request import Request
from estimators.core.cohort import Cohort


@dataclass
class Record:
    """What became of the rows, and what the analyst is to be told."""

    dropped: int = 0
    trimmed: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Findings:
    """`tables` has the public tables of `Estimates`, by name."""

    request: Request
    cohort: Cohort
    record: Record
    tables: dict[str, pd.DataFrame]
