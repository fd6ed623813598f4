import gc
import pickle

import hydra
import pandas as pd
import pytest
from helpers import DATA
from hydra.core.config_store import ConfigStore

from estimators import backends
from estimators.specifications.registry import REGISTRY
from simstudy.config import hydra_support, search_path
from simstudy.designs.base import DESIGNS
from simstudy.run import outputs

# By default, Python's garbage collector spends much of the tests' time going through numba's objects.
gc.set_threshold(50_000, 20, 100)

COMPOSED = {}


@pytest.fixture(autouse=True)
def configs_composed_once(monkeypatch):
    """Hydra takes longer than a tiny study does, so its result is kept for the same choices and files."""
    compose = hydra.compose

    def compose_once(name, choices=(), **options):
        if name != hydra_support.PRIMARY or "searchpath" in str(choices):
            return compose(name, choices, **options)
        folder = search_path._UserFolderPlugin.folder
        sources = [(path, path.read_bytes()) for path in sorted(folder.glob("*/*.y*ml"))] if folder else []
        if "scenario=custom" in choices:
            sources.append(ConfigStore.instance().repo["scenario"]["custom.yaml"].node)
        key = repr([choices, folder, sources])
        if key not in COMPOSED:
            COMPOSED[key] = pickle.dumps(compose(name, choices, **options))
        return pickle.loads(COMPOSED[key])

    monkeypatch.setattr(hydra, "compose", compose_once)


@pytest.fixture(autouse=True)
def never_the_first_analysis(monkeypatch):
    """That one may go to the reference back end, whose last digits differ."""
    monkeypatch.setattr(backends, "_analyses", 1)


@pytest.fixture(autouse=True)
def registries_as_they_were():
    saved = [(registry, dict(registry)) for registry in (REGISTRY, DESIGNS)]
    yield
    for registry, entries in saved:
        registry.clear()
        registry.update(entries)


@pytest.fixture(autouse=True)
def without_a_runs_own_figures(monkeypatch):
    """They take longer than a small study does. Commands, and fixtures of a wider scope, still draw them."""
    monkeypatch.setattr(outputs, "FIGURES", ())


@pytest.fixture
def tied():
    return pd.read_csv(DATA / "tied.csv")


@pytest.fixture
def setting1():
    return pd.read_csv(DATA / "setting1.csv")
