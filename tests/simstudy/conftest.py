import pytest

from simstudy.run import runner


@pytest.fixture
def computed(monkeypatch):
    """The replicates and methods that studies go on to compute, apart from their checks."""
    tasks = []
    original = runner._compute_and_store

    def spy(job, workers, wanted, *rest):
        tasks.extend((number, [label for label, _ in fits]) for number, fits in wanted)
        return original(job, workers, wanted, *rest)

    monkeypatch.setattr(runner, "_compute_and_store", spy)
    return tasks
