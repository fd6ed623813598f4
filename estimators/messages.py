"""What the analyst is to be told, collected as an analysis goes."""

from bisect import bisect
from dataclasses import dataclass, field
from enum import IntEnum, auto


class Cause(IntEnum):
    """What a warning can be about, the gravest first."""

    UNREACHABLE = auto()
    EVENT_CODING = auto()
    REPEATED_ROWS = auto()
    MISSING_CODE = auto()
    NO_EVENTS = auto()
    HORIZON = auto()
    FORMULA = auto()
    SPELLING = auto()
    SKIPPED = auto()
    NO_SUBGROUP = auto()
    GIVEN_POPULATION = auto()
    LAST_SUBJECTS = auto()
    DEGENERATE_RISK = auto()
    FEW_CLUSTERS = auto()
    WILD_RESAMPLES = auto()
    LEARNED_INTERVAL = auto()
    HAZARDS = auto()
    OVERLAP = auto()
    EXTREME_WEIGHTS = auto()
    IMBALANCE = auto()
    DROPPED_ROWS = auto()
    MOSTLY_MISSING = auto()
    FEW_IMPUTATIONS = auto()
    NOT_LEARNED = auto()
    SMALL_ARM = auto()
    ABSENT_LEVEL = auto()
    SEPARATION = auto()
    THIN_MODEL = auto()
    COARSE_TIME = auto()
    ESTIMATOR = auto()
    FAILED_RESAMPLES = auto()
    DROPPED_TERM = auto()
    IN_SUBGROUPS = auto()
    IDLE_OPTION = auto()
    EMPTY_CATEGORY = auto()
    RESAMPLES = auto()


@dataclass
class Record:
    """What became of the rows, and what the analyst is to be told: one warning for each of the `causes`."""

    dropped: int = 0
    weightless: int = 0
    trimmed: int = 0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    causes: list[Cause] = field(default_factory=list)

    def warn(self, cause: Cause, text: str) -> None:
        """A second text of the same cause joins the first. The gravest cause comes first."""
        if cause in self.causes:
            place = self.causes.index(cause)
            if text not in self.warnings[place]:
                self.warnings[place] += f" {text}"
        else:
            place = bisect(self.causes, cause)
            self.causes.insert(place, cause)
            self.warnings.insert(place, text)
