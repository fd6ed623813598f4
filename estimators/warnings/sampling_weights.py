"""What a user should know about their own column of weights."""

import numpy as np

from estimators.data.cohort import Cohort, checked_weights
from estimators.inputs.request import Request
from estimators.messages import Cause, Message, Record


def check_given_weights(cohort: Cohort, request: Request, record: Record) -> None:
    name = cohort.weights_column
    if name is None:
        return
    weights = checked_weights(cohort.data[name])
    if np.ptp(weights) == 0:
        record.notes.append(f"The weights in {name} are all equal, so they have no effect.")
    if weights.max() > 1 and (weights == weights.round()).all():
        record.notes.append(
            f"The weights in {name} are whole numbers, but the SEs take each row as one subject. If a row "
            "stands for that many identical subjects, leave out weights and repeat the rows: "
            f"data.take(pd.RangeIndex(len(data)).repeat(data[{name!r}]))."
        )
    overruled = overruled_by_weights(request)
    if overruled:
        record.add([_population_warning(request, name, overruled)])


def overruled_by_weights(request: Request) -> list[str]:
    """Which of population and trim were asked for, although the given weights stand in for a propensity."""
    if request.options["weights"] is None or request.formulas.get("propensity") != ():
        return []
    options = []
    if request.options["population"] != "ATE":
        options.append("population")
    if request.trim:
        options.append("trim")
    return options


def population_matters(request: Request) -> bool:
    """Whether `population` can change the risks of some method.

    It acts through treatment weights that vary, and through the average of an outcome model's predictions.
    """
    for method in request.methods:
        if method.estimator.function is not None:
            return True
        if method.has_treatment_weights and method.propensity:
            return True
        tilts_average = method.population == "ATT" or bool(method.propensity)
        if tilts_average and method.formulas.get("outcome"):
            return True
    return False


def _population_warning(request: Request, name: str, overruled: list[str]) -> Message:
    population = request.options["population"]
    sentences = []
    if "population" in overruled:
        if population_matters(request):
            sentences.append(
                f"population={population!r} only chooses whom an outcome model is averaged over, with those "
                "weights. That does little if they already make the arms alike."
            )
        else:
            sentences.append(f"population={population!r} has no effect.")
    if "trim" in overruled:
        sentences.append("trim removes no one.")
    return Message(
        Cause.WEIGHTS_DEFINE_POPULATION,
        f"The weights in {name} decide the population, since the propensity model has no covariates.",
        " ".join(sentences),
        "If they are treatment weights, compute them for the population that you want, or leave them out "
        "and give propensity=TERMS. If they are sampling weights in a randomised trial, the risks are "
        "already those of everyone sampled from.",
    )
