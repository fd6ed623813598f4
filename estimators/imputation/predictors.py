"""What an incomplete covariate is predicted from: the other covariates, their terms, and the outcome."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import design_matrix
from estimators.imputation.matching import least_squares
from estimators.specifications.formulas import Terms, parse, reads, variables
from estimators.specifications.models import ProcessName

INTERACTION_LEVEL = 0.05  # of the test of each pair of covariates

Donors = Mapping[str, Ints]
"""For each incomplete column, (n,) the row whose value each subject has. An observed value is its own."""


class Factor(NamedTuple):
    """A column, or a part of a formula such as I(age**2), with the columns that it reads."""

    terms: Terms
    reads: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls((name,), (name,))

    @classmethod
    def of_code(cls, code: str, reads: tuple[str, ...]) -> "Factor":
        return cls("{" + code + "}", reads)  # in a formula, braces hold Python

    @property
    def is_code(self) -> bool:
        return isinstance(self.terms, str)


Term = tuple[Factor, ...]
"""The product of its factors."""


class Predictors:
    """`missing` marks each incomplete column's missing values, for which `cohort` has a placeholder."""

    def __init__(
        self, cohort: Cohort, missing: Mapping[str, Bools], formulas: Iterable[Terms], until: Iterable[float]
    ) -> None:
        self.cohort = cohort
        self.missing = missing
        self.terms = _terms(formulas)
        self.partners = {name: self._partners(name) for name in missing}
        self.of_arm = np.eye(len(cohort.arms))[cohort.arm]  # an intercept for each
        self.of_outcome = _outcome_columns(cohort, until)
        self._evaluated: dict[Factor, Floats] = {}

    def of(self, name: str, donors: Donors, ignored: Collection[str] = ()) -> Floats:
        """The (n, p) predictors of one column, given the other columns' present values."""
        unusable = {name, *ignored}
        blocks = [self.of_arm, self.of_outcome]
        for term in self.terms:
            if not _reads_any(term, unusable):
                blocks.append(self._product(term, donors))
        # Where the column's effect depends on another, so does what the outcome tells of the column.
        for partner in self.partners[name]:
            if not _reads_any(partner, unusable):
                blocks.append(_all_products(self._product(partner, donors), self.of_outcome))
        return np.hstack(blocks)

    def _partners(self, name: str) -> list[Term]:
        """What the column interacts with in a formula: the rest of each term that has it."""
        partners = []
        for term in self.terms:
            involved = [factor for factor in term if name in factor.reads]
            rest = [factor for factor in term if name not in factor.reads]
            rest += [Factor.of_column(other) for f in involved for other in f.reads if other != name]
            if involved and rest:
                partners.append(tuple(rest))
        return list(dict.fromkeys(partners))

    def find_interactions(self, name: str, targets: Floats, donors: Donors) -> None:
        """Add a partner for each covariate whose products with the outcome help to predict the column.

        Each product has a robust score test in the observed rows, with Bonferroni's correction. Taking every
        covariate untested would overfit all but the largest cohorts.
        """
        observed = ~self.missing[name]
        complete = self.of(name, donors, ignored=self.missing)[observed]
        residuals = targets[observed] - complete @ least_squares(complete, targets[observed])
        outcome = _centred(self.of_outcome[observed])
        for term in self.terms:
            if term in self.partners[name] or _reads_any(term, {name}):
                continue
            products = _all_products(_centred(self._product(term, donors)[observed]), outcome)
            scores = products.T @ residuals
            variances = products.T**2 @ residuals**2
            if scores.size and (scores**2 > chdtri(1, INTERACTION_LEVEL / scores.size) * variances).any():
                self.partners[name].append(term)

    def targets(self, name: str, categorical: bool, always_square: bool) -> Floats:
        """The (n, k) values on whose predictions a column is matched."""
        column = self.cohort.data[name]
        if categorical or isinstance(column.dtype, pd.CategoricalDtype):
            codes, levels = pd.factorize(column, sort=True)
            return np.eye(len(levels))[codes]
        observed = ~self.missing[name]
        values = _standardised(column.to_numpy(dtype=float), observed)
        in_code = any(name in term[0].reads and term[0].is_code for term in self.terms)
        if (always_square or in_code) and len(np.unique(values)) > 2:
            return np.column_stack([values, _standardised(values**2, observed)])
        return values[:, None]

    def _product(self, term: Term, donors: Donors) -> Floats:
        product = self._factor(term[0], donors)
        for factor in term[1:]:
            product = _all_products(product, self._factor(factor, donors))
        return product

    def _factor(self, factor: Factor, donors: Donors) -> Floats:
        """A factor of one incomplete column has the donor's values too, and need not be evaluated again."""
        incomplete = [name for name in factor.reads if name in self.missing]
        mixes_columns = bool(incomplete) and len(factor.reads) > 1
        if mixes_columns or factor not in self._evaluated:
            data = completed(self.cohort.data[list(factor.reads)], donors)
            self._evaluated[factor] = design_matrix(data, factor.terms).columns[1:].T.copy()
        block = self._evaluated[factor]
        return block[donors[incomplete[0]]] if incomplete and not mixes_columns else block


