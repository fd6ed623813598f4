"""An analysis's notes and warnings. A warning is kept as data, and becomes text only when it is shown."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple


class Cause(StrEnum):
    """What a warning is about, the gravest first. Users rely on these values; docs/warnings.md lists them."""

    UNREACHABLE_HORIZON = auto()
    EVENT_CODING = auto()
    REPEATED_ROWS = auto()
    MISSING_VALUE_CODE = auto()
    NO_EVENTS = auto()
    DOUBTFUL_HORIZON = auto()
    FORMULA = auto()
    SPELLING = auto()
    SKIPPED = auto()
    SUBGROUP_NOT_ESTIMATED = auto()
    WEIGHTS_DEFINE_POPULATION = auto()
    LAST_SUBJECTS = auto()
    DEGENERATE_RISK = auto()
    FEW_CLUSTERS = auto()
    OUTLYING_RESAMPLES = auto()
    NARROW_INTERVAL = auto()
    NON_PROPORTIONAL_HAZARDS = auto()
    POOR_OVERLAP = auto()
    EXTREME_WEIGHTS = auto()
    IMBALANCE = auto()
    DROPPED_ROWS = auto()
    MOSTLY_MISSING = auto()
    FEW_IMPUTATIONS = auto()
    LEARNERS = auto()
    POOLED_MODELS = auto()
    SMALL_ARM = auto()
    ABSENT_LEVEL = auto()
    SEPARATION = auto()
    SPARSE_MODEL = auto()
    TIED_TIMES = auto()
    ESTIMATOR = auto()
    FAILED_RESAMPLES = auto()
    DROPPED_TERM = auto()
    IN_SUBGROUP = auto()
    OPTION_WITHOUT_EFFECT = auto()
    EMPTY_CATEGORY = auto()
    RESAMPLE_PROBLEMS = auto()

    @property
    def rank(self) -> int:
        return list(Cause).index(self)

    @property
    def is_about_the_input(self) -> bool:
        """Whether it may explain why an analysis failed."""
        return self.rank < Cause.SKIPPED.rank


class Message(NamedTuple):
    """One thing to warn of. Each text is made of whole sentences.

    Attributes
    ----------
    summary : what was found
    details : what that means for the results
    advice : what to do
    scope : which methods, horizons or imputed data sets it concerns, unless that is all of them
    subgroup : the subgroup that it is about, if any
    """

    cause: Cause
    summary: str
    details: str = ""
    advice: str = ""
    scope: str = ""
    subgroup: str = ""

    @property
    def text(self) -> str:
        return " ".join(filter(None, [self.summary, self.details, self.advice, self.scope]))


class WarningText(str):
    """A warning as users get it. `cause` is a stable identifier, such as "poor_overlap"."""

    cause: str


@dataclass
class Record:
    """What became of the rows, the notes for the header, and the messages behind the warnings.

    Attributes
    ----------
    topics : what a note is about, for those whose numbers vary among imputed data sets
    reword : applied to each warning's text, so that the command line can name its flags
    """

    dropped: int = 0
    weightless: int = 0
    trimmed: int = 0
    notes: list[str] = field(default_factory=list)
    topics: dict[str, str] = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    reword: Callable[[str], str] = str

    def note(self, topic: str, *texts: str) -> None:
        for place, text in enumerate(texts):
            self.notes.append(text)
            self.topics[text] = f"{topic} {place}"

    def warn(self, cause: Cause, summary: str, details: str = "", advice: str = "") -> None:
        self.add([Message(cause, summary, details, advice)])

    def add(self, messages: Iterable[Message]) -> None:
        """Keep each once, with the gravest causes first."""
        distinct = dict.fromkeys([*self.messages, *messages])
        self.messages = sorted(distinct, key=lambda message: message.cause.rank)

    @property
    def warnings(self) -> list[WarningText]:
        """One for each cause, and for each subgroup that it is about."""
        texts: dict[tuple[Cause, str], list[str]] = defaultdict(list)
        for message in self.messages:
            texts[message.cause, message.subgroup].append(message.text)
        warnings = []
        for (cause, _), parts in texts.items():
            warning = WarningText(self.reword(" ".join(parts)))
            warning.cause = cause.value
            warnings.append(warning)
        return warnings
