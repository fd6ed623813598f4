"""Whether stored results still hold. Any doubt leads to computing more of them again, and never less."""

import math
from collections.abc import Container
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.user_estimators.named_estimands import from_json
from estimators.user_estimators.seeding import collected_warnings
from simstudy.config.study import Study, digest
from simstudy.designs.base import is_built_in
from simstudy.errors import notify
from simstudy.manifest import Manifest
from simstudy.run.crashes import timed_out
from simstudy.run.dispatch import Workers, as_tasks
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


class _Fit(NamedTuple):
    """A fit that is computed again, with or without its resamples."""

    replicate: int
    label: str
    horizon: float
    points_only: bool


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
        self.irreproducible: set[str] = set()  # the methods that were found to give another result each time
        # The methods that read files or start programs, by their code or as was seen while they ran.
        self.with_external_inputs = set()
        self.design_files = digest([study.design_code.files, study.files, versions()])
        self.method_files = {}
        for label in study.method_code:
            parts = study.fingerprints(label)
            self.method_files[label] = digest([[part.files for part in parts], study.files, versions()])
            if any(part.has_external_inputs for part in parts):
                self.with_external_inputs.add(label)

    def same_design(self, manifest: Manifest, history: History) -> bool:
        """Whether a run's simulated truth still holds."""
        if manifest.code != self.study.design_code.code:
            return False
        if self.repeatable and not _same_checksums(history.first_data, self.checksums[1]):
            return False
        return is_built_in(self.study.design) or history.design == self.design_files

    def same_data(self, manifest: Manifest, history: History, table: pd.DataFrame) -> bool:
        """Whether the replicates of a run's rows still draw the same data."""
        same_design = self.same_design(manifest, history)
        if not self.repeatable:
            return table.empty or same_design
        stored = table.groupby("replicate")["data_checksum"].first()
        if is_built_in(self.study.design) and same_design and len(stored) > 2:
            stored = stored.iloc[[0, -1]]  # a built-in design has no hidden inputs
        tasks = [(int(number), ()) for number in stored.index if number not in self.checksums]
        for replicate in self.workers.compute(self.study, tasks):
            self.checksums[replicate.number] = replicate.checksum
        return _same_checksums(stored, stored.index.map(self.checksums))

    def _is_users(self, label: str) -> bool:
        return self.study.method(label).estimator.function is not None or bool(self.study.learners[label])

    def has_changed(self, history: History, their_label: str, label: str) -> bool:
        """Whether the files around the user's code, or the software, changed since a run's last check."""
        return self._is_users(label) and history.methods.get(their_label) != self.method_files[label]

    def holds(self, rows: pd.DataFrame, label: str, changed: bool) -> bool:
        """Whether one method's stored rows, which have today's data, are what it gives today.

        Some replicates are computed again whole, and then more of them without their resamples.
        """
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

    def _how_many_whole(self, label: str, changed: bool, stored: int) -> int:
        if changed:
            return max(2 * LEAST_SES, math.ceil(SHARE_OF_SES * stored))
        return LEAST_SES if self._is_users(label) else BUILT_IN_CHECKS

    def _how_many_estimates(self, label: str, changed: bool, stored: int) -> int:
        """Ask after some whole replicates were computed, which show whether the method is resampled."""
        if changed or label in self.with_external_inputs:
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
        if label in self.irreproducible:
            return not changed
        groups = rows[rows["replicate"].isin(numbers)].groupby(["replicate", "horizon"])
        stored = {_Fit(number, label, horizon, points_only): then for (number, horizon), then in groups}
        self.results |= self._compute([fit for fit in stored if fit not in self.results])
        for fit, then in stored.items():
            now = self.results[fit]
            if _matches(now, then, points_only):
                continue
            if changed:
                return False
            if timed_out(now.failure):  # which says nothing against the stored result
                continue
            return self._is_irreproducible(fit)
        return True

    def _is_irreproducible(self, fit: _Fit) -> bool:
        """Whether a fit that differs from the stored one also differs from itself, when it is repeated."""
        repeated = self._compute([fit])[fit]
        first = self.results[fit]
        same_estimates = _equal(first.estimates, repeated.estimates, ESTIMATE_TOLERANCE)
        if same_estimates and _same_named_estimates(first.stated, repeated.stated, "estimate"):
            return False
        self.irreproducible.add(fit.label)
        notify(
            f"{fit.label} gives another result each time that replicate {fit.replicate} is computed, so its "
            "stored results are kept without a check while its code is unchanged. Draw its random numbers "
            "from sample.rng."
        )
        return True

    def _compute(self, fits: list[_Fit]) -> dict[_Fit, MethodResult]:
        """All of them, or none, are `points_only`."""
        tasks = as_tasks((fit.replicate, fit.label, fit.horizon) for fit in fits)
        points_only = any(fit.points_only for fit in fits)
        users = any(self._is_users(fit.label) for fit in fits)
        study = replace(self.study, points_only=points_only, watch_programs=users)
        results = {}
        for replicate in self.workers.compute(study, tasks):
            for (label, horizon), result in replicate.rows.items():
                if replicate.started_program:
                    self.with_external_inputs.add(label)
                results[_Fit(replicate.number, label, horizon, points_only)] = result
        return results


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
        for name, entry in from_json(text).items():
            returned.append((number, horizon, f"returned {name}", entry.estimate, entry.se))
    if not returned:
        return rows[columns]
    by_name = pd.DataFrame(returned, columns=columns).astype({"estimate": float, "se": float})
    return pd.concat([rows[columns], by_name], ignore_index=True)