def completed(data: pd.DataFrame, donors: Donors) -> pd.DataFrame:
    data = data.copy(deep=False)
    for name, rows in donors.items():
        if name in data:
            data[name] = data[name].array.take(rows)
    return data


def _reads_any(term: Term, columns: set[str]) -> bool:
    return any(columns.intersection(factor.reads) for factor in term)


def _all_products(first: Floats, second: Floats) -> Floats:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _centred(columns: Floats) -> Floats:
    return columns - columns.mean(axis=0)


def _standardised(values: Floats, observed: Bools) -> Floats:
    return (values - values[observed].mean()) / (values[observed].std() or 1.0)


def _terms(formulas: Iterable[Terms]) -> list[Term]:
    """Every covariate, every factor of a formula, and every product of them that a formula has."""
    terms: list[Term] = []
    for formula in formulas:
        terms += [(Factor.of_column(name),) for name in variables(formula)]
        for term in parse(formula) if isinstance(formula, str) else ():
            factors = []
            for factor in term.factors:
                columns = tuple(dict.fromkeys(reads(factor)))
                is_code = factor.eval_method.value == "python"
                if columns:
                    factors.append(
                        Factor.of_code(factor.expr, columns) if is_code else Factor(columns, columns)
                    )
            terms += [(factor,) for factor in factors]
            if len(factors) > 1:
                terms.append(tuple(factors))
    return list(dict.fromkeys(terms))


def _outcome_columns(cohort: Cohort, until: Iterable[float]) -> Floats:
    """Each process's indicator and cumulative hazard up to each time, and any sampling weights."""
    processes: list[ProcessName] = ["event", "censoring"]
    if cohort.has_competing:
        processes.append("competing")
    if cohort.censor_time is not None:
        processes.append("observed_censoring")
    columns = []
    for end in until:
        for name in processes:
            columns += _indicator_and_hazard(cohort, name, end)
    if cohort.weighted:  # the sampling may depend on the incomplete column
        columns.append(np.log(cohort.weights))
    return np.column_stack(columns)


def _indicator_and_hazard(cohort: Cohort, name: ProcessName, end: float) -> list[Floats]:
    """Whether each subject has the event by `end`, and their arm's Nelson–Aalen hazard while at risk."""
    process = cohort.process(name)
    final_slot = process.slot_of_horizon(end, inclusive=name in ("event", "competing"))[cohort.arm]
    arms = range(len(cohort.arms))
    hazard = np.concatenate([cohort.nelson_aalen(process, arm, cohort.weights).cumsum() for arm in arms])
    occurred = process.jump & (process.last <= final_slot)
    return [occurred.astype(float), hazard[np.minimum(process.last, final_slot)]]
