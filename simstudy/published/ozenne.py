"""Our results in Ozenne and colleagues' design, beside theirs."""

from collections.abc import Sequence

import pandas as pd

from estimators.formatting.text import with_error
from simstudy.published.paper import is_unmodified
from simstudy.store.runs import Run

CAPTION = (
    "The difference in risk, which is truly 0. Theirs summarises the 5000 stored replicates of Ozenne, "
    "Scheike, Staerk and Gerds (Biometrical Journal 2020; 62: 751). Their Cox models share one baseline "
    "across the arms and their weights are not normalised, so only the first two rows of a scenario need "
    "agree within Monte Carlo error."
)
_ROWS = (
    "Censored",
    "Aalen–Johansen, mean (SD)",
    "G-formula, mean",
    "AIPW, median (IQR)",
    "CIPWR, median (IQR)",
)
THEIRS = {
    "ozenne_correct": ("0.293", "0.1393 (0.0413)", "-0.0001", "-0.002 (0.061)", "–"),
    "ozenne_treatment": ("0.293", "0.1180 (0.0387)", "0.0003", "0.003 (0.054)", "–"),
    "ozenne_outcome": ("0.318", "0.1096 (0.0409)", "0.1359", "0.007 (0.075)", "–"),
    "ozenne_censoring": ("0.232", "0.1441 (0.0369)", "-0.0003", "-0.001 (0.050)", "–"),
}
_METHODS = ("Aalen–Johansen", "G-formula", "AIPW", "CIPWR")


def comparison(runs: Sequence[Run]) -> pd.DataFrame:
    rows = []
    for scenario, theirs in THEIRS.items():
        candidates = [run for run in runs if _is_their_study(run, scenario)]
        if candidates:
            ours = _ours(max(candidates, key=lambda run: run.done))
            rows += [(scenario, *row) for row in zip(_ROWS, theirs, ours, strict=True)]
    return pd.DataFrame(rows, columns=["Scenario", "Figure", "Theirs", "Ours"])


def _is_their_study(run: Run, scenario: str) -> bool:
    manifest = run.manifest
    if manifest.scenario != scenario or manifest.n != 1000:
        return False
    return is_unmodified(manifest) and set(_METHODS) <= set(manifest.methods)


def _ours(run: Run) -> list[str]:
    """Our value for each of `_ROWS`. The truth is 0, so a bias is a mean."""
    differences = run.summary.drop_duplicates("method").set_index("method")
    crude, g_formula, aipw, cipwr = (differences.loc[method] for method in _METHODS)
    return [
        f"{crude['censored']:.3f}",
        with_error(crude["bias"], crude["emp_sd"], 4),
        f"{g_formula['bias']:z.4f}",
        with_error(aipw["median_bias"], aipw["iqr"]),
        with_error(cipwr["median_bias"], cipwr["iqr"]),
    ]
