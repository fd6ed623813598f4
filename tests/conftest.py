import pandas as pd
import pytest
from helpers import DATA

from estimators import backends
from estimators.specifications.registry import REGISTRY
from simstudy.config import build  # noqa: F401 (it registers the designs before DESIGNS is first saved)
from simstudy.designs.base import DESIGNS
from simstudy.run import outputs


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
