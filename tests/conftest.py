import pandas as pd
import pytest
from helpers import DATA

from estimators.core.registry import REGISTRY
from simstudy.designs.base import DESIGNS
from simstudy.designs.parametric import Parametric  # noqa: F401 (registered before DESIGNS is first saved)


@pytest.fixture(autouse=True)
def registries_as_they_were():
    saved = [(registry, dict(registry)) for registry in (REGISTRY, DESIGNS)]
    yield
    for registry, entries in saved:
        registry.clear()
        registry.update(entries)


@pytest.fixture
def tied():
    return pd.read_csv(DATA / "tied.csv")


@pytest.fixture
def setting1():
    return pd.read_csv(DATA / "setting1.csv")
