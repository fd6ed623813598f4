"""The other designs on which the paper's claims are judged."""

import pytest
import sensitivity
from helpers import ROOT
from numpy.testing import assert_allclose

from simstudy import load_study
from simstudy.config.planning import plan


@pytest.mark.slow
def test_the_other_designs_are_the_sixty_that_were_fixed():
    designs = list(sensitivity.designs())
    assert len(designs) == 60 and len({tuple(overrides) for _, overrides in designs}) == 60
    for scenario, overrides in (designs[0], designs[-1]):
        design = plan(scenario, overrides=overrides).study.design
        assert_allclose(design.true_risks(), sensitivity.TARGETS[scenario].risks, atol=1e-5)
        assert design.censored_share() == pytest.approx(sensitivity.TARGETS[scenario].censored, abs=1e-5)


@pytest.mark.slow
def test_the_sensitivity_table_counts_each_designs_verdict():
    runs = [load_study(ROOT / "results" / "paper" / name) for name in sensitivity.DRAWS]
    table = sensitivity.tabulate(runs).set_index("Claim")
    assert table.loc["Naive is biased in every scenario", ["Designs", "Holds %"]].tolist() == [3, 100]
    assert table.loc["CIPWR(m,c) is unbiased in every scenario", ["Designs", "Does not hold %"]].tolist() == [
        1,
        100,
    ]
    assert 0.9 < table.loc["Variance of CAIPW-ZS over that of CIPWR in setting2_scenario1", "Lowest"] < 1.2
