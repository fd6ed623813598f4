"""The files that a scenario lists are part of the version of a user's code."""

import pytest

from simstudy import StudyError, load_study, load_summaries, register_estimator


def test_a_listed_file_is_part_of_the_version(run_mine, modules, tmp_path):
    code = "from pathlib import Path\nmine = lambda s: [float(Path('risk.txt').read_text())] * 3"
    register_estimator("mine")(modules(its_code=code).mine)
    (tmp_path / "other.txt").touch()
    for n, risk, more in ((60, "0.25", ""), (70, "0.5", ""), (80, "0.25", ",other.txt")):
        (tmp_path / "risk.txt").write_text(risk)
        run_mine(f"scenario.files=[risk.txt{more}]", n=n, methods=["naive", "m"])
    versions = load_summaries("out").groupby(["method", "n"])["version"].first()
    assert versions["m"].tolist() == [1, 2, 1] and versions["Naive"].tolist() == [1, 1, 1]


def test_a_listed_file_that_is_edited_during_a_run_stops_it(run_mine, modules, tmp_path):
    code = """
from pathlib import Path
def mine(sample):
    if sample.rng.bit_generator.seed_seq.spawn_key[2] == 3:
        Path("risk.txt").write_text("0.5")
    return [float(Path("risk.txt").read_text())] * 3
"""
    register_estimator("mine")(modules(its_code=code).mine)
    (tmp_path / "risk.txt").write_text("0.25")
    with pytest.raises(StudyError, match=r"risk\.txt was changed while the study ran"):
        run_mine("scenario.files=[risk.txt]")
    stopped = load_study(next(tmp_path.glob("out/*")))
    assert stopped.done == 2 and stopped.replicates["estimate"].max() == 0.25
