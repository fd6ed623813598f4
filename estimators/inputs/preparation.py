"""From a user's table to a `Cohort`: every check of the data happens here, before any fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from estimators.data.cohort import Cohort, checked_weights
from estimators.data.design_matrices import MissingTerm
from estimators.data.rounding import tie_times
from estimators.engine.estimation import check_method
from estimators.errors import DataError, listing
from estimators.inputs import columns, suspicious_values
from estimators.inputs.dates import days_since
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.specifications.formulas import Terms, misread, missing_column, variables

MAX_PROPENSITY_COEFFICIENTS = 2000
MAX_SUBGROUPS = 50


def prepare(data: pd.DataFrame, request: Request, record: Record) -> Cohort:
    return cohort_of(analysed_rows(data, request, record), request, record)


def analysed_rows(data: pd.DataFrame, request: Request, record: Record) -> pd.DataFrame:
    """The rows to analyse. They are complete, except in covariates that will be imputed."""
    check_names(data, request)
    if data.empty:
        raise DataError("The data have no rows.")
    suspicious_values.warn_of_repeats(data, request.options["cluster"], record)
    if not any(method.estimator.function for method in request.methods):
        data = data[request.named_columns]
    return _complete_cases(_weighted_rows(data, request, record), request, record)


def cohort_of(data: pd.DataFrame, request: Request, record: Record) -> Cohort:
    while True:
        try:
            return _checked(incomplete_cohort(data, {}, request, record), request)
        except MissingTerm as error:
            data = _without_missing_term(data, error, request, record)


def _without_missing_term(
    data: pd.DataFrame, error: MissingTerm, request: Request, record: Record
) -> pd.DataFrame:
    if request.missing != "drop" or len(error.rows) == len(data):
        advice = "Fill in the values, or run a complete-case analysis with missing='drop'."
        raise DataError(f"{error} {advice}") from error
    record.dropped += len(error.rows)
    record.warn(Cause.DROPPED_ROWS, f"Complete-case analysis: dropped {len(error.rows)} rows.", str(error))
    return data.iloc[np.setdiff1d(np.arange(len(data)), error.rows)]


def incomplete_cohort(
    data: pd.DataFrame, missing: Mapping[str, Bools], request: Request, record: Record
) -> Cohort:
    """Where a covariate is `missing`, its lowest value is a placeholder. No formula is evaluated yet."""
    data = data.copy(deep=False)
    arm, arms = columns.arms(data[request.treatment], record)
    event, competing = columns.events(
        data[request.event], request.event_codes, request.competing_codes, record
    )
    time, censor_time = _times(data, request, event | competing, record)
    if request.options["cluster"] is None:
        suspicious_values.warn_of_copies(time, record)
    suspicious_values.warn_of_horizons(time, event, request.horizons, record)
    for name in request.covariates:
        data[name] = _covariate(data[name], missing.get(name), name in request.categorical, record)
    for terms in request.formulas.values():
        for text in misread(terms):
            record.warn(Cause.FORMULA, text)
    cluster = request.options["cluster"]
    if cluster is not None and cluster not in (*request.covariates, request.treatment):
        data[cluster] = columns.factor(data[cluster])
        suspicious_values.warn_of_labels(cluster, data[cluster].array, record)
    if request.by is not None:
        _check_subgroups(data, request, record)

    order = np.arange(len(data))
    resampled = request.bootstrap > 0 and any(
        method.learned or not method.analytic for method in request.methods
    )
    if missing or resampled:
        # Random draws go by position, so a fixed order gives the same result for shuffled rows.
        keys = [*missing.values(), arm, *_sort_keys(data, request), competing, event, time]
        order = np.lexsort(keys if censor_time is None else [censor_time, *keys])
    cohort = Cohort(
        data.take(order),
        time[order],
        event[order],
        arm[order],
        arms,
        censor_time=None if censor_time is None else censor_time[order],
        competing=competing[order],
        subject=order,
    )
    return cohort.sampled(*request.sampling)


def _covariate(column: pd.Series, missing: Bools | None, categorical: bool, record: Record) -> Any:
    observed = columns.covariate(column if missing is None else column[~missing], categorical)
    if isinstance(observed, pd.Categorical):
        suspicious_values.warn_of_labels(column.name, observed, record)
    else:
        suspicious_values.warn_of_codes(str(column.name), observed.astype(float), record)
    if missing is None:
        return observed
    lowest = (observed.codes if isinstance(observed, pd.Categorical) else observed).argmin()
    place_among_observed = (~missing).cumsum() - 1
    return observed[np.where(missing, lowest, place_among_observed)]


def _sort_keys(data: pd.DataFrame, request: Request) -> list[Any]:
    keys = []
    for name in request.covariates:
        is_factor = isinstance(data[name].dtype, pd.CategoricalDtype)
        keys.append(data[name].cat.codes if is_factor else data[name])
    if request.options["weights"] is not None:
        keys.append(checked_weights(data[request.options["weights"]]))
    return keys


def check_names(data: pd.DataFrame, request: Request) -> None:
    others = (*request.roles.values(), *request.categorical, *filter(None, [request.censor_time, request.by]))
    for terms in (others, request.propensity, request.censoring, request.outcome):
        for name in variables(terms):
            if name not in data.columns:
                raise DataError(missing_column(name, terms, list(data.columns)))
    for name in request.named_columns:
        if (data.columns == name).sum() > 1:
            raise DataError(f"More than one column is called {name!r}.")


def _complete_cases(data: pd.DataFrame, request: Request, record: Record) -> pd.DataFrame:
    required = list(request.roles.values()) if request.missing == "impute" else request.columns
    absent = {name: is_missing(data[name]) for name in required}
    incomplete = np.any(list(absent.values()), axis=0)
    if not incomplete.any():
        return data
    counts = ", ".join(f"{name!r} has {rows.sum()}" for name, rows in absent.items() if rows.any())
    where = f"{incomplete.sum()} of {len(data)} rows (first: {listing(data.index[incomplete][:5])})"
    if incomplete.all():
        raise DataError(f"Every row has a missing value: {counts}.")
    if request.missing == "error":
        advice = "Fill in the values, or run a complete-case analysis with missing='drop'."
        in_covariates = any(rows.any() for name, rows in absent.items() if name not in request.roles.values())
        if in_covariates and not request.stacked:
            advice += " missing='impute' imputes the covariates."
        raise DataError(f"Values are missing in {where}: {counts}. {advice}")
    record.dropped = int(incomplete.sum())
    why = "Only covariates are imputed" if request.missing == "impute" else "Complete-case analysis"
    record.warn(Cause.DROPPED_ROWS, f"{why}: dropped {where} with missing values: {counts}.")
    return data[~incomplete]


def _check_subgroups(data: pd.DataFrame, request: Request, record: Record) -> None:
    """Subjects without a subgroup stay in the whole cohort."""
    absent = is_missing(data[request.by])
    if absent.any():
        text = f"Column {request.by!r} is missing in {absent.sum()} rows"
        if request.missing == "error":
            raise DataError(f"{text}. Fill it in, or omit those rows from the subgroups with missing='drop'.")
        record.warn(Cause.DROPPED_ROWS, f"{text}, which are in the whole cohort and in no subgroup.")
        data[request.by] = data[request.by].mask(absent)
    suspicious_values.warn_of_labels(request.by, columns.factor(data[request.by]), record)
    count = data[request.by].nunique()
    if not 2 <= count <= MAX_SUBGROUPS:
        raise DataError(
            f"by needs a column with 2 to {MAX_SUBGROUPS} values, and {request.by!r} has {count}."
        )


def _weighted_rows(data: pd.DataFrame, request: Request, record: Record) -> pd.DataFrame:
    """A row of weight 0 is left out, whatever else it lacks. A missing weight is an error."""
    name = request.options["weights"]
    if name is None:
        return data
    positive = checked_weights(data[name]) > 0
    if positive.all():
        return data
    if not positive.any():
        raise DataError(f"Every weight in column {name!r} is 0.")
    record.weightless = int((~positive).sum())
    record.note("weights of 0", f"{record.weightless} rows have a weight of 0, and were left out.")
    return data[positive]


def is_missing(column: pd.Series) -> Bools:
    """Blank text also counts as missing."""
    if pd.api.types.is_numeric_dtype(column):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    try:
        blanks = [value for value in column.unique() if isinstance(value, str) and not value.strip()]
    except TypeError as error:
        raise DataError(f"Column {column.name!r} must hold single values: {error}.") from error
    return (column.isna() | column.isin(blanks)).to_numpy(dtype=bool)


def _times(
    data: pd.DataFrame, request: Request, failure: Bools, record: Record
) -> tuple[Floats, Floats | None]:
    """The observed times, and the censoring times if they are used."""
    given = [data[name] for role, name in request.roles.items() if role in ("time", "censor_time")]
    if request.start is not None:
        given = days_since(data[request.start], given, record.notes)
        record.notes.append(f"Times are days since {request.start}.")
        exact = np.array([days.to_numpy() for days in given])
    else:
        exact = np.array([columns.times(column) for column in given])
    undated = failure & np.isinf(exact[0])
    if undated.any():
        raise DataError(f"An event needs a real date, not {columns.first_rows(data[request.time], undated)}.")
    tied = tie_times(suspicious_values.with_rounded_horizons(exact, request.horizons), request.horizons)
    moved = int((tied != exact).any(axis=0).sum())
    if moved:
        record.note(
            "rounding",
            f"The times of {moved} subjects differed only by rounding from a horizon or from other times, "
            "and were tied with them.",
        )
    if len(given) == 1:
        return tied[0], None
    time, censor_time = tied
    _check_censor_times(time, censor_time, failure, data[request.censor_time], request.time)
    return time, censor_time


def _check_censor_times(
    time: Floats, censor_time: Floats, failure: Bools, column: pd.Series, time_column: str
) -> None:
    earlier = censor_time < time
    if earlier.any():
        rows = columns.first_rows(column, earlier)
        raise DataError(f"Column {column.name!r} is before the observed time {time_column!r}: {rows}.")
    later = ~failure & (censor_time > time)
    if later.any():
        raise DataError(
            f"Column {column.name!r} must equal {time_column!r} for a censored subject, but is later: "
            f"{columns.first_rows(column, later)}. If subjects also leave for other reasons, the censoring "
            "time is not known for everyone: leave out censor_time."
        )


def _check_follow_up(cohort: Cohort, request: Request, context: str) -> None:
    earliest = min(request.horizons)
    horizon = earliest if request.errors == "skip" else max(request.horizons)
    for arm, label in enumerate(cohort.arms):
        time = cohort.time[cohort.rows(arm)]
        if not len(time):
            raise DataError(f"{context}Arm {label} has no subjects left.")
        if time[-1] < horizon and not cohort.failure[cohort.rows(arm)][-1]:
            skip = ", or keep the other horizons with errors='skip'" if time[-1] >= earliest else ""
            raise DataError(
                f"{context}The horizon {horizon:.10g} is beyond the follow-up of arm {label}, whose "
                f"{len(time)} times range from {time[0]:.10g} to {time[-1]:.10g}. Choose an earlier "
                f"horizon{skip}."
            )


def _checked(cohort: Cohort, request: Request, context: str = "") -> Cohort:
    _check_follow_up(cohort, request, context)
    cohort.arm_named(request.reference, "reference arm")
    for terms in request.formulas.values():
        cohort.design(terms)
    for method in request.methods:
        check_method(method, cohort, request.curves)
    size = len(cohort.design(request.formulas.get("propensity", ())).names) * (len(cohort.arms) - 1)
    if size > MAX_PROPENSITY_COEFFICIENTS:
        raise DataError(
            f"The propensity model has {size} coefficients; the limit is {MAX_PROPENSITY_COEFFICIENTS}. "
            "Use fewer arms or fewer terms."
        )
    return cohort


def subgroup(cohort: Cohort, keep: Bools, request: Request, record: Record) -> Cohort:
    """The cohort of one subgroup, which needs two arms, including any reference or focal arm."""
    kept = cohort.subset(keep, without_empty_arms=True)
    absent = [arm for arm in cohort.arms if arm not in kept.arms]
    focal = request.options["focal"] if request.options["population"] == "ATT" else None
    needed = [cohort.arms[cohort.arm_named(arm)] for arm in (request.reference, focal) if arm is not None]
    for arm in absent:
        if len(kept.arms) < 2 or arm in needed:
            raise DataError(f"Arm {arm} has no subjects left.")
    if absent:
        text = f"No subject is in arm {listing(absent)}, so only the other arms are compared"
        if request.options["population"] == "ATO":
            text += ", in their own overlap population"
        record.warn(Cause.EMPTY_CATEGORY, f"{text}.")
    return kept


def checked_part(kept: Cohort, request: Request, context: str = "") -> Cohort:
    """A subset of the subjects, checked as a cohort of their own."""
    for name in request.covariates:
        if isinstance(kept.data[name].dtype, pd.CategoricalDtype):
            kept.data[name] = kept.data[name].cat.remove_unused_categories()
    return _checked(kept, request, context)


def usable(cohort: Cohort, terms: Terms) -> Terms:
    """For the diagnostics. The terms of a model that no method fits are unchecked, and may lack values."""
    try:
        cohort.design(terms)
    except (DataError, TypeError):
        return ()
    return terms
