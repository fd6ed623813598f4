"""Whether stored results still hold. Any doubt leads to computing more of them again, and never less."""

import math
from collections.abc import Container, Iterable
from dataclasses import replace
from enum import Enum, auto
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.user_estimators.named_estimands import from_json
from estimators.user_estimators.seeding import collected_warnings
from simstudy.config.study import MethodAtHorizon, Study, digest
from simstudy.designs.base import is_built_in
from simstudy.errors import notify
from simstudy.manifest import Manifest
from simstudy.run.crashes import timed_out
from simstudy.run.dispatch import Workers
from simstudy.run.replicate import checksum
from simstudy.store.chunks import MethodResult
from simstudy.store.history import History
from simstudy.store.run_json import versions

# Other processors and libraries move an estimate, a rough bootstrap's SE and a checksum by less than these.
ESTIMATE_TOLERANCE = 1e-8
SE_TOLERANCE = 1e-4
CHECKSUM_TOLERANCE = 1e-8

SHARE_OF_TIME = 0.05  # that a user's unchanged method took, which goes to checking its estimates
LEAST_ESTIMATES = 6
LEAST_SES = 3
SHARE_OF_SES = 0.1  # after a change
BUILT_IN_CHECKS = 2  # replicates of a built-in method whose version is unchanged


class Change(Enum):
    """What has changed since a method's results were stored: its loaded code, or the files around it."""

    NOTHING = auto()
    CODE_OR_FILES = auto()  # or simstudy's release, or it is not known
    CODE_AND_FILES = auto()


class _Fit(NamedTuple):
    """A fit that is computed again, with or without its resamples."""

    replicate: int
    label: str
    horizon: float
    points_only: bool


class EarlierRun(NamedTuple):
    """A stored run, with its sound rows."""

    manifest: Manifest
    history: History
    table: pd.DataFrame


