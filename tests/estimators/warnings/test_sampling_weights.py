"""A user's own column of weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks, warned
from numpy.testing import assert_allclose


def test_truncate_lowers_given_weights_where_there_is_no_propensity_model():
    data = pd.read_csv(DATA / "files" / "own_weights.csv")
    caps = data.groupby("arm")["w"].transform("quantile", 0.9)
    arguments = {"covariates": "x", "propensity": [], "weights": "w", "method": ["naive", "cipwr"]}
    result = fit(data, truncate=0.9, **arguments)
    assert_allclose(result.risks["estimate"], risks(data.assign(w=data["w"].clip(upper=caps)), **arguments))
    lowered = (data["w"] > caps).groupby(data["arm"]).sum()
    assert f"{lowered[0]} in arm 0" in repr(result)
    assert "the one that the weights in w define" in repr(result) and "everyone" not in repr(result)
    assert not warned(
        fit(data, truncate=0.9, **arguments | {"method": "naive"}), "truncate", cause="option_without_effect"
    )


def test_rows_of_weight_0_need_no_matched_set():
    data = cohort().assign(
        w=lambda d: 1.0 * (d.index >= 60), pair=lambda d: (d.index // 20).where(d["w"] > 0)
    )
    result = fit(data, weights="w", cluster="pair")
    assert (result.n, result.n_dropped) == (540, 0)


def test_counts_as_weights_get_a_note_whose_code_gives_the_subjects():
    subjects = cohort(step=0.5)[["arm", "time", "event"]]
    data = subjects.value_counts().astype(float).reset_index(name="count")
    data.index = np.zeros(len(data), dtype=int)
    header = repr(fit(data, covariates=None, weights="count"))
    note = next(line for line in header.splitlines() if "whole numbers" in line)
    repeated = eval(note.partition("repeat the rows: ")[2].rstrip("."), {"data": data, "pd": pd})
    assert_allclose(fit(repeated, covariates=None).risks["se"], fit(subjects, covariates=None).risks["se"])
    assert "whole numbers" not in repr(fit(data.eval("count = count / 7"), covariates=None, weights="count"))
    assert "all equal" in repr(fit(data.assign(count=1), covariates=None, weights="count"))


@pytest.mark.parametrize(
    ("given", "words", "moves"),
    [
        ({"population": "ATT", "focal": 1}, "only chooses whom an outcome model is averaged over", True),
        ({"population": "ATT", "focal": 1, "method": "cipw"}, "population='ATT' has no effect", False),
        ({"population": "ATO"}, "population='ATO' has no effect", False),
        ({"trim": True}, "trim removes no one", False),
    ],
)
def test_given_weights_decide_the_population(given, words, moves):
    data = pd.read_csv(DATA / "files" / "own_weights.csv")
    options = {"covariates": "x", "propensity": "1", "weights": "w", "method": given.get("method", "cipwr")}
    result = fit(data, **options | given)
    plain = fit(data, **options)
    assert warned(result, "The weights in w decide the population", words)
    assert not warned(result, cause="option_without_effect")
    assert not warned(plain, cause="weights_define_population")
    assert np.allclose(result.risks["estimate"], plain.risks["estimate"], atol=1e-8) != moves
    assert ("Risks for " in repr(result)) == moves
    assert not warned(fit(data, **options | given | {"propensity": "x"}), cause="weights_define_population")
