import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from estimators import EstimationWarning, estimate
from estimators.messages import Cause
from estimators.specifications.registry import REGISTRY

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
METHODS = list(REGISTRY)
TIED = {"time": "days", "event": "er_visit", "treatment": "drug", "horizon": 182}
TIED |= {"covariates": "age + region + metastatic"}
OLDER = {"fit_until": "end", "variance": "exact", "interval": "wald"}
SIMPLE = {"time": "time", "event": "event", "treatment": "arm", "horizon": 1.0, "covariates": ["x", "group"]}


def fit(data, defaults=SIMPLE, **arguments):
    """`estimate` without a bootstrap. Its warnings are left to be read from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        return estimate(data, **{"bootstrap": 0, "progress": False, "n_jobs": 1, **defaults, **arguments})


def risks(data, defaults=SIMPLE, **arguments):
    return fit(data, defaults, **arguments).risks["estimate"].to_numpy()


def cohort(n=600, arms="ABC", seed=0, step=None):
    """A confounded cohort with covariate-dependent censoring. `step` rounds the times, to make ties."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=n), rng.choice(["east", "north", "west"], n)
    arm = (np.outer(x, 0.3 * np.arange(len(arms))) + rng.gumbel(size=(n, len(arms)))).argmax(axis=1)
    event_time = rng.exponential(np.exp(0.3 - 0.5 * x - 0.2 * arm + 0.3 * (group == "west")))
    censor_time = rng.exponential(2 * np.exp(0.4 * x))
    if step:
        event_time, censor_time = (np.floor(t / step) * step for t in (event_time, censor_time))
    observed = {"time": np.minimum(event_time, censor_time), "event": (event_time <= censor_time).astype(int)}
    return pd.DataFrame(
        {"arm": np.array(list(arms))[arm], "x": x, "group": group, **observed, "c": censor_time}
    )


def with_competing(data, seed=0):
    """A third of the events become competing ones, coded 2."""
    rival = (np.random.default_rng(seed).random(len(data)) < 0.3 + 0.1 * np.tanh(data["x"])) & (
        data["event"] == 1
    )
    return data.assign(event=data["event"] + rival)


def warned(result, *words, cause=None):
    texts = [text for text in result.warnings if cause is None or text.cause == Cause(cause)]
    return any(all(word in text for word in words) for text in texts)


def python(*arguments, cwd, check=True, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", timeout=400, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
