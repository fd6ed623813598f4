"""What each method of a replicate would have cost by itself, although the methods share their fits.

Work is timed in pieces. Whatever is computed once and then kept in a cache is a piece, and a method is
charged in full for every piece that it uses, whichever method came to it first. The clock is the wall's,
which also counts what another process, such as R, does for the method.
"""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator
from time import perf_counter
from typing import Any

from estimators.arrays import Floats
from estimators.data.time_grids import Grid
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method

# Timing slows a quick replicate by a few percent, so each process times only some of a method's.
TIMED_AT_FIRST = 10
TIMED_EVERY = 25
_runs: Counter[tuple[str, str]] = Counter()  # in this process, by the study's id and the label


def due(study_id: str, labels: Collection[str]) -> list[str]:
    """Count one more run of these methods, and say which to time. The first is not: it loads code."""
    chosen = []
    for label in labels:
        earlier = _runs[study_id, label]
        _runs[study_id, label] += 1
        if earlier and (earlier <= TIMED_AT_FIRST or earlier % TIMED_EVERY == 0):
            chosen.append(label)
    return chosen


class _Piece:
    """Its `seconds` leave out those of the pieces that it `uses`."""

    __slots__ = ("seconds", "uses")

    def __init__(self) -> None:
        self.seconds = 0.0
        self.uses: set[_Piece] = set()


class Stopwatch:
    """One that is not `running` watches no cache, so that its times mean nothing."""

    def __init__(self, running: bool) -> None:
        self.running = running
        self.under_way = [_Piece()]  # the last is on the clock, and the first is charged to no method
        self.since = perf_counter()
        self.accounts: dict[str, _Piece] = defaultdict(_Piece)

    def _read_clock(self) -> None:
        now = perf_counter()
        self.under_way[-1].seconds += now - self.since
        self.since = now

    def begin(self) -> _Piece:
        self._read_clock()
        self.under_way.append(_Piece())
        return self.under_way[-1]

    def end(self, piece: _Piece) -> None:
        """This also ends the pieces within it that an error has left unfinished."""
        self._read_clock()
        if piece in self.under_way:
            del self.under_way[self.under_way.index(piece) :]

    @contextlib.contextmanager
    def charging(self, labels: Collection[str], divided: bool = False) -> Iterator[None]:
        """Each of these methods is charged for the work inside: in full, or for an equal share of it."""
        piece = self.begin()
        try:
            yield
        finally:
            self.end(piece)
            if divided and labels:
                piece.seconds /= len(labels)
            for label in labels:
                self.accounts[label].uses.add(piece)

    def watch(self, owner: object) -> None:
        """Time what goes into the caches of a cohort or of its working models, which are their dicts."""
        for name, value in list(vars(owner).items()):
            if self.running and type(value) is dict:
                setattr(owner, name, TimedCache(self, value))

    def seconds(self, label: str) -> float:
        seen = set()
        waiting = [self.accounts[label]]
        while waiting:
            piece = waiting.pop()
            if piece not in seen:
                seen.add(piece)
                waiting += piece.uses
        return sum(piece.seconds for piece in seen)


class TimedCache(dict[Any, Any]):
    """A piece lasts from when its key is found to be missing until its value is stored."""

    def __init__(self, stopwatch: Stopwatch, entries: Any = ()) -> None:
        super().__init__(entries)
        self.stopwatch = stopwatch
        self.pieces: dict[Hashable, _Piece] = {}

    def __contains__(self, key: Any) -> bool:
        user = self.stopwatch.under_way[-1]
        is_there = super().__contains__(key)
        if not is_there:
            self.pieces[key] = self.stopwatch.begin()
        piece = self.pieces.get(key)
        if piece is not None:
            user.uses.add(piece)
        return is_there

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if key in self.pieces:
            self.stopwatch.end(self.pieces[key])


@functools.cache
def timed(backend: type[WorkingModels]) -> type[WorkingModels]:
    """The back end, charging each built-in method for its resamples on the stopwatch of the whole sample."""

    class Timed(backend):  # type: ignore[misc, valid-type]
        stopwatch: Stopwatch

        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            super().__init__(*arguments, **keywords)
            if self.full is not None:
                self.stopwatch = self.full.stopwatch
                self.stopwatch.watch(self)

        def risks(self, method: Method, horizon: float) -> Floats:
            with self.stopwatch.charging([method.label]):
                return super().risks(method, horizon)

        def curves(self, method: Method, grid: Grid) -> Floats:
            with self.stopwatch.charging([method.label]):
                return super().curves(method, grid)

    return Timed
