import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dro_toolkit as dro


def test_standard_errors_match_the_spread_of_the_estimates():
    # Each column is a sample of its own. n Var(MAD) is 0.778 for the unit exponential.
    estimated = [
        dro.estimate_moments(rows, 0, np.inf)
        for rows in np.random.default_rng(0).exponential(size=(40, 500, 15))
    ]
    for name in ("mean", "mad", "beta"):
        errors = np.mean([getattr(e, f"{name}_error") for e in estimated])
        assert errors == pytest.approx(np.std([getattr(e, name) for e in estimated]), rel=0.08)
    assert 500 * np.mean([e.mad_error**2 for e in estimated]) == pytest.approx(0.778, rel=0.03)


def test_the_tests_follow_the_jackknife():
    def statistics(x):
        mean = x.mean()
        largest = 2 * mean * (1 - mean)
        return largest, 1 - np.abs(x - mean).mean() / largest

    x = np.random.default_rng(0).beta(0.01, 0.2, 300)
    left_out = np.array([statistics(np.delete(x, i)) for i in range(len(x))])
    scores = np.array(statistics(x)) / (left_out.std(axis=0) * np.sqrt(len(x) - 1))
    estimated = dro.estimate_moments(x, 0, 1)
    assert (estimated.largest_mad, estimated.beta_range) == pytest.approx(statistics(x))
    assert stats.norm.isf([estimated.mad_pvalue, estimated.beta_pvalue]) == pytest.approx(
        scores, rel=0.1
    )


@pytest.mark.filterwarnings("error")
def test_columns_that_say_little():
    frame = pd.DataFrame({"zero": 0, "coin": [0, 1] * 20, "rare": [0] * 39 + [1], "half": 0.5})
    table = dro.estimate_moments(frame, 0, 1).summary()
    assert not table.isna().any().any()
    assert list(table.mad_pvalue < 0.05) == [False, True, False, True]
    assert list(table.beta_pvalue) == [1, 1, 1, 1]


def test_factors():
    rng = np.random.default_rng(0)
    rows = 3 + rng.uniform(-1, 1, (200, 2)) @ rng.normal(size=(2, 4))
    frame = pd.DataFrame(rows + rng.normal(0, 0.01, rows.shape), columns=list("abcd"))
    model = dro.FactorModel(frame)
    np.testing.assert_allclose(model.scores.cov(ddof=0), np.eye(4), atol=1e-9)
    pd.testing.assert_frame_equal(model.loadings @ model.loadings.T, frame.cov(ddof=0))
    factors = dro.Uncertain(dro.MeanMAD.from_samples(model.scores, -5, 5))
    held_out = model.transform(frame[list("dcba")] + 1)
    np.testing.assert_allclose(dro.simulate(model.expression(factors), held_out).values, frame + 1)
    with pytest.warns(dro.DataWarning, match="understates the risk"):
        model = dro.FactorModel(frame, 0.99)
    assert len(model.explained) == 2
    np.testing.assert_allclose(
        model.mean + model.scores @ model.loadings.T + model.residuals, frame
    )
    assert dro.FactorModel(rows).scores.shape == (200, 2)
    with pytest.raises(dro.DROError, match="only 2 independent"):
        dro.FactorModel(rows, 3)