def _same_checksums(then: object, now: object) -> bool:
    return np.allclose(np.asarray(then, dtype=float), np.asarray(now, dtype=float), 0, CHECKSUM_TOLERANCE)


def _equal(now: Any, then: object, tolerance: float) -> bool:
    return bool(np.allclose(now, np.asarray(then, dtype=float), rtol=tolerance, atol=1e-9, equal_nan=True))


def _same_named_estimates(now: object, then: object, field: str, leave_out: Container[str] = ()) -> bool:
    """Whether two fits' `stated` texts agree in one field, for each estimand that is not left out."""

    def by_estimand(text: object) -> dict[str, Any]:
        named_estimates = from_json(text) if isinstance(text, str) else {}
        values = {name: getattr(entry, field) for name, entry in named_estimates.items()}
        return {name: value for name, value in values.items() if value is not None and name not in leave_out}

    ours = by_estimand(now)
    theirs = by_estimand(then)
    tolerance = ESTIMATE_TOLERANCE if field == "estimate" else SE_TOLERANCE
    return ours.keys() == theirs.keys() and all(_equal(ours[name], theirs[name], tolerance) for name in ours)


def _matches(now: MethodResult, then: pd.DataFrame, points_only: bool) -> bool:
    stated = then["stated"].iloc[0]
    same = [
        _equal(now.estimates, then["estimate"], ESTIMATE_TOLERANCE),
        _equal(now.own_limits, then[["own_lower", "own_upper"]].T, SE_TOLERANCE),
        _same_named_estimates(now.stated, stated, "estimate"),
        # The limits of these estimands are compared in their own rows.
        _same_named_estimates(now.stated, stated, "limits", leave_out=set(then["estimand"])),
    ]
    if then["sizes_known"].all():
        same.append(_equal(now.sizes, then["effective_size"], SE_TOLERANCE))
    errors_left_out = points_only and now.resampled
    if not errors_left_out:
        same += [
            _equal(now.ses, then["se"], SE_TOLERANCE),
            _equal(now.df, then["df"], SE_TOLERANCE),
            _same_named_estimates(now.stated, stated, "se"),
            _same_named_estimates(now.stated, stated, "df"),
        ]
    return all(same)
