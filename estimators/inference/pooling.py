"""Rubin's rules: one result from those of m imputed data sets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from estimators.arrays import Floats
from estimators.engine.result import MethodFit
from estimators.specifications.estimands import NEGLIGIBLE, Estimand, StandardErrors, estimand_named
from estimators.user_estimators.named_estimands import NamedEstimate, named_estimate_of

SKETCH = 500  # rows that stand for all data sets' deviations along a curve


@dataclass(kw_only=True)
class Pooled(MethodFit):
    """One method's result over all the data sets.

    Attributes
    ----------
    between : (m, ..., J) deviations whose cross-products are (1 + 1/m) times the data sets' covariance
    complete_df : for each estimand that was wanted, its mean degrees of freedom within a data set
    named_between : the (m,) such deviations of each estimand that a user's estimator gave by name
    sources : every source of the data sets' errors
    """

    between: Floats
    complete_df: dict[Estimand, Floats]
    named_between: dict[str, Floats] = field(default_factory=dict)
    sources: list[str]

    @property
    def imputations(self) -> int:
        return len(self.between)

    def deviations_between(self, estimand: Estimand) -> Floats:
        """Its (m, ...) part of `between`."""
        if estimand.name in self.named_between:
            return self.named_between[estimand.name]
        if estimand.reverse in self.named_between:
            return -self.named_between[estimand.reverse]
        return estimand.linearised(self.risks, self.between)

    def missing_share(self, estimand: Estimand) -> Floats:
        """The share of its variance that is due to the missing values."""
        entry = named_estimate_of(estimand, self.named_estimates)
        se = estimand.se(self.risks, self.errors) if entry.se is None else np.array(entry.se)
        return _share((self.deviations_between(estimand) ** 2).sum(axis=0), se**2)

    def degrees_of_freedom(self, estimand: Estimand) -> Floats:
        entry = named_estimate_of(estimand, self.named_estimates)
        if entry.df is not None:
            return np.array(entry.df)
        return barnard_rubin(self.missing_share(estimand), self.imputations, self.complete_df[estimand])

    def missing_information(self, estimand: Estimand) -> Floats:
        """Its fraction, which allows for the finite number of imputations."""
        share = self.missing_share(estimand)
        return share + (1 - share) * 2 / (self.degrees_of_freedom(estimand) + 3)

    def monte_carlo_error(self, estimand: Estimand) -> Floats:
        """The SD of its estimate over other sets of m imputations, as a share of its SE."""
        return np.sqrt(self.missing_share(estimand) / (self.imputations + 1))


def barnard_rubin(share: Floats, imputations: int, complete_df: Floats) -> Floats:
    """Degrees of freedom, from the share of the variance that is due to missing values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        of_imputations = share**2 / (imputations - 1)
        of_data = np.where(np.isinf(complete_df), 0.0, 1 / observed_df)
        return np.maximum(1 / (of_imputations + of_data), 1.0)


def _share(between: Floats, total: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(total <= NEGLIGIBLE**2, 0.0, np.minimum(between / total, 1.0))


def rubin(estimates: Floats, ses: Floats) -> tuple[float, float, float]:
    """From m of each: the estimate, its SE, and the share of its variance that is due to missing values."""
    between = (_between(estimates) ** 2).sum()
    total = (ses**2).mean() + between
    return float(estimates.mean()), float(np.sqrt(total)), float(_share(between, total))


def _between(estimates: Floats) -> Floats:
    m = len(estimates)
    return (estimates - estimates.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


class Pool:
    """Takes one method's results, a data set at a time, and keeps only what the pooling needs."""

    def __init__(self, wanted: Sequence[Estimand]) -> None:
        self.wanted = wanted
        self.parts: list[MethodFit] = []
        self.df: list[dict[Estimand, Floats]] = []
        self.sketch: Floats | None = None
        self.sketched = 0  # rows of deviations, over all data sets
        self.all_have_deviations = True  # a data set has none if most of its resamples failed

    def add(self, result: MethodFit) -> None:
        self.df.append({estimand: result.degrees_of_freedom(estimand) for estimand in self.wanted})
        if result.deviations is None:
            self.all_have_deviations = False
        elif result.grid is not None:
            self._sketch(result.deviations)
        self.parts.append(replace(result, deviations=None))

    def _sketch(self, deviations: Floats) -> None:
        """Add the rows up with random signs, which are the same for every segment of a curve."""
        if self.sketch is None:
            self.sketch = np.zeros((SKETCH, *deviations.shape[1:]))
        signs = np.random.default_rng(len(self.parts)).choice([-1.0, 1.0], len(deviations))
        for row, sign in zip(deviations, signs, strict=True):
            self.sketch[self.sketched % SKETCH] += sign * row
            self.sketched += 1

    def pooled(self) -> Pooled:
        parts = self.parts
        estimates = np.array([part.risks for part in parts])
        between = _between(estimates)
        values: dict[str, Any] = {entry.name: getattr(parts[0], entry.name) for entry in fields(MethodFit)}
        values |= {
            "risks": estimates.mean(axis=0),
            "errors": _total_errors([part.errors for part in parts], between),
            "sizes": np.fmin.reduce([part.sizes for part in parts]),
            "named_estimates": {},
            "by_cluster": False,
            "spread": None,
            "resamples": sum(part.resamples for part in parts),
            "resample_failures": sum((part.resample_failures for part in parts), Counter()),
            "resample_caveats": sum((part.resample_caveats for part in parts), Counter()),
        }
        if self.sketch is not None and self.all_have_deviations:
            values["deviations"] = np.vstack([self.sketch[: self.sketched] / np.sqrt(len(parts)), between])
        complete_df = {e: np.mean([df[e] for df in self.df], axis=0) for e in self.wanted}
        sources = list(dict.fromkeys(part.source for part in parts))
        pooled = Pooled(**values, between=between, complete_df=complete_df, sources=sources)
        self._pool_named_estimates(pooled)
        return pooled

    def _pool_named_estimates(self, pooled: Pooled) -> None:
        """Estimates and SEs that a user's estimator returned by name. Its own limits cannot be pooled."""
        names = dict.fromkeys(name for part in self.parts for name in part.named_estimates)
        for name in names:
            estimand = estimand_named(name, self.wanted)
            named_estimates = [named_estimate_of(estimand, part.named_estimates) for part in self.parts]
            if all(entry.estimate is None and entry.se is None for entry in named_estimates):
                continue
            estimates, ses, df = np.array([_numbers(estimand, part) for part in self.parts]).T
            estimate, se, share = rubin(estimates, ses)
            entry = NamedEstimate(estimate, se, float(barnard_rubin(np.array(share), len(ses), df.mean())))
            pooled.named_between[estimand.name] = _between(estimates)
            pooled.named_estimates[name] = entry if name == estimand.name else entry.reversed()


def _numbers(estimand: Estimand, result: MethodFit) -> list[Any]:
    """Its estimate, SE and degrees of freedom in one data set."""
    entry = named_estimate_of(estimand, result.named_estimates)
    estimate = estimand.value(result.risks) if entry.estimate is None else entry.estimate
    return [estimate, np.nan if entry.se is None else entry.se, result.degrees_of_freedom(estimand)]


def _total_errors(within: Sequence[StandardErrors], between: Floats) -> StandardErrors:
    added = StandardErrors.from_deviations(between)
    risks = np.mean([errors.risks**2 for errors in within], axis=0) + added.risks**2
    pairs = np.mean([errors.pairs**2 for errors in within], axis=0) + added.pairs**2
    return StandardErrors(np.sqrt(risks), np.sqrt(pairs))
