"""Cohorts whose covariates and effects have the shapes of real data. Each comes with its true formula.

Time is in days. The hazard is constant in the first month, and again after it. Dropout is random, so CIPWR
with the true formula is consistent through its propensity model, whether or not hazards are proportional.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

MONTH = 30
YEAR = 365


class Subjects(NamedTuple):
    """The covariates, the log odds of treatment, and the log hazard per year if untreated."""

    covariates: dict[str, Any]
    log_odds: Any
    log_hazard: Any
    early_log_hazard: Any = None  # in the first month, if it differs
    effect: Any = 0.0  # the treatment's log hazard ratio
    early_effect: Any = None
    end: Any = None  # of each subject's follow-up, if it is not random dropout


@dataclass(frozen=True)
class Shape:
    """`subjects` takes a generator and each subject's sex, as 0 or 1. Sex is a covariate of every shape.

    The columns in `incomplete` go missing together. `arguments` go to both analyses of a cohort.
    """

    subjects: Callable[[Generator, np.ndarray], Subjects]
    formula: str
    incomplete: tuple[str, ...]
    size: int = 4000
    arguments: dict[str, Any] = field(default_factory=dict)

    def draw(self, rng: Generator) -> "Cohort":
        sex = rng.integers(2, size=self.size)
        subjects = self.subjects(rng, sex)
        treated = rng.random(self.size) < expit(subjects.log_odds)
        early, late = _hazards(subjects, treated)
        exposure = rng.exponential(size=self.size)
        in_first_month = exposure < early * MONTH
        event_time = np.where(in_first_month, exposure / early, MONTH + (exposure - early * MONTH) / late)
        end = rng.exponential(4 * YEAR, self.size) if subjects.end is None else subjects.end
        data = pd.DataFrame(subjects.covariates).assign(sex=sex, arm=treated.astype(int))
        data["time"] = np.ceil(np.minimum(event_time, end))
        data["event"] = (event_time <= np.ceil(end)).astype(int)
        return Cohort(data, subjects)


class Cohort(NamedTuple):
    data: pd.DataFrame
    subjects: Subjects

    @property
    def covariates(self) -> list[str]:
        return [*self.subjects.covariates, "sex"]

    def true_differences(self, day: float) -> np.ndarray:
        """Each subject's risk by that day if treated, less their risk if untreated."""
        survival = []
        for treated in (0, 1):
            early, late = _hazards(self.subjects, np.full(len(self.data), treated))
            survival.append(np.exp(-early * min(day, MONTH) - late * max(day - MONTH, 0)))
        return survival[0] - survival[1]


