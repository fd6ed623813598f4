import pytest

from estimators import Estimates
from estimators.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """`python -m estimators` up to the point of saving: the result, or the error message."""
    saved = []
    monkeypatch.setattr(Estimates, "save", lambda result, folder: saved.append(result))

    def command(file, *flags):
        code = main([str(file), "--output", str(tmp_path / "out"), *flags])
        return saved.pop() if code == 0 else capsys.readouterr().err

    return command
