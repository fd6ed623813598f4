"""Whether stored results still hold: the design and the methods must give the same numbers again."""

import numpy as np
import pandas as pd

from estimators.core.users_code import collected_warnings
from simstudy.config.study import Study
from simstudy.designs.truth import exact_risks
from simstudy.errors import notify
from simstudy.run.dispatch import TIMED_OUT, Workers
from simstudy.store.chunks import MethodResult

# Other processors and libraries move an estimate, and a rough bootstrap's SE, by less than these.
ESTIMATES, SES = {"rtol": 1e-8, "atol": 1e-9}, {"rtol": 1e-4, "atol": 1e-9}


def sample_sums(study: Study) -> list[float] | None:
    """The exact truth and a sum over each column of two data sets; or None if the design does not repeat."""
    with collected_warnings():  # the replicates themselves count them
        first, again, second = (_sums(study, number) for number in (1, 1, 2))
        risks = exact_risks(study.design, study.truth_seed)
    return [*first, *second, *([] if risks is None else risks.tolist())] if first == again else None


def _sums(study: Study, number: int) -> list[float]:
    cohort = study.data_set(number)
    covariates = cohort.data.select_dtypes(["number", "bool"]).to_numpy(dtype=float, na_value=np.nan)
    columns = np.column_stack([cohort.arm, covariates])[cohort.position]
    return (np.linspace(1, 2, cohort.n) @ np.where(np.isfinite(columns), columns, 0.0) / cohort.n).tolist()


def same_design(now: list[float] | None, then: list[float] | None) -> bool:
    if now is None or then is None:
        return now is then
    return len(now) == len(then) and np.allclose(now, then, rtol=1e-9, atol=1e-12)


def agrees(row: MethodResult, estimates: np.ndarray, ses: np.ndarray) -> bool:
    pairs = (row.estimates, estimates, ESTIMATES), (row.ses, ses, SES)
    return all(np.allclose(now, then, own["rtol"], own["atol"], equal_nan=True) for now, then, own in pairs)


class Checker:
    """Computes each replicate that it needs once, however many folders are compared with it."""

    def __init__(self, study: Study, computer: Workers) -> None:
        self.study, self.computer = study, computer
        self.rows: dict[tuple[int, str], MethodResult] = {}
        self.erratic: set[str] = set()

    def changed(self, table: pd.DataFrame) -> dict[str, int]:
        """Each method of the stored rows whose first or last sound replicate differs now, with its number."""
        sound = table[table["failure"].isna()]
        sound = sound[
            sound["failed_resamples"] == sound.groupby("method")["failed_resamples"].transform("min")
        ]
        ends = sound.groupby("method")["replicate"].agg(["min", "max"])
        wanted = list(dict.fromkeys((int(k), str(label)) for label, own in ends.iterrows() for k in own))
        self.rows |= self._compute([key for key in wanted if key not in self.rows])
        stored = sound[sound["replicate"].isin([number for number, _ in wanted])].groupby(
            ["replicate", "method"]
        )
        differing: dict[str, int] = {}
        for number, label in wanted:
            row, then = self.rows[number, label], stored.get_group((number, label))
            if not (row.failure or "").startswith(TIMED_OUT) and not agrees(
                row, then["estimate"], then["se"]
            ):
                differing.setdefault(label, number)
        again = self._compute(
            [(number, label) for label, number in differing.items() if label not in self.erratic]
        )
        for (number, label), row in again.items():
            if not agrees(row, self.rows[number, label].estimates, self.rows[number, label].ses):
                self.erratic.add(label)
                notify(
                    f"{label} gives another result each time that replicate {number} is computed, so its "
                    "stored results are kept without a check. Draw its random numbers from sample.rng."
                )
        return {label: number for label, number in differing.items() if label not in self.erratic}

    def _compute(self, wanted: list[tuple[int, str]]) -> dict[tuple[int, str], MethodResult]:
        tasks = [
            (k, [label for number, label in wanted if number == k]) for k in sorted({k for k, _ in wanted})
        ]
        return {
            (own.number, label): row
            for own in self.computer.compute(self.study, tasks)
            for label, row in own.rows.items()
        }