def _hazards(subjects: Subjects, treated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per day, in the first month and after it."""
    early = subjects.log_hazard if subjects.early_log_hazard is None else subjects.early_log_hazard
    early_effect = subjects.effect if subjects.early_effect is None else subjects.early_effect
    late = subjects.log_hazard + subjects.effect * treated
    return np.exp(early + early_effect * treated) / YEAR, np.exp(late) / YEAR


def _correlated(rng: Generator, x: np.ndarray, correlation: float) -> np.ndarray:
    """Standard normal, as x is."""
    return correlation * x + np.sqrt(1 - correlation**2) * rng.normal(size=len(x))


def _flags(rng: Generator, frailty: np.ndarray, count: int, log_odds: float) -> dict[str, np.ndarray]:
    return {f"c{k}": (rng.random(len(frailty)) < expit(log_odds + frailty)).astype(int) for k in range(count)}


def _sum(prefix: str, count: int) -> str:
    return " + ".join(f"{prefix}{k}" for k in range(count))


def claims(rng: Generator, sex: np.ndarray) -> Subjects:
    age = rng.choice(3, len(sex), p=[0.4, 0.4, 0.2])
    region = rng.choice(["east", "north", "south", "west"], len(sex))
    flags = _flags(rng, 0.4 * age + 0.7 * rng.normal(size=len(sex)), 6, -2.2)
    score = 0.3 * age + 0.3 * sum(flags.values()) + 0.5 * flags["c0"]
    covariates = {"age": np.array(["65-69", "70-79", "80+"])[age], "region": region, **flags}
    return Subjects(covariates, score - 0.8 + 0.4 * (region == "west"), score - 1.8, effect=-0.3)


def identical_rows(rng: Generator, sex: np.ndarray) -> Subjects:
    """A randomised trial with a fixed end. Most subjects have no comorbidity, and a few have many."""
    flags = _flags(rng, 2 * rng.normal(size=len(sex)), 10, -3.5)
    return Subjects(flags, -0.9, 0.3 * sum(flags.values()) - 2.8, end=YEAR)


def two_flags(rng: Generator, sex: np.ndarray) -> Subjects:
    smoker = (rng.random(len(sex)) < 0.3 + 0.2 * sex).astype(int)
    end = np.minimum(rng.exponential(15 * YEAR, len(sex)), YEAR)
    return Subjects({"smoker": smoker}, smoker + 0.3 * sex - 0.6, smoker + 0.3 * sex - 2.2, end=end)


def cost(rng: Generator, sex: np.ndarray) -> Subjects:
    spent = (rng.random(len(sex)) < 0.2) * rng.lognormal(7, 1.2, len(sex)).round()
    score = 0.13 * np.log(spent + 1)
    return Subjects({"cost": spent}, score - 0.4, score + 0.2 * sex - 1.7, end=YEAR)


def rare_count(rng: Generator, sex: np.ndarray) -> Subjects:
    x = rng.normal(size=len(sex))
    stays = (rng.random(len(sex)) < 0.02) * rng.integers(1, 4, len(sex))
    return Subjects({"x": x, "stays": stays}, 0.3 * x + 0.9 * stays - 1.8, 0.3 * x + 1.4 * stays - 2.8)


def _body_size(*columns: str) -> Callable[[Generator, np.ndarray], Subjects]:
    """BMI confounds. The cohort also has these columns, which are derived from BMI or close to it."""

    def subjects(rng: Generator, sex: np.ndarray) -> Subjects:
        z = rng.normal(size=len(sex))
        bmi = 27 + 4.5 * z
        height = 1.63 + 0.13 * sex + 0.07 * rng.normal(size=len(sex))
        related = {
            "height": height,
            "weight": bmi * height**2,
            "waist": 88 + 8 * sex + 12 * _correlated(rng, z, 0.95),
            "bmi_squared": bmi**2,
            "bmi_class": np.array(["normal", "overweight", "obese"])[np.digitize(bmi, [25, 30])],
        }
        covariates = {"age": 60 + 10 * _correlated(rng, z, 0.2), "bmi": bmi}
        return Subjects(covariates | {name: related[name] for name in columns}, 0.8 * z, 0.7 * z - 1.2)

    return subjects


def _laboratory(rng: Generator, n: int) -> dict[str, np.ndarray]:
    x = rng.normal(size=n)
    return {"x": x, "u": _correlated(rng, x, 0.5), "v": _correlated(rng, x, 0.3)}


def by_subgroup(rng: Generator, sex: np.ndarray) -> Subjects:
    """The confounder acts in one sex, and the treatment in the other."""
    values = _laboratory(rng, len(sex))
    return Subjects(values, values["x"], 0.9 * values["x"] * sex - 1.2, effect=-0.4 * (1 - sex))


def early_and_late(rng: Generator, sex: np.ndarray) -> Subjects:
    """As after surgery: the confounder acts in the first month, when the treatment harms. Later it helps."""
    values = _laboratory(rng, len(sex))
    x = values["x"]
    return Subjects(values, x, 0.1 * x - 0.7, 1.2 * x - 1.2, effect=-0.3, early_effect=0.3)


def interaction(rng: Generator, sex: np.ndarray) -> Subjects:
    values = _laboratory(rng, len(sex))
    product = values["x"] * (2 * sex - 1)
    return Subjects(values, 0.8 * product, 0.7 * product + 0.3 * values["u"] - 1.2)


def rare_events(rng: Generator, sex: np.ndarray) -> Subjects:
    """About 6 events among the treated, and 45 among the others."""
    x = rng.normal(size=len(sex))
    return Subjects({"x": x}, 0.4 * x, 0.4 * x - 5.3, effect=-2.2)


def skewed(rng: Generator, sex: np.ndarray) -> Subjects:
    """A marker that acts through its log. A fifth of its values are at the limit of detection."""
    z = rng.normal(size=len(sex))
    marker = np.maximum(np.exp(1.3 * z), 0.33).round(2)
    score = 0.6 * np.log(marker)
    return Subjects({"marker": marker, "u": _correlated(rng, z, 0.5)}, score, score - 1.4)


def u_shape(rng: Generator, sex: np.ndarray) -> Subjects:
    """As with sodium, both low and high values are dangerous."""
    values = _laboratory(rng, len(sex))
    score = 0.35 * values["x"] ** 2
    return Subjects(values, score - 0.4, score - 1.6)


def smoking(rng: Generator, sex: np.ndarray) -> Subjects:
    """Pack-years are 0 for exactly those who never smoked."""
    status = rng.choice(["never", "former", "current"], len(sex), p=[0.5, 0.3, 0.2])
    pack_years = (status != "never") * np.ceil(rng.gamma(2, 10, len(sex)))
    score = 0.03 * pack_years + 0.5 * (status == "current")
    covariates = {"status": status, "pack_years": pack_years, "age": rng.normal(60, 10, len(sex))}
    return Subjects(covariates, score - 0.5, score - 1.7)


def hospitals(rng: Generator, sex: np.ndarray) -> Subjects:
    """Twelve hospitals of uneven size. Those that treat more also have sicker patients."""
    shares = 0.85 ** np.arange(12)
    hospital = rng.choice(12, len(sex), p=shares / shares.sum())
    level = 0.6 * np.sin(2.0 * hospital)
    covariates = {"hospital": np.array(list("ABCDEFGHIJKL"))[hospital], "x": rng.normal(level, 1)}
    return Subjects(covariates, level + 0.3 * covariates["x"], level + 0.3 * covariates["x"] - 1.1)


def calendar_time(rng: Generator, sex: np.ndarray) -> Subjects:
    """A new drug spreads as the prognosis improves, and the study closes a year after the last entry."""
    entry = rng.uniform(0, 6, len(sex))
    x = rng.normal(size=len(sex))
    covariates = {"year": 2010 + np.floor(entry), "x": x}
    trend = np.floor(entry) - 2.5
    return Subjects(covariates, 0.5 * trend + 0.4 * x, 0.5 * x - 0.15 * trend - 1.3, end=(7 - entry) * YEAR)


def rare_treatment(rng: Generator, sex: np.ndarray) -> Subjects:
    values = _laboratory(rng, len(sex))
    return Subjects(values, 0.6 * values["x"] - 3, 0.7 * values["x"] - 1.1)


def many_covariates(rng: Generator, sex: np.ndarray) -> Subjects:
    common = rng.normal(size=len(sex))
    values = {f"x{k}": _correlated(rng, common, 0.4) for k in range(20)}
    score = 0.7 * values["x0"] + 0.3 * values["x1"]
    return Subjects(values, score, score - 1.1)


SHAPES = {
    "only categories": Shape(claims, f"age + region + {_sum('c', 6)} + sex", ("age", "c0")),
    "identical rows": Shape(identical_rows, f"{_sum('c', 10)} + sex", ("c0",), size=2000),
    "two binary covariates": Shape(two_flags, "smoker + sex", ("smoker",), size=7000),
    "cost mostly 0": Shape(cost, "log(cost + 1) + sex", ("cost",)),
    "rare count": Shape(rare_count, "x + stays + sex", ("stays",)),
    "BMI and weight": Shape(
        _body_size("height", "weight"), "age + height + weight + bmi + sex", ("weight", "bmi")
    ),
    "BMI and waist": Shape(_body_size("waist"), "age + waist + bmi + sex", ("waist", "bmi")),
    "BMI and its square": Shape(
        _body_size("bmi_squared"), "age + bmi_squared + bmi + sex", ("bmi_squared", "bmi")
    ),
    "BMI and its classes": Shape(
        _body_size("bmi_class"), "age + bmi_class + bmi + sex", ("bmi_class", "bmi")
    ),
    "effects by subgroup": Shape(by_subgroup, "x + u + v + sex", ("x",)),
    "early and late effects": Shape(early_and_late, "x + u + v + sex", ("x",)),
    "interaction": Shape(interaction, "x * sex + u + v", ("x",)),
    "rare events": Shape(rare_events, "x + sex", ("x",), size=20_000, arguments={"pooled": True}),
    "skewed marker": Shape(skewed, "log(marker) + u + sex", ("marker",)),
    "U-shaped risk": Shape(u_shape, "x + I(x**2) + u + v + sex", ("x",)),
    "smoking and pack-years": Shape(smoking, "status + pack_years + age + sex", ("status", "pack_years")),
    "twelve hospitals": Shape(hospitals, "hospital + x + sex", ("hospital",)),
    "calendar time": Shape(calendar_time, "year + x + sex", ("x",)),
    "rare treatment": Shape(rare_treatment, "x + u + v + sex", ("x",)),
    "twenty covariates": Shape(many_covariates, f"{_sum('x', 20)} + sex", ("x0", "x1"), size=1500),
}
