"""Whether stored results still hold. Any doubt leads to computing more of them again, and never less."""

import math
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.core.users_code import collected_warnings
from simstudy.config.study import MethodAtHorizon, Study, digest
from simstudy.designs.base import is_built_in
from simstudy.errors import notify
from simstudy.manifest import Manifest
from simstudy.run.dispatch import TIMED_OUT, Workers
from simstudy.run.replicate import checksum
from simstudy.store.chunks import MethodResult
from simstudy.store.history import History
from simstudy.store.run_json import versions

# Other processors and libraries move an estimate, a rough bootstrap's SE and a checksum by less than these.
ESTIMATES, SES, CHECKSUMS = 1e-8, 1e-4, 1e-8
SHARE = 0.05  # of the time that a user's unchanged method took, which goes to checking its estimates
LEAST_ESTIMATES, LEAST_SES, SHARE_OF_SES = 6, 3, 0.1


class Source(NamedTuple):
    """A stored run, with its sound rows."""

    manifest: Manifest
    history: History
    table: pd.DataFrame


class Checker:
    """Computes what it needs once, however many runs are compared with it."""

    def __init__(self, study: Study, workers: Workers) -> None:
        self.study, self.workers = study, workers
        with collected_warnings():  # the replicates themselves count them
            first, again = (checksum(study.data_set(1)) for _ in range(2))
        self.checksums, self.repeatable = {1: first}, first == again
        self.results: dict[tuple[int, MethodAtHorizon, bool], MethodResult] = {}
        self.erratic: set[str] = set()
        self.design_files = digest([study.design_code.files, study.files, versions()])
        self.method_files = {
            label: digest([own.files, study.files, versions(), study.level])
            for label, own in study.method_code.items()
        }

    def same_design(self, manifest: Manifest, history: History) -> bool:
        """Whether a run's simulated truth can stand."""
        first = not self.repeatable or bool(_close(history.first_data, self.checksums[1]))
        code = manifest.code == self.study.design_code.code
        return code and first and (is_built_in(self.study.design) or history.design == self.design_files)

    def same_data(self, source: Source) -> pd.Series:
        """For each row, whether its replicate still draws the same data. Format 2 has no checksums to ask."""
        stored, table = source.table.groupby("replicate")["data_checksum"].first(), source.table
        if not self.repeatable:
            return pd.Series(self.same_design(*source[:2]), table.index)
        asked = stored.index
        if is_built_in(self.study.design) and self.same_design(*source[:2]):
            asked = asked[[0, -1]] if len(asked) else asked
        self._draw(asked)
        if len(asked) < len(stored) and all(_close(stored[k], self.checksums[k]) for k in asked):
            return pd.Series(True, table.index)
        self._draw(stored.index)
        return table["data_checksum"].isna() | _close(
            table["data_checksum"], table["replicate"].map(self.checksums)
        )

    def _draw(self, numbers: pd.Index) -> None:
        tasks = [(int(number), ()) for number in numbers if number not in self.checksums]
        self.checksums |= {own.number: own.checksum for own in self.workers.compute(self.study, tasks)}

    def changes(self, source: Source, theirs: str, label: str) -> int:
        """How many of two things have changed: the loaded code with its values, and the files around it.

        A run of format 2 recorded neither, which counts as one.
        """
        stored = source.manifest.methods[theirs].get("code")
        if stored is None or self.study.method(label).estimator.function is None:
            return int(stored is None)
        files = source.history.methods.get(theirs) != self.method_files[label]
        return (stored != self.study.method_code[label].code) + files

    def holds(self, rows: pd.DataFrame, label: str, changes: int) -> bool:
        """Whether one method's stored rows, which have today's data, are what it gives today."""
        if changes > 1 or not self.repeatable:
            return not changes
        sound = rows[rows["failure"].isna()]
        if sound.empty:
            return True
        numbers, own = _extremes_first(sound), self.study.method(label).estimator.function is not None
        with_ses = (
            max(2 * LEAST_SES, math.ceil(SHARE_OF_SES * len(numbers))) if changes else LEAST_SES if own else 2
        )
        if not self._agree(sound, label, numbers[:1], changes) or not self._agree(
            sound, label, numbers[1:with_ses], changes
        ):
            return False
        resampled = any(result.resampled for (_, fit, _), result in self.results.items() if fit[0] == label)
        share = (
            1
            if changes or self.study.method_code[label].opaque
            else SHARE * (1 + self.study.bootstrap * resampled)
        )
        count = max(LEAST_ESTIMATES, math.ceil(share * len(numbers))) if own or changes else 0
        return self._agree(sound, label, numbers[with_ses:count], changes, points_only=True)

    def _agree(
        self, rows: pd.DataFrame, label: str, numbers: list[int], changes: int, points_only: bool = False
    ) -> bool:
        if label in self.erratic:
            return not changes
        stored = dict(list(rows[rows["replicate"].isin(numbers)].groupby(["replicate", "horizon"])))
        keys = [(int(number), (label, float(horizon)), points_only) for number, horizon in stored]
        self.results |= self._compute([key for key in keys if key not in self.results])
        for key, then in zip(keys, stored.values(), strict=True):
            now = self.results[key]
            if _matches(now, then, points_only) or (
                not changes and (now.failure or "").startswith(TIMED_OUT)
            ):
                continue
            if changes or _equal(now.estimates, self._compute([key])[key].estimates, ESTIMATES):
                return False
            self.erratic.add(label)
            notify(
                f"{label} gives another result each time that replicate {key[0]} is computed, so its stored "
                "results are kept without a check while its code is unchanged. Draw its random numbers from "
                "sample.rng."
            )
            break
        return True

    def _compute(
        self, keys: list[tuple[int, MethodAtHorizon, bool]]
    ) -> dict[tuple[int, MethodAtHorizon, bool], MethodResult]:
        tasks: dict[int, list[MethodAtHorizon]] = {}
        for number, fit, _ in keys:
            tasks.setdefault(number, []).append(fit)
        points_only = any(key[2] for key in keys)
        done = self.workers.compute(replace(self.study, points_only=points_only), list(tasks.items()))
        return {(own.number, fit, points_only): row for own in done for fit, row in own.rows.items()}


