import gc
import pickle
from dataclasses import replace

import hydra
import pandas as pd
import pytest
from helpers import DATA

from estimators import backends
from estimators.specifications.registry import REGISTRY
from simstudy.config import build, search_path
from simstudy.designs.base import DESIGNS
from simstudy.run import outputs

# By default, Python's garbage collector spends much of the tests' time going through numba's objects.
gc.set_threshold(50_000, 20, 100)

COMPOSED = {}
AS_YAML = {}


@pytest.fixture(autouse=True)
def built_in_configs_composed_once(request, monkeypatch):
    """Hydra takes longer than a tiny study does. The tests of the configs themselves do without this."""
    if request.path.parent.name == "config":
        return
    compose = hydra.compose
    as_yaml = build._resolved

    def compose_once(name, choices, **options):
        if search_path._UserFolderPlugin.folder is not None or "scenario=custom" in choices:
            return compose(name, choices, **options)
        key = tuple(choices)
        if key not in COMPOSED:
            COMPOSED[key] = pickle.dumps(compose(name, choices, **options))
        return pickle.loads(COMPOSED[key])

    def as_yaml_once(config):
        key = repr(replace(config, output_dir=""))
        if key not in AS_YAML:
            AS_YAML[key] = as_yaml(config)
        return AS_YAML[key]

    monkeypatch.setattr(hydra, "compose", compose_once)
    monkeypatch.setattr(build, "_resolved", as_yaml_once)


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
