"""Find the truths of the estimands that a user's estimator returns by name, once their names are known."""

import math
from pathlib import Path

import pandas as pd

from estimators.specifications.estimands import built_in, times_lost
from simstudy.config.study import digest
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth, find_truths
from simstudy.designs.user_truths import given_true_values
from simstudy.manifest import Manifest
from simstudy.run.reuse import StoredRuns
from simstudy.store.derived import as_shown
from simstudy.store.returned import ReturnedTruths, read_truths, with_returned, write_truths


class TruthFinder:
    """It keeps them in the run's `folder`, if it is given one.

    `true_values` is asked in every run. A simulated truth is taken from any run with the same design.
    """

    def __init__(self, earlier: StoredRuns, manifest: Manifest, folder: Path | None = None) -> None:
        self.earlier = earlier
        self.study = earlier.job.study
        self.manifest = manifest
        self.folder = folder
        checker = earlier.checker
        first_data = f"{checker.checksums[1]:.6f}"
        design = digest([manifest.code, checker.design_files, manifest.truth_draws, first_data])
        self.found = ReturnedTruths(design, {}, {})
        self.built_in = {estimand.name for estimand in built_in(self.study.design.arms)}
        self.lost = {estimand.name for estimand in times_lost(self.study.design.arms)}

    def manifest_for(self, table: pd.DataFrame) -> Manifest:
        """With the truths of all that these stored rows have."""
        names = []
        targets = []
        for fit, returned in with_returned(self.manifest, table).returned.items():
            names += [name for name in returned.names if name not in self.built_in]
            if self.lost.intersection(returned.names):
                targets.append(self.manifest.target(*fit, lost=True))
        names = [name for name in dict.fromkeys(names) if name not in self.found.values]
        have = self.manifest.truths.keys() | self.found.times_lost.keys()
        targets = [target for target in dict.fromkeys(targets) if target not in have]
        given = given_true_values(self.study.design, names, self.study.truth_seed)
        self.found.values.update({name: given.get(name, math.nan) for name in names})
        if targets:
            self.found.times_lost.update(self._times_lost(targets))
        if self.folder and (names or targets):
            write_truths(self.folder, self.found)
        return self.found.added_to(self.manifest)

    def shown(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Manifest]:
        """Whole replicates that were just computed, as a run would show them."""
        return as_shown(table, self.manifest_for(table))

    def _times_lost(self, targets: list[Target]) -> dict[Target, Truth]:
        known: dict[Target, Truth] = {}
        for folder in self.earlier.with_reusable_truths:
            stored = read_truths(folder)
            if stored.design == self.found.design:
                known |= stored.times_lost
        study = self.study
        return find_truths(study.design, targets, study.truth_draws, study.truth_seed, known, n=study.n)