def _extremes_first(rows: pd.DataFrame) -> list[int]:
    """The replicates, by turns: the furthest estimate, the furthest SE, and from both ends.

    A cap shows there.
    """
    values = rows[["estimate", "se"]]
    groups = values.groupby([rows["horizon"], rows["estimand"]])
    furthest = (
        ((values - groups.transform("median")).abs() / groups.transform("std"))
        .groupby(rows["replicate"])
        .max()
    )
    orders = [furthest[name].sort_values(ascending=False, kind="stable").index for name in furthest]
    turns = zip(*orders, furthest.index, furthest.index[::-1], strict=True)
    return list(dict.fromkeys(map(int, chain.from_iterable(turns))))


def _close(then: object, now: object) -> np.ndarray:
    return np.isclose(np.asarray(then, dtype=float), np.asarray(now, dtype=float), rtol=0, atol=CHECKSUMS)


def _equal(now: np.ndarray, then: object, tolerance: float) -> bool:
    return bool(np.allclose(now, np.asarray(then, dtype=float), tolerance, 1e-9, equal_nan=True))


def _matches(now: MethodResult, then: pd.DataFrame, points_only: bool) -> bool:
    limits = np.nan * np.ones((2, len(then))) if now.own_limits is None else now.own_limits
    same = [
        _equal(now.estimates, then["estimate"], ESTIMATES),
        _equal(limits, then[["own_lower", "own_upper"]].T, SES),
        _equal(np.array(now.df), then["df"].iloc[0], SES),
        (points_only and now.resampled) or _equal(now.ses, then["se"], SES),
    ]
    return all(same)
