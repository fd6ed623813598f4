"""A method that crashes or hangs its process fails, and the replicate goes on without it."""

import os

from estimators.errors import listing
from simstudy.errors import StudyError
from simstudy.processes import Death, WorkerKilled
from simstudy.run.replicate import Step
from simstudy.run.worker import DRAWING, LOADING

TIMED_OUT = "it took longer than the timeout"
EXIT_CODES_SHOW_KILLS = os.name == "posix"


def timed_out(failure: object) -> bool:
    return isinstance(failure, str) and failure.startswith(TIMED_OUT)


def has_more_time_now(failure: str, timeout: float | None) -> bool:
    """Whether today's `timeout` is longer than the one that a stored failure names."""
    seconds = float(failure.split()[-2])
    return timeout is None or float(f"{timeout:g}") > seconds


class Pending:
    """A replicate that is still to be computed: its steps, and why others failed and were taken out."""

    def __init__(self, number: int, steps: list[Step]) -> None:
        self.number = number
        self.steps = list(steps)
        self.failures: dict[Step, str] = {}
        self.died_once: set[Step] = set()

    def timed_out(self, place: int, timeout: float | None) -> None:
        self._fail(place, f"{TIMED_OUT} of {timeout:g} s")

    def died(self, place: int, death: Death) -> None:
        """The worker died at this place. If no method is at fault, the study stops."""
        if death.from_outside:
            during = self._activity(place)
            raise WorkerKilled(f"a worker died of {death.cause} {during}, perhaps for lack of memory")
        if place in (LOADING, DRAWING):
            raise StudyError(f"A worker crashed ({death.cause}) {self._activity(place)}.")
        if EXIT_CODES_SHOW_KILLS or self.steps[place] in self.died_once:
            self._fail(place, death.failure)
        else:
            self.died_once.add(self.steps[place])

    def _activity(self, place: int) -> str:
        if place == LOADING:
            return "while it loaded the study"
        if place == DRAWING:
            return f"while the design drew replicate {self.number}"
        labels = dict.fromkeys(label for label, _ in self.steps[place])
        return f"during {listing(labels, 3)} on replicate {self.number}"

    def _fail(self, place: int, reason: str) -> None:
        """A step of several methods is taken apart, to find the one at fault."""
        step = self.steps.pop(place)
        if len(step) > 1:
            self.steps += [(fit,) for fit in step]
        else:
            self.failures[step] = reason
