"""From a user's table to the cohorts that are analysed."""

import pandas as pd

from estimators.imputation.cohorts import Cohorts, Single
from estimators.inputs import preparation
from estimators.inputs.request import Request
from estimators.messages import Record


def open_cohorts(data: pd.DataFrame, request: Request, record: Record) -> Cohorts:
    if request.stacked:
        from estimators.imputation.stacked import Stacked

        return Stacked(data, request, record)
    if request.missing == "impute":
        from estimators.imputation.imputed import imputed  # it loads scipy.spatial, which takes a while

        return imputed(preparation.analysed_rows(data, request, record), request, record)
    return Single(preparation.prepare(data, request, record), request)
