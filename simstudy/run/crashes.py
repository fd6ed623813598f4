"""A method that crashes or hangs its process fails, and the replicate goes on without it."""

import os

from estimators.errors import listing
from simstudy.config.study import MethodAtHorizon, Study
from simstudy.errors import StudyError
from simstudy.processes import Death, WorkerKilled
from simstudy.run.replicate import Step, failed
from simstudy.run.worker import DRAWING, LOADING
from simstudy.store.chunks import MethodResult, Replicate

TIMED_OUT = "it took longer than the timeout"


def killed(death: Death, running: list[str]) -> WorkerKilled:
    during = f" during {listing(running)}" if running else ""
    return WorkerKilled(f"a worker died of {death.cause}{during}, perhaps for lack of memory")


def crashed_while_loading(death: Death) -> StudyError:
    return StudyError(f"A worker crashed ({death.cause}) while it loaded the study.")


def timed_out(failure: object) -> bool:
    return isinstance(failure, str) and failure.startswith(TIMED_OUT)


def has_more_time_now(failure: object, timeout: float | None) -> bool:
    """Whether a stored failure is a timeout that today's `timeout` might not bring about."""
    if not timed_out(failure):
        return False
    seconds = float(str(failure).split()[-2])
    return timeout is None or float(f"{timeout:g}") > seconds


class Pending:
    """A replicate that is still to be computed: its steps, and the failures of those that were taken out."""

    def __init__(self, study: Study, number: int, steps: list[Step]) -> None:
        self.study = study
        self.number = number
        self.steps = list(steps)
        self.failures: dict[MethodAtHorizon, MethodResult] = {}
        self.died_once: set[Step] = set()

    def running(self, place: int) -> list[str]:
        """In words, the methods at a place, if it has any."""
        if place in (LOADING, DRAWING):
            return []
        labels = dict.fromkeys(label for label, _ in self.steps[place])
        return [f"{listing(labels, 3)} on replicate {self.number}"]

    def timed_out(self, place: int, timeout: float | None) -> None:
        self._fail(place, f"{TIMED_OUT} of {timeout:g} s")

    def died(self, place: int, death: Death) -> None:
        """The process died while it had only this replicate. If no method is at fault, the study stops."""
        if death.from_outside:
            raise killed(death, self.running(place))
        if place == LOADING:
            raise crashed_while_loading(death)
        if place == DRAWING:
            raise StudyError(
                f"A worker crashed ({death.cause}) while the design drew replicate {self.number}."
            )
        may_have_been_killed = death.code is None or os.name != "posix"  # Windows does not tell
        if may_have_been_killed and self.steps[place] not in self.died_once:
            self.died_once.add(self.steps[place])
            return
        self._fail(place, death.failure)

    def _fail(self, place: int, reason: str) -> None:
        """A step of several methods is taken apart, to find the one at fault."""
        step = self.steps.pop(place)
        if len(step) > 1:
            self.steps += [(fit,) for fit in step]
        else:
            self.failures |= failed(self.study, step, reason)

    def with_failures(self, replicate: Replicate) -> Replicate:
        return replicate._replace(rows=replicate.rows | self.failures)
