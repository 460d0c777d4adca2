"""The functions that stand in for the log-mgf must lie above it."""

import numpy as np
import pytest

from dro_toolkit.bounds import exp_polynomial
from dro_toolkit.bounds.mgf_majorants import quadratic_spline, sub_gaussian_variance


def laws(count=300):
    rng = np.random.default_rng(0)
    below = 10 ** rng.uniform(-3, 3, count)
    mad = 2 * below / (1 + below) * np.minimum(10 ** rng.uniform(-5, 1, count), 1)
    middle = np.maximum(1 - mad / (2 * below) - mad / 2, 0)
    values = np.column_stack([-below, np.zeros(count), np.ones(count)])
    return values, np.column_stack([mad / (2 * below), middle, mad / 2])


def log_mgf(values, weights, t):
    powers = t[:, :, None].astype(np.longdouble) * values[:, None, :]
    return np.log1p((weights[:, None, :] * (np.expm1(powers) - powers)).sum(axis=2))


def test_sub_gaussian_variance_is_the_supremum():
    values, weights = laws()
    t = np.geomspace(1e-4 / np.abs(values).max(axis=1), 100, 800, axis=1)
    ratio = sub_gaussian_variance(values, weights) / (2 * log_mgf(values, weights, t) / t**2).max(1)
    assert ratio.min() >= 1 - 1e-8
    assert ratio.max() <= 1.001


def test_sub_gaussian_variance_of_known_laws():
    values = np.array([[-1, 0, 1], [-1, 0, 1], [-1 / 3, 0, 1], [-3, 0, 1]])
    weights = np.array([[3, 6, 3], [0.6, 10.8, 0.6], [3, 8, 1], [1, 8, 3]]) / 12
    variances = sub_gaussian_variance(values, weights) * [1, 1, 9, 1]
    assert variances == pytest.approx([0.5, 0.170273, 1.875912, 1], abs=1e-6)


def test_the_spline_is_above_the_log_mgf():
    values, weights = laws()
    length, slope, bend = (a[:, None, :] for a in quadratic_spline(values, weights, np.ones(300)))
    t = length.sum(axis=2) * np.concatenate([np.geomspace(1e-4, 1, 200), np.linspace(0.01, 1, 400)])
    step = np.clip(t[:, :, None] - (length.cumsum(axis=2) - length), 0, length)
    spline = (step * (slope + bend * step / 2)).sum(axis=2)
    assert (spline / log_mgf(values, weights, t)).min() >= 1 - 1e-7


def test_the_exponential_polynomial_is_a_convex_generator():
    c, rates = exp_polynomial.coefficients(), exp_polynomial.RATES
    waves = np.exp(np.outer(np.linspace(-8, 8, 40_001), rates - 1))
    assert c.real.sum() == pytest.approx(1, abs=1e-14)
    assert (waves @ (c * rates**2)).real.min() >= 0
    assert (waves @ c).real.max() <= 1 + 1e-6
