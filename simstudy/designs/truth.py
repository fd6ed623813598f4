"""The true values of a design's estimands."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats
from estimators.specifications.estimands import (
    Estimand,
    StandardErrors,
    arm_risks,
    comparisons,
    estimands,
    times_lost,
)
from simstudy.designs.base import Design, Target, is_built_in, randomness
from simstudy.designs.potential import depends_on_other_arms
from simstudy.designs.simulation import in_whole_sets, needed_sizes, simulate_truths
from simstudy.designs.user_truths import disagreement_warning, user_defined_risks
from simstudy.errors import notify

SLOW_SETS = 2000  # so many data sets take long enough to be announced


class Truth(NamedTuple):
    """One target's true values.

    Attributes
    ----------
    values, mcse : each estimand's value and Monte Carlo SE, by its name
    draws : the subjects simulated for them, or 0 if they are exact
    set_size : the study's n, if they were simulated at it because they may depend on it; otherwise 0
    warning : why they may be wrong, or an empty string
    """

    values: dict[str, float]
    mcse: dict[str, float]
    draws: int
    set_size: int = 0
    warning: str = ""

    def with_ratios(self, arms: Sequence[str], ratios: bool) -> "Truth":
        """The same true risks with or without the log ratios, whose errors follow from the others'."""
        risks = np.array([self.values[risk.name] for risk in arm_risks(arms)])
        errors = StandardErrors.unknown(len(arms))
        errors.risks[:] = [self.mcse[risk.name] for risk in arm_risks(arms)]
        for pair in comparisons(arms, "difference"):
            errors.pairs[pair.arm, pair.base] = self.mcse[pair.name]
        values, mcse = _by_name(estimands(arms, ratios), risks, errors)
        return self._replace(values=values, mcse=mcse)


def find_truths(
    design: Design,
    targets: Sequence[Target],
    draws: int,
    seed: np.random.SeedSequence,
    known: Mapping[Target, Truth],
    n: int,
) -> dict[Target, Truth]:
    """The truths in data sets of n subjects: exact if possible, or else `known` from before, or simulated."""
    truths = {}
    inexact = []
    for target in targets:
        values = _exact(design, target, seed)
        if values is None:
            inexact.append(target)
        else:
            truths[target] = _truth(design, target, np.array(values), np.zeros((len(values), len(values))))

    to_simulate: dict[int, list[Target]] = {}
    for target, set_size in needed_sizes(design, inexact, draws, n, seed).items():
        earlier = known.get(target)
        if earlier is not None and earlier.draws and earlier.set_size == set_size:
            truths[target] = earlier
        else:
            to_simulate.setdefault(set_size, []).append(target)
    for set_size, group in to_simulate.items():
        truths |= _simulated(design, group, draws, set_size, seed)
    try:
        warnings = _warnings(design, truths, draws, n, seed)
    except Exception as error:  # a design with true_risks need not be able to simulate its truth
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        warning = (
            f"The truth of {type(design).__name__} could not be checked against data sets with everyone in "
            f"one arm. Drawing them raised {cause}."
        )
        warnings = dict.fromkeys(truths, warning)
    return {target: truths[target]._replace(warning=warnings.get(target, "")) for target in targets}


def _warnings(
    design: Design, truths: dict[Target, Truth], draws: int, n: int, seed: np.random.SeedSequence
) -> dict[Target, str]:
    if is_built_in(design):
        return {}
    if depends_on_other_arms(design, n, seed):
        warning = (
            f"In {type(design).__name__}, a subject's risk depends on the other subjects' arms, as when a "
            "predictor that holds the arm is centred within the sample. A simulated truth puts everyone in "
            "one arm, so it is not what the methods estimate, and true_risks cannot be checked."
        )
        return dict.fromkeys(truths, warning)
    target = Target(design.horizon)
    if target not in truths or truths[target].draws:  # so true_risks gave none
        return {}
    return {target: disagreement_warning(design, truths[target].values, draws, n, seed)}


def _exact(design: Design, target: Target, seed: np.random.SeedSequence) -> Floats | list[float] | None:
    if is_built_in(design):
        return design.exact(target)
    return user_defined_risks(design, seed) if target == Target(design.horizon) else None


def _simulated(
    design: Design, targets: list[Target], draws: int, set_size: int, seed: np.random.SeedSequence
) -> dict[Target, Truth]:
    draws = in_whole_sets(draws, set_size)
    if set_size and draws // set_size >= SLOW_SETS:
        notify(
            f"The design may depend on n, so its truth is simulated from {draws // set_size:,} data sets of "
            f"{set_size:,} subjects. A lower truth_draws is quicker."
        )
    with randomness(design, seed) as rng:
        results = simulate_truths(design, targets, draws, rng, set_size)
    truths = {}
    for target, (values, covariance) in zip(targets, results, strict=True):
        truths[target] = _truth(design, target, values, covariance)._replace(draws=draws, set_size=set_size)
    return truths


def _truth(design: Design, target: Target, arm_values: Floats, covariance: Floats) -> Truth:
    wanted = times_lost(design.arms) if target.lost else estimands(design.arms)
    values, mcse = _by_name(wanted, arm_values, StandardErrors.from_covariance(covariance))
    return Truth(values, mcse, draws=0)


def _by_name(
    wanted: list[Estimand], arm_values: Floats, errors: StandardErrors
) -> tuple[dict[str, float], dict[str, float]]:
    values = {estimand.name: float(estimand.value(arm_values)) for estimand in wanted}
    mcse = {estimand.name: float(estimand.se(arm_values, errors)) for estimand in wanted}
    return values, mcse
