"""A user's random generators are seeded alike in this process and in a worker."""

import pickle

import numpy as np
import pytest

from estimators.user_estimators.random_generators import generators_of
from estimators.user_estimators.seeding import seeded
from simstudy import run_study, simulate
from simstudy.user_code.pickling import by_value

OPTIONS = {"n": 60, "replicates": 4, "bootstrap": 0, "methods": ["m"], "n_jobs": 1, "progress": False}
HOLDERS = {
    "top level": "RNG = np.random.default_rng(1)\nnoise = lambda: RNG.random()",
    "a bound method": "noise = random.Random(1).random",
    "a dict": "D = {'a': [np.random.RandomState(1)]}\nnoise = lambda: D['a'][0].rand()",
    "a class": "class C:\n    rng = np.random.default_rng(1)\nnoise = lambda: C.rng.random()",
    "an object": "class C:\n    __slots__ = ['rng']\n    __call__ = lambda c: c.rng.random()\n"
    "noise = C()\nnoise.rng = np.random.default_rng(1)",
    "a default": "def noise(rng=np.random.default_rng(1)):\n    return rng.random()",
    "a closure": "noise = (lambda rng: lambda: rng.random())(np.random.default_rng(1))",
    "a distribution": "from scipy.stats import uniform\nU = uniform()\nU.random_state = 1\n"
    "noise = lambda: U.rvs()",
    "numpy's own": "from scipy.stats import uniform\nnoise = lambda: uniform.rvs()",
    "Python's own": "from random import random as noise",
}
IMPORTS = (
    "from its_helper import noise\nmine = lambda s: [noise()] * 3",
    "import functools, its_helper\nmine = functools.partial(lambda h, s: [h.noise()] * 3, its_helper)",
    "def mine(s):\n    import its_helper\n    return [its_helper.noise()] * 3",
)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("code", IMPORTS, ids=["from", "partial", "late"])
def test_a_generator_in_an_imported_module_is_seeded_alike_here_and_in_a_worker(modules, holder, code):
    def draw(function, seed):
        with seeded(np.random.SeedSequence(seed), generators_of(function)):
            return function(None)[0]

    mine = modules(its_helper=f"import random\nimport numpy as np\n{HOLDERS[holder]}", its_code=code).mine
    sent = pickle.loads(by_value(mine))
    assert draw(mine, 1) == draw(mine, 1) == draw(sent, 1) != draw(sent, 2)


@pytest.mark.slow
def test_a_study_seeds_the_imported_generators_of_estimators_and_designs(modules):
    code = """
import numpy as np, pandas as pd
from its_helper import noise
from simstudy import Design, register_design, register_estimator

register_estimator("mine")(lambda sample: [noise(), 0.5])

@register_design("mine")
class Mine(Design):
    covariates = lambda self, n, rng: pd.DataFrame({"x": [noise() for _ in range(n)]})
    propensities = lambda self, x: np.full((len(x), 2), 0.5)
    event_times = censoring_times = lambda self, x, arm, rng: rng.exponential(size=len(x))
"""
    scenario = {"design": {"kind": "mine", "horizon": 1, "arms": ["a", "b"]}}
    scenario["methods"] = {"m": {"estimator": "mine"}}
    for shard in (0, 1):
        modules(its_helper=f"import numpy as np\n{HOLDERS['top level']}", its_code=code)
        results = run_study(scenario, shards=2, shard=shard, truth_draws=200, **OPTIONS)
    assert results.replicates.query("estimand == 'risk a'")["estimate"].nunique() == 4
    first, again, second = (simulate(scenario, n=5, replicate=k)["x"] for k in (1, 1, 2))
    assert first.equals(again) and not first.equals(second)
