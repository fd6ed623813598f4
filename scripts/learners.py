"""Set learners beside formulas in designs with a known truth, and rebuild results/learners.

    python scripts/learners.py [TRIAL ...]

With names, the other trials keep the rows that they have. The replicates stay in results/runs/learners, so an
interrupted run carries on.
"""

import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.files import write_atomically
from estimators.formatting.text import to_markdown, with_error
from simstudy import Design, StudyResults, register_design, run_study
from simstudy.measures import paired_ratio

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / "results" / "learners"
KEPT = ("run.json", "config.yaml", "summary.csv", "comparisons.csv", "problems.csv")
SAMPLE = "first_replicate.csv"  # which the tests compute again, to show that the results are not stale
CAPTION = """# Learners beside formulas

Risk differences, in points, with Monte Carlo SEs in brackets. Coverage is that of the default 95% intervals.
"Linear" has each covariate's main effect, and "learned" is `learners: default` on the same covariates. The
RMSE ratio is over the same estimator's with the right formula if there is one, and else with the linear one.
scripts/learners.py has the designs.

"""


@register_design("steps")
class Steps(Design):
    """Every true model jumps at thresholds of the covariates, and the treatment does nothing."""

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame(rng.normal(size=(n, 4)), columns=["X1", "X2", "X3", "X4"])

    def frailty(self, x: pd.DataFrame) -> np.ndarray:
        extreme = x["X1"].abs() > 1
        both_high = (x["X2"] > 0) & (x["X3"] > 0)
        return extreme.to_numpy(float) + both_high.to_numpy(float) - 0.5

    def propensities(self, x: pd.DataFrame) -> np.ndarray:
        odds = np.exp(np.outer(self.frailty(x), [0, 0.5, 1]))
        return odds / odds.sum(axis=1, keepdims=True)

    def event_times(self, x: pd.DataFrame, arm: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(2 * np.exp(-self.frailty(x)))

    def censoring_times(self, x: pd.DataFrame, arm: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(3 * np.exp(-0.4 * self.frailty(x)))


class Trial(NamedTuple):
    words: str
    scenario: str | dict[str, Any]
    replicates: int
    overrides: tuple[str, ...] = ()
    methods: list[str] | None = None


def _methods(**shared: Any) -> dict[str, dict[str, Any]]:
    methods = {}
    for name in ("cipwr", "aipw"):
        common = {"estimator": name, "se": "analytic", **shared}
        methods[name] = common | {"label": f"{name.upper()}(linear)"}
        methods[f"{name}_learned"] = common | {"label": f"{name.upper()}(learned)", "learners": "default"}
    return methods


def _without_bends() -> tuple[str, ...]:
    parts = ("treatment", "event.coefficients", "censoring.coefficients")
    return tuple(f"scenario.design.{part}={{X1**2:0,X2*X3:0}}" for part in parts)


def _like(scenario: str, **keys: Any) -> dict[str, Any]:
    """Another scenario, with our methods added and with `estimate`'s defaults."""
    usual = {"variance": "hc3", "interval": "logit", "fit_until": "horizon", "reference": "cipwr"}
    return {"defaults": [scenario, "_self_"], **usual, **keys}


_LINEAR = list(_methods())
_STEPS = {
    "design": {"kind": "steps", "horizon": 1, "arms": [1, 2, 3]},
    "models": dict.fromkeys(("propensity", "censoring", "outcome"), "X1 + X2 + X3 + X4"),
    "methods": _methods(),
    "interval": "logit",
}
TRIALS = {
    "nonlinear": Trial("A square and a product", "nonlinear", 350),
    "linear": Trial("Only linear terms", _like("nonlinear"), 160, _without_bends(), _LINEAR),
    "steps": Trial("Steps", _STEPS, 100),
    "rare": Trial(
        "A square and a product, with risks of 2%", "nonlinear", 160, ("+scenario.targets.risks=0.02",)
    ),
    "extreme": Trial(
        "Extreme weights: `ozenne_outcome`",
        _like("ozenne_outcome", methods=_methods(pooled=True, outcome="${scenario.models.propensity}")),
        60,
        methods=_LINEAR,
    ),
}


def run(trial: Trial) -> StudyResults:
    return run_study(
        trial.scenario,
        overrides=trial.overrides,
        replicates=trial.replicates,
        methods=trial.methods,
        output_dir=ROOT / "results" / "runs" / "learners",
    )


def rows_of(name: str, results: StudyResults) -> pd.DataFrame:
    summary = results.summary
    rows = summary[summary["estimand"].str.contains(" vs ")]
    measures = ["bias", "bias_mcse", "rmse", "rmse_mcse", "coverage", "coverage_mcse"]
    rows = rows[["method", "estimand", "with_se", *measures]].set_index(["method", "estimand"])
    return rows.join(rmse_ratios(results)).reset_index().assign(trial=name)


def rmse_ratios(results: StudyResults) -> pd.DataFrame:
    """Of the learned methods, over the replicates in which both methods have an estimate."""
    assert results.replicates is not None
    rows = results.replicates.merge(results.summary[["method", "estimand", "truth"]])
    rows["error"] = rows["estimate"] - rows["truth"]
    errors = rows.pivot(index="replicate", columns=["method", "estimand"], values="error")
    ratios = {}
    for method, estimand in errors.columns:
        if "learned" not in method:
            continue
        right = method.replace("learned", "right")
        base = right if right in errors else method.replace("learned", "linear")
        learned = errors[[(method, estimand)]].to_numpy()
        formula = errors[[(base, estimand)]].to_numpy()
        ratios[method, estimand] = paired_ratio(learned, formula, centred=False)
    index = pd.MultiIndex.from_tuples(list(ratios), names=["method", "estimand"])
    return pd.DataFrame(list(ratios.values()), index, ["ratio", "ratio_mcse"])


def keep(results: StudyResults, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in KEPT:
        shutil.copy(results.folder / name, folder)
    assert results.replicates is not None
    first = results.replicates.query("replicate == 1")[["method", "estimand", "estimate", "se"]]
    first.to_csv(folder / SAMPLE, index=False, lineterminator="\n")


def page(table: pd.DataFrame) -> str:
    text = CAPTION
    for name, trial in TRIALS.items():
        shown = []
        for row in table[table["trial"] == name].itertuples():
            shown.append(
                {
                    "Method": row.method,
                    "Difference": row.estimand,
                    "Replicates": row.with_se,
                    "Bias": with_error(100 * row.bias, 100 * row.bias_mcse, 2),
                    "RMSE": with_error(100 * row.rmse, 100 * row.rmse_mcse, 2),
                    "RMSE ratio": "" if np.isnan(row.ratio) else with_error(row.ratio, row.ratio_mcse, 3),
                    "Coverage (%)": with_error(100 * row.coverage, 100 * row.coverage_mcse, 1),
                }
            )
        if shown:
            text += f"## {trial.words}\n\n{to_markdown(pd.DataFrame(shown))}\n"
    return text


def main(names: list[str]) -> None:
    path = TARGET / "trials.csv"
    for name in names:
        results = run(TRIALS[name])
        if name == "nonlinear":
            keep(results, TARGET / name)
        others = [pd.read_csv(path).query("trial != @name")] if path.exists() else []
        table = pd.concat([*others, rows_of(name, results)], ignore_index=True)
        write_atomically(path, table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))
        write_atomically(TARGET / "trials.md", page(table))
    print(f"Tables: {TARGET / 'trials.md'}")


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(TRIALS):
        sys.exit(__doc__)
    main(sys.argv[1:] or list(TRIALS))