class Checker:
    """Computes what it needs once, however many runs are compared with it."""

    def __init__(self, study: Study, workers: Workers) -> None:
        self.study = study
        self.workers = workers
        with collected_warnings():  # the replicates themselves count them
            first = checksum(study.data_set(1))
            self.repeatable = checksum(study.data_set(1)) == first
        self.checksums = {1: first}  # of today's data, by replicate
        self.results: dict[_Fit, MethodResult] = {}
        self.erratic: set[str] = set()  # the methods that were found to give another result each time
        # The methods that read files or start programs, by their code or as was seen while they ran.
        self.opaque = set()
        for label in study.method_code:
            if any(part.opaque for part in study.fingerprints(label)):
                self.opaque.add(label)
        self.design_files = self._design_files(versions())
        self.method_files = {label: self._method_files(label, versions()) for label in study.method_code}

    def _design_files(self, software: dict[str, str]) -> str:
        return digest([self.study.design_code.files, self.study.files, software])

    def _method_files(self, label: str, software: dict[str, str]) -> str:
        files = "".join(part.files for part in self.study.fingerprints(label))
        return digest([files, self.study.files, software, self.study.level])

    def same_design(self, manifest: Manifest, history: History) -> bool:
        """Whether a run's simulated truth can stand."""
        if manifest.code != self.study.design_code.code:
            return False
        if self.repeatable and not _same_checksums(history.first_data, self.checksums[1]):
            return False
        if is_built_in(self.study.design):
            return True
        return history.design in (self.design_files, self._design_files(_with_its_release(manifest)))

    def same_data(self, earlier: EarlierRun) -> pd.Series:
        """For each row, whether its replicate still draws the same data. Format 2 has no checksums to ask."""
        table = earlier.table
        same_design = self.same_design(earlier.manifest, earlier.history)
        if not self.repeatable:
            return pd.Series(same_design, table.index)
        stored = table.groupby("replicate")["data_checksum"].first()
        if is_built_in(self.study.design) and same_design and len(stored) > 2:
            ends = stored.iloc[[0, -1]]  # which vouch for those between them
            self._draw(ends.index)
            if _same_checksums(ends, ends.index.map(self.checksums)).all():
                return pd.Series(True, table.index)
        self._draw(stored.index)
        todays = table["replicate"].map(self.checksums)
        return table["data_checksum"].isna() | _same_checksums(table["data_checksum"], todays)

    def _draw(self, numbers: Iterable[int]) -> None:
        tasks = [(int(number), ()) for number in numbers if number not in self.checksums]
        for replicate in self.workers.compute(self.study, tasks):
            self.checksums[replicate.number] = replicate.checksum

    def _is_users(self, label: str) -> bool:
        return self.study.method(label).estimator.function is not None or bool(self.study.learners[label])

    def change(self, earlier: EarlierRun, their_label: str, label: str) -> Change:
        stored_code = earlier.manifest.methods[their_label].get("code")
        if stored_code is None:  # format 2 recorded neither
            return Change.CODE_OR_FILES
        if not self._is_users(label):  # its version is part of its digest
            return Change.NOTHING
        same_code = stored_code == self.study.method_code[label].code
        stored_files = earlier.history.methods.get(their_label)
        if stored_files == self.method_files[label]:
            return Change.NOTHING if same_code else Change.CODE_OR_FILES
        # A newer simstudy may also take its fingerprints otherwise, so these tell nothing.
        only_the_release = stored_files == self._method_files(label, _with_its_release(earlier.manifest))
        return Change.CODE_OR_FILES if same_code or only_the_release else Change.CODE_AND_FILES

    def holds(self, rows: pd.DataFrame, label: str, change: Change) -> bool:
        """Whether one method's stored rows, which have today's data, are what it gives today.

        Some replicates are computed again whole, and then more of them without their resamples.
        """
        if change is Change.CODE_AND_FILES:
            return False
        changed = change is Change.CODE_OR_FILES
        if not self.repeatable:  # so nothing can be computed again
            return not changed
        sound = rows[rows["failure"].isna()]
        if sound.empty:
            return True
        numbers = _extremes_first(sound)
        whole = self._how_many_whole(label, changed, len(numbers))
        for batch in (numbers[:1], numbers[1:whole]):  # most edits show in the first, which saves the rest
            if not self._agree(sound, label, batch, changed):
                return False
        estimates = self._how_many_estimates(label, changed, len(numbers))
        return self._agree(sound, label, numbers[whole:estimates], changed, points_only=True)

    def with_sizes(self, rows: pd.DataFrame, label: str) -> pd.DataFrame:
        """One method's rows, with the effective sizes that earlier formats lack. These need no resamples.

        A fit that does not come out as it is stored is left out.
        """
        lacking = _by_fit(rows[~rows["sizes_known"]], label, points_only=True)
        self.results |= self._compute([fit for fit in lacking if fit not in self.results])
        rows = rows.copy()
        for fit, then in lacking.items():
            now = self.results[fit]
            if _matches(now, then, points_only=True):
                rows.loc[then.index, "effective_size"] = now.sizes
                rows.loc[then.index, "sizes_known"] = True
        return rows[rows["sizes_known"]]

    def _how_many_whole(self, label: str, changed: bool, stored: int) -> int:
        if changed:
            return max(2 * LEAST_SES, math.ceil(SHARE_OF_SES * stored))
        return LEAST_SES if self._is_users(label) else BUILT_IN_CHECKS

    def _how_many_estimates(self, label: str, changed: bool, stored: int) -> int:
        """Ask after some whole replicates were computed, which show whether the method is resampled."""
        if changed or label in self.opaque:
            return stored
        if not self._is_users(label):
            return 0
        resampled = any(result.resampled for fit, result in self.results.items() if fit.label == label)
        calls_per_replicate = 1 + self.study.bootstrap if resampled else 1
        return max(LEAST_ESTIMATES, math.ceil(SHARE_OF_TIME * calls_per_replicate * stored))

    def _agree(
        self, rows: pd.DataFrame, label: str, numbers: list[int], changed: bool, points_only: bool = False
    ) -> bool:
        """Whether these replicates come out as they are stored."""
        if label in self.erratic:
            return not changed
        stored = _by_fit(rows[rows["replicate"].isin(numbers)], label, points_only)
        self.results |= self._compute([fit for fit in stored if fit not in self.results])
        for fit, then in stored.items():
            now = self.results[fit]
            if _matches(now, then, points_only):
                continue
            if changed:
                return False
            if timed_out(now.failure):  # which says nothing against the stored result
                continue
            return self._proves_erratic(fit)
        return True

    def _proves_erratic(self, fit: _Fit) -> bool:
        """Whether a fit that differs from the stored one also differs from itself, when it is repeated."""
        repeated = self._compute([fit])[fit]
        first = self.results[fit]
        same_estimates = _equal(first.estimates, repeated.estimates, ESTIMATE_TOLERANCE)
        if same_estimates and _same_stated(first.stated, repeated.stated, "estimate"):
            return False
        self.erratic.add(fit.label)
        notify(
            f"{fit.label} gives another result each time that replicate {fit.replicate} is computed, so its "
            "stored results are kept without a check while its code is unchanged. Draw its random numbers "
            "from sample.rng."
        )
        return True

    def _compute(self, fits: list[_Fit]) -> dict[_Fit, MethodResult]:
        """All of them, or none, are `points_only`."""
        tasks: dict[int, list[MethodAtHorizon]] = {}
        for fit in fits:
            tasks.setdefault(fit.replicate, []).append((fit.label, fit.horizon))
        points_only = any(fit.points_only for fit in fits)
        users = any(self._is_users(fit.label) for fit in fits)
        study = replace(self.study, points_only=points_only, watch_programs=users)
        results = {}
        for replicate, started_program in self.workers.watch(study, list(tasks.items())):
            for (label, horizon), result in replicate.rows.items():
                if started_program:
                    self.opaque.add(label)
                results[_Fit(replicate.number, label, horizon, points_only)] = result
        return results


