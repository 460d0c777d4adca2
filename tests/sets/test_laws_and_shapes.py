"""Fitting from SciPy's random variables, and the mode and confidence of sets with a shape."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dro_toolkit as dro

SKEWED = np.random.default_rng(0).exponential(1, 400)


@pytest.mark.parametrize(
    ("variable", "frozen"),
    [
        (stats.Normal(mu=[1, 2], sigma=[3, 4]), stats.norm([1, 2], [3, 4])),
        (2 * stats.Uniform(a=1, b=3), stats.uniform(2, 4)),
        (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
    ],
)
def test_a_random_variable_is_read_as_its_frozen_law(variable, frozen):
    fitted, expected = map(dro.MeanMADBeta.from_distribution, (variable, frozen))
    for name in ("mean", "mad", "beta", "lower", "upper"):
        assert getattr(fitted, name) == pytest.approx(getattr(expected, name))
    assert dro.Chebyshev.from_distribution(variable).std == pytest.approx(frozen.std())


def test_random_variables_can_be_listed():
    z = dro.Uncertain(dro.Chebyshev([0, 0], std=1))
    laws = [stats.Normal(mu=5), stats.Binomial(n=4, p=0.5)]
    assert dro.simulate(z, laws, 2000, rng=0).mean == pytest.approx([5, 2], abs=0.1)


@pytest.mark.parametrize(
    ("law", "mode"),
    [(stats.expon(), 0), (stats.gamma(3), 2), (stats.beta(2, 1), 1), (stats.uniform(), 0.5)],
)
def test_a_shape_takes_the_mode_of_its_law(law, mode):
    assert dro.Unimodal.from_distribution(law).mode == pytest.approx(mode, abs=1e-6)
    moments = dro.Moments.from_distribution(law, 2, unimodal=True)
    assert moments.mode == pytest.approx(mode, abs=1e-6)


def test_the_set_of_a_skewed_law_holds_that_law():
    law = stats.gamma(0.3)
    z = dro.Uncertain(dro.Unimodal.from_distribution(law))
    assert dro.sup_probability(z <= 0.2).value >= law.cdf(0.2)


def test_a_doubtful_mode_draws_a_warning():
    for law in (stats.beta(0.5, 0.5), stats.poisson(3)):
        with pytest.warns(dro.DataWarning, match="not unimodal"):
            dro.Unimodal.from_distribution(law)
    with pytest.warns(dro.DataWarning, match="'wait' of data is plainly skewed"):
        dro.Monotone.from_samples(pd.DataFrame({"wait": SKEWED}))
    assert dro.Unimodal.from_samples(SKEWED, mode=0).mode == 0


def test_confidence_gives_the_set_of_chebyshev():
    expected = dro.Chebyshev.from_samples(SKEWED, confidence=0.9)
    for kind in (dro.Unimodal, dro.Moments):
        with pytest.warns(dro.DataWarning, match="makes no use"):
            fitted = kind.from_samples(SKEWED, confidence=0.9)
        assert (fitted.gamma1, fitted.gamma2) == (expected.gamma1, expected.gamma2)
    assert dro.Moments.from_samples(SKEWED, 2, lower=0, confidence=0.9).lower == 0
    with pytest.raises(dro.UnsupportedError, match="known mean"):
        dro.MeanDispersion.from_samples(SKEWED, cp.abs, confidence=0.9)


def test_the_bound_of_a_dispersion_has_labels():
    data = pd.DataFrame({"a": [1, 3], "b": [2, 8]})
    assert dro.MeanDispersion.from_samples(data, cp.square).bound["b"] == 34
