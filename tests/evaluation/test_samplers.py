import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dro_toolkit as dro


def moments(law, index=()):
    marginal = law.marginal(index)
    points, weights = marginal.points, marginal.weights
    return points @ weights, np.abs(points - points @ weights) @ weights


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_laws_lie_in_the_set(scale):
    # Skewed, certain, at the largest MAD, and with a MAD far below the spacing of the grid.
    mean, mad = np.array([[1.3, 2, 2, 7.1], [0.9, 0, 3.2, 1e-4]]) * scale
    laws = dro.hit_and_run(dro.MeanMAD(mean, mad, 0, 10 * scale), 3, points=20, rng=0)
    for law in laws:
        observed = np.array([moments(law, j) for j in range(4)])
        np.testing.assert_allclose(observed, np.column_stack([mean, mad]), rtol=1e-7)
        draws = law.sample(50, 0)
        assert draws.min() >= 0 and draws.max() <= 10 * scale
    assert not np.allclose(laws[0].marginal(0).weights, laws[1].marginal(0).weights)


def test_beta_and_upper_bounds():
    for beta in (0.06, 0.3, 0.75):
        law = dro.hit_and_run(dro.MeanMADBeta(2, 0.96, beta, 0, 10), points=6, rng=0)
        assert moments(law) == pytest.approx((2, 0.96))
        assert law.weights[law.points >= 2].sum() == pytest.approx(beta)
    laws = dro.hit_and_run(dro.MeanMAD(2, 1, 0, 10, at_most=True), 20, points=6, rng=0)
    mean, mad = np.transpose([moments(law) for law in laws])
    assert mean == pytest.approx(2) and mad.min() < 0.9 and mad.max() <= 1


def test_weights_are_uniform():
    # On -2..2 with MAD 0.8 the weights of the two ends are free, each in [0, 0.2].
    laws = dro.hit_and_run(dro.MeanMAD(0, 0.8, -2, 2), 400, points=5, rng=0)
    ends = np.array([law.weights[[0, -1]] for law in laws])
    assert min(stats.kstest(end, stats.uniform(0, 0.2).cdf).pvalue for end in ends.T) > 0.01
    assert abs(np.corrcoef(ends.T)[0, 1]) < 0.15


def test_copula_keeps_the_marginals():
    ambiguity = dro.MeanMAD(pd.Series({2: 1.0, 0: 6.0}), [0.5, 2], 0, 10)
    for marginals in (ambiguity, dro.hit_and_run(ambiguity, points=10, rng=0)):
        draws = dro.gaussian_copula(marginals, 0.8).sample(40_000, 0)
        np.testing.assert_allclose(draws.mean()[[2, 0]], [1, 6], rtol=0.02)
        np.testing.assert_allclose((draws - ambiguity.mean).abs().mean(), [0.5, 2], rtol=0.04)
        assert draws.corr().loc[2, 0] > 0.3


def test_copula_has_the_rank_correlation_of_the_normal_vector():
    names = ["c", "b", "a"]
    matrix = pd.DataFrame([[1, 0.6, -0.6], [0.6, 1, -1], [-0.6, -1, 1]], names, names)
    law = dro.gaussian_copula({"a": stats.expon(), "b": stats.t(3), "c": stats.uniform()}, matrix)
    observed = law.sample(20_000, 0).corr(method="spearman").loc[names, names]
    np.testing.assert_allclose(observed, 6 / np.pi * np.arcsin(matrix / 2), atol=0.02)
    assert dro.gaussian_copula(stats.norm(), matrix).sample(2).shape == (2, 3)


def test_bad_input():
    ambiguity = dro.MeanMAD([1, 1, 1], 0.5, 0, 2)
    for call, message in [
        (lambda: dro.hit_and_run(dro.MeanMAD(1, 0.5, 0)), "upper is inf"),
        (lambda: dro.hit_and_run(dro.Chebyshev(0, 1)), "must be a MeanMAD"),
        (lambda: dro.hit_and_run(ambiguity, 10**6), "limit"),
        (lambda: dro.gaussian_copula(ambiguity, -0.9), "correlation is not positive semidefinite"),
        (lambda: dro.gaussian_copula(ambiguity, np.eye(2)), "3 x 3"),
    ]:
        with pytest.raises(dro.DROError, match=message):
            call()
