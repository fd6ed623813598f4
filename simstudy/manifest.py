"""What a run is, what it was asked for, and the versions that started it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, product
from typing import Any, NamedTuple

import pandas as pd

from estimators.errors import listing
from estimators.specifications.estimands import Estimand, EstimandKind, built_in
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth


class GivenByName(NamedTuple):
    """The estimands that a method gave by name at one horizon, and whether it gave the risks as well."""

    names: tuple[str, ...] = ()
    has_risks: bool = True


class Topic(NamedTuple):
    """Estimands that share a scale, and so a figure.

    The built-in ones are of the arms' risks or times lost. Any other has a topic to itself.
    """

    title: str
    is_of_arms: bool = True


RISKS = Topic("risk")
TIME_LOST = Topic("time lost")
LOG_RATIOS = Topic("log ratio")
NOT_IN_RUN_JSON = ("returned", "true_values", "about", "old_format")


class Code(NamedTuple):
    """One version of a design, an estimator or a learner.

    Attributes
    ----------
    role : "design", "estimator" or "learner"
    fingerprint : of the user's code, or the version of a built-in one
    file : the user's file that defines it, from the folder of runs; empty if not known
    inputs : digests of the scenario's listed files, and of the paths that the code names
    revision : raised when stored results fail their check although all of the above is unchanged
    """

    role: str
    name: str
    fingerprint: str
    file: str
    inputs: dict[str, str]
    revision: int = 0

    def matches(self, other: "Code") -> bool:
        """Apart from the revision. Scenarios may list different files, so only those of both count."""
        shared = self.inputs.keys() & other.inputs.keys()
        return self[:3] == other[:3] and all(self.inputs[name] == other.inputs[name] for name in shared)


class Definition(NamedTuple):
    """A method that a config defines.

    Attributes
    ----------
    label : empty if the method did not run
    settings : as JSON, all that decides its numbers apart from data and code; empty if not known
    """

    label: str
    settings: str


class Keys(NamedTuple):
    """What makes a run's results the same as another run's. `store.keys` computes them.

    Attributes
    ----------
    data : with the same version of the `design`, runs with this key have the same data sets
    definitions : by the method's key in the config
    code : by label, the method's estimator and then its learners
    results : by label, the key under which the method's results may be reused, if their code matches
    files : the digest of each listed file, by its name
    """

    data: str
    design: Code
    definitions: dict[str, Definition]
    code: dict[str, list[Code]]
    results: dict[str, str]
    files: dict[str, str]

    @property
    def all_code(self) -> list[Code]:
        return [self.design, *chain.from_iterable(self.code.values())]


class OldFormat(NamedTuple):
    """What sets a run of an earlier release apart, once it has been read.

    Attributes
    ----------
    wald_time_lost : whether the time lost has Wald intervals, whatever the method's `interval`
    unknown_versions : whether the user's code may have changed without a record
    corrected : the labels of the methods whose results a later release corrects
    """

    wald_time_lost: bool = False
    unknown_versions: bool = False
    corrected: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of run.json.

    Attributes
    ----------
    modified : the overrides of the design, which may make the `description` untrue
    design : the design's parameters, as plain values
    methods : each method's estimator and models, by label, in the order of the tables
    reference : the label that RMSE ratios divide by
    code : the fingerprint of the user's design, or the built-in design's version
    files : a digest of each of the scenario's files
    truths : for each target that a method has
    versions : of Python and its libraries, and of R and the packages that a plugin names
    r_packages : the version of every package that R had loaded
    solved : the design's values that were solved for its targets
    competing_event : whether the design has one; None if the run did not record it
    design_docstring, estimator_docstrings : of the user's class, and of their functions by name
    design_file, estimator_files : where those are defined, from the folder of runs; empty if not known
    returned : by label and horizon, for the methods that gave estimands by name
    true_values : what the design says of each such name that is not built in; NaN if it says nothing
    about : in a report, the topic whose estimands are the `differences`, if that is not the first
    """

    format_version: int
    id: str
    scenario: str
    description: str
    modified: str
    provenance: str
    requested: int
    n: int
    seed: int
    bootstrap: int
    variance: str
    backend: str
    reference: str | None
    truth_draws: int
    level: float = 0.95
    ratios: bool = False
    code: str
    design: dict[str, Any]
    solved: dict[str, Any] = field(default_factory=dict)
    methods: dict[str, dict[str, Any]]
    horizons: list[float]
    time_lost: bool = False
    files: list[str] = field(default_factory=list)
    truths: dict[Target, Truth]
    versions: dict[str, str]
    r_packages: dict[str, str] = field(default_factory=dict)
    competing_event: bool | None = None
    design_docstring: str = ""
    estimator_docstrings: dict[str, str] = field(default_factory=dict)
    design_file: str = ""
    estimator_files: dict[str, str] = field(default_factory=dict)
    returned: dict[tuple[str, float], GivenByName] = field(default_factory=dict)
    true_values: dict[str, float] = field(default_factory=dict)
    about: Topic | None = None
    keys: Keys = field(default=Keys("", Code("design", "", "", "", {}), {}, {}, {}, {}))
    old_format: OldFormat = field(default_factory=OldFormat)

    @cached_property
    def as_stored(self) -> "Manifest":
        """The rows of the chunks are the same whatever a method returns by name."""
        return replace(self, returned={}) if self.returned else self

    @cached_property
    def _built_in(self) -> dict[str, Estimand]:
        return {estimand.name: estimand for estimand in built_in(self.design["arms"])}

    def estimands_of(self, label: str, horizon: float) -> list[Estimand]:
        """What a method estimates: the built-in estimands in their order, and then any others."""
        returned = self.returned.get((label, horizon), GivenByName())
        found = []
        for name, estimand in self._built_in.items():
            if name in returned.names or (returned.has_risks and self._is_asked_for(estimand, label)):
                found.append(estimand)
        others = [name for name in returned.names if name not in self._built_in]
        return found + [Estimand(name, "other") for name in others]

    def _is_asked_for(self, estimand: Estimand, label: str) -> bool:
        if estimand.lost:
            return bool(self.methods[label].get("time_lost"))
        return self.ratios or estimand.kind != "log ratio"

    @cached_property
    def estimands(self) -> list[Estimand]:
        """Those that some method estimates."""
        found: dict[str, Estimand] = {}
        for label, horizon in product(self.labels, self.horizons):
            found |= {estimand.name: estimand for estimand in self.estimands_of(label, horizon)}
        ours = [estimand for name, estimand in self._built_in.items() if name in found]
        return ours + [estimand for estimand in found.values() if estimand.kind == "other"]

    def names(self, *kinds: EstimandKind, lost: bool | None = None) -> list[str]:
        """The names of the estimands of these kinds, or of all.

        `lost` picks those of time lost, or the others.
        """
        chosen = self.estimands
        if kinds:
            chosen = [estimand for estimand in chosen if estimand.kind in kinds]
        if lost is not None:
            chosen = [estimand for estimand in chosen if estimand.lost == lost]
        return [estimand.name for estimand in chosen]

    def target(self, label: str, horizon: float, lost: bool = False) -> Target:
        method = self.methods[label]
        population = method.get("population", "ATE")
        return Target(horizon, population, method.get("focal"), method.get("weights"), lost)

    @property
    def targets(self) -> list[Target]:
        """The different targets of all the methods, as the config asks for them."""
        found = []
        for label, method in self.methods.items():
            found += [self.target(label, horizon) for horizon in self.horizons]
            if method.get("time_lost"):
                found += [self.target(label, horizon, lost=True) for horizon in self.horizons]
        return list(dict.fromkeys(found))

    @property
    def truth(self) -> Truth:
        """The first method's at the first horizon, which in most studies is the only one."""
        return self.truths[self.target(self.labels[0], self.horizons[0])]

    @property
    def truth_warnings(self) -> list[str]:
        """Why a truth is in doubt or missing, if any is."""
        warnings = [truth.warning for truth in self.truths.values() if truth.warning]
        unsettled = [name for name in self.names("other") if name not in self.true_values]
        for label, horizon in self.returned:
            if self.target(label, horizon, lost=True) not in self.truths:
                unsettled += [
                    estimand.name for estimand in self.estimands_of(label, horizon) if estimand.lost
                ]
        if unsettled:
            names = listing(dict.fromkeys(unsettled))
            warnings.append(f"truths.json lacks {names}. Give the study's command again to restore it.")
        return list(dict.fromkeys(warnings))

    def true_value(self, label: str, horizon: float, estimand: Estimand) -> tuple[float, float]:
        """A result's truth and its Monte Carlo SE, or NaN if it has none.

        `true_values`, like `true_risks`, speaks of the design's own horizon and subjects.
        """
        target = self.target(label, horizon, estimand.lost)
        if estimand.kind == "other":
            applies = target == Target(self.design["horizon"])
            value = self.true_values.get(estimand.name, math.nan) if applies else math.nan
            return value, math.nan if math.isnan(value) else 0.0
        truth = self.truths.get(target, Truth({}, {}, draws=0))
        if estimand.kind == "log ratio" and estimand.name not in truth.values:
            truth = truth.with_ratios(self.design["arms"], ratios=True)
        return truth.values.get(estimand.name, math.nan), truth.mcse.get(estimand.name, math.nan)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The rows of one replicate, and of the summary. Those that are not `stored` follow from the rest."""
        rows = []
        for label, horizon in product(self.labels, self.horizons):
            for estimand in self.estimands_of(label, horizon):
                truth, mcse = self.true_value(label, horizon, estimand)
                has_own_row = estimand.kind in ("difference", "risk") and self._is_asked_for(estimand, label)
                rows.append(
                    {
                        "method": label,
                        "horizon": horizon,
                        "estimand": estimand.name,
                        "kind": estimand.kind,
                        "population": self.target(label, horizon).population,
                        "truth": truth,
                        "truth_mcse": mcse,
                        "stored": has_own_row,
                    }
                )
        return pd.DataFrame(rows)

    @property
    def has_populations(self) -> bool:
        """Whether some method describes others than the design's own subjects."""
        return any(target.population != "ATE" or target.weights for target in self.targets)

    @property
    def labels(self) -> list[str]:
        return list(self.methods)

    @property
    def with_logit(self) -> list[str]:
        """The labels of the methods that have logit intervals."""
        return [label for label, method in self.methods.items() if method.get("interval") == "logit"]

    @cached_property
    def topics(self) -> dict[Topic, list[str]]:
        """What figures can show: the comparisons of arms, and the other estimands that have a truth."""
        by_name = {name for returned in self.returned.values() for name in returned.names}
        ratios = self.names("log ratio")
        candidates = {
            RISKS: self.names("difference", lost=False),
            TIME_LOST: self.names("difference", lost=True) or self.names("risk", lost=True),
            LOG_RATIOS: ratios if by_name.intersection(ratios) else [],
        }
        for name in self.names("other"):
            candidates[Topic(name, is_of_arms=False)] = [name]
        with_truth = set(self.cells.dropna(subset="truth")["estimand"])
        return {topic: names for topic, names in candidates.items() if with_truth.intersection(names)}

    @property
    def topic(self) -> Topic | None:
        return self.about or next(iter(self.topics), None)

    @property
    def differences(self) -> list[str]:
        """The estimands of the `topic`, which are the risk differences in most studies."""
        return self.topics.get(self.topic, []) if self.topic else []

    @property
    def main_names(self) -> list[str]:
        """The estimands of the main table, in which every method has a row at every horizon."""
        names = self.names("difference", "log ratio", "other")
        if not self.names("difference", lost=True):
            names += self.names("risk", lost=True)
        of_single_arms = set()
        for label, horizon in self.returned:
            its_names = {estimand.name for estimand in self.estimands_of(label, horizon)}
            if its_names.isdisjoint(names):
                of_single_arms |= its_names
        return names + [name for name in self.names() if name in of_single_arms]

    @property
    def full_description(self) -> str:
        parts = [self.description] if self.description else []
        if self.modified:
            parts.append(f"modified by {self.modified}")
        return "; ".join(parts)