def _by_fit(rows: pd.DataFrame, label: str, points_only: bool) -> dict[_Fit, pd.DataFrame]:
    found = {}
    for (number, horizon), of_fit in rows.groupby(["replicate", "horizon"]):
        found[_Fit(int(number), label, float(horizon), points_only)] = of_fit
    return found


def _with_its_release(manifest: Manifest) -> dict[str, str]:
    """Today's versions of the libraries, with the release of simstudy that started a run."""
    return versions() | {"simstudy": manifest.versions.get("simstudy", "")}


def _extremes_first(rows: pd.DataFrame) -> list[int]:
    """The replicates, by turns: the furthest estimate, the furthest SE, the first and the last.

    A cap shows there.
    """
    rows = _with_returned(rows)
    values = rows[["estimate", "se"]]
    groups = values.groupby([rows["horizon"], rows["estimand"]])
    distances = (values - groups.transform("median")).abs() / groups.transform("std")
    furthest = distances.groupby(rows["replicate"]).max()
    by_estimate = furthest["estimate"].sort_values(ascending=False, kind="stable").index
    by_se = furthest["se"].sort_values(ascending=False, kind="stable").index
    turns = zip(by_estimate, by_se, furthest.index, furthest.index[::-1], strict=True)
    return [int(number) for number in dict.fromkeys(chain.from_iterable(turns))]


def _with_returned(rows: pd.DataFrame) -> pd.DataFrame:
    """The estimates and SEs of these stored rows, and of what their fits returned by name."""
    columns = ["replicate", "horizon", "estimand", "estimate", "se"]
    fits = rows.dropna(subset="stated").drop_duplicates(["replicate", "horizon"])
    returned = []
    for number, horizon, text in zip(fits["replicate"], fits["horizon"], fits["stated"], strict=True):
        for name, stated in from_json(text).items():
            returned.append((number, horizon, f"stated {name}", stated.estimate, stated.se))
    if not returned:
        return rows[columns]
    by_name = pd.DataFrame(returned, columns=columns).astype({"estimate": float, "se": float})
    return pd.concat([rows[columns], by_name], ignore_index=True)


def _same_checksums(then: object, now: object) -> np.ndarray:
    then = np.asarray(then, dtype=float)
    return np.isclose(then, np.asarray(now, dtype=float), rtol=0, atol=CHECKSUM_TOLERANCE)


def _equal(now: Any, then: object, tolerance: float) -> bool:
    return bool(np.allclose(now, np.asarray(then, dtype=float), rtol=tolerance, atol=1e-9, equal_nan=True))


def _same_stated(now: object, then: object, field: str, leave_out: Container[str] = ()) -> bool:
    """Whether two fits' `stated` texts agree in one field, for each estimand that is not left out."""

    def by_estimand(text: object) -> dict[str, Any]:
        statements = from_json(text) if isinstance(text, str) else {}
        values = {name: getattr(stated, field) for name, stated in statements.items()}
        return {name: value for name, value in values.items() if value is not None and name not in leave_out}

    ours = by_estimand(now)
    theirs = by_estimand(then)
    tolerance = ESTIMATE_TOLERANCE if field == "estimate" else SE_TOLERANCE
    return ours.keys() == theirs.keys() and all(_equal(ours[name], theirs[name], tolerance) for name in ours)


def _matches(now: MethodResult, then: pd.DataFrame, points_only: bool) -> bool:
    limits = np.full((2, len(then)), np.nan) if now.own_limits is None else now.own_limits
    stated = then["stated"].iloc[0]
    same = [
        _equal(now.estimates, then["estimate"], ESTIMATE_TOLERANCE),
        _equal(limits, then[["own_lower", "own_upper"]].T, SE_TOLERANCE),
        _same_stated(now.stated, stated, "estimate"),
        # Format 3 has the limits of these estimands only in their own rows.
        _same_stated(now.stated, stated, "limits", leave_out=set(then["estimand"])),
    ]
    if then["sizes_known"].all():
        same.append(_equal(now.sizes, then["effective_size"], SE_TOLERANCE))
    errors_left_out = points_only and now.resampled
    if not errors_left_out:
        same += [
            _equal(now.ses, then["se"], SE_TOLERANCE),
            _equal(now.df, then["df"], SE_TOLERANCE),
            _same_stated(now.stated, stated, "se"),
            _same_stated(now.stated, stated, "df"),
        ]
    return all(same)
