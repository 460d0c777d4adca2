"""Moment problems by brute force: linear programmes over the masses on a grid."""

import itertools

import numpy as np
from scipy.optimize import linprog

import dro_toolkit as dro

KINDS = ("mad", "mad at most", "beta", "std", "std at most")


def random_set(rng, kind, size=None, bounded=True):
    """A skewed and shifted set of the given kind; an end may be infinite unless ``bounded``."""
    mean, below, above = rng.normal(0, 3, size), *(rng.uniform(1, 6, size) for _ in range(2))
    share = rng.uniform(0.15, 0.9, size)
    mad = share * 2 * below * above / (below + above)
    lower, upper = mean - below, mean + above
    if not bounded:
        lower, upper = [(-np.inf, upper), (lower, np.inf), (-np.inf, np.inf)][rng.integers(3)]
    if kind == "beta":
        beta = rng.uniform(mad / (2 * above), 1 - mad / (2 * below))
        return dro.MeanMADBeta(mean, mad, beta, lower, upper)
    if kind.startswith("mad"):
        return dro.MeanMAD(mean, mad, lower, upper, at_most=kind != "mad")
    std = share * np.sqrt(below * above)
    return dro.Chebyshev(mean, std=std, lower=lower, upper=upper, at_most=kind != "std")


def grid(own, marks=(), index=(), count=241):
    """Points of one coordinate's range: evenly spaced, on and beside the marks, and far out."""
    mean, lower, upper = (np.asarray(x)[index] for x in (own.mean, own.lower, own.upper))
    marks = np.append(marks, [mean, lower, upper])
    marks = marks[np.isfinite(marks)]
    even = np.linspace(max(lower, mean - 12), min(upper, mean + 12), count)
    far = np.geomspace(12, 1e4 if isinstance(own, dro.Chebyshev) else 1e6, count // 4)
    points = np.concatenate([even, marks, marks - 1e-6, marks + 1e-6, mean - far, mean + far])
    return np.unique(points[(points >= lower) & (points <= upper)])


def conditions(own, points):
    """Rows and values of the equalities, then of the spreads, for points of all coordinates."""
    steps = points.reshape(len(points), -1) - np.ravel(own.mean)
    rows, values = [np.ones(len(steps)), *steps.T], [1.0, *np.zeros(own.size)]
    if isinstance(own, dro.MeanMADBeta):
        rows, values = [*rows, *(steps.T >= 0)], [*values, *np.ravel(own.beta)]
    if not isinstance(own, dro.Chebyshev):
        return np.array(rows), np.array(values), np.abs(steps.T), np.ravel(own.mad)
    if own.cov is None or own.size == 1:
        return np.array(rows), np.array(values), steps.T**2, np.ravel(own.std) ** 2
    i, j = np.triu_indices(own.size)
    return np.array(rows), np.array(values), (steps[:, i] * steps[:, j]).T, own.cov[i, j]


def largest(own, points, payoff, eps=None):
    """The largest expectation of the payoffs at the points, or their largest CVaR."""
    rows, values, spreads, limits = conditions(own, points)
    payoff = np.asarray(payoff, dtype=float)
    if eps is not None:
        tail = np.repeat([1.0, 0.0], len(payoff))
        rows, values = np.vstack([np.tile(rows, 2), tail]), np.append(values, eps)
        spreads, payoff = np.tile(spreads, 2), np.tile(payoff, 2) * tail / eps
    scale = np.maximum(np.abs(spreads).max(axis=0), 1)
    rows, spreads, payoff = rows / scale, spreads / scale, payoff / scale
    if own.at_most:
        result = linprog(-payoff, spreads, limits, rows, values)
    else:
        result = linprog(-payoff, None, None, np.vstack([rows, spreads]), np.append(values, limits))
    assert result.status == 0, result.message
    return -result.fun


def mesh(*axes):
    return np.array(list(itertools.product(*axes)))


def assert_member(own, law, tolerance=2e-6):
    """The law has the moments and the support of the set."""
    points, weights = np.asarray(law.points), np.asarray(law.weights)
    rows, values, spreads, limits = conditions(own, points)
    assert (points >= own.lower).all()
    assert (points <= own.upper).all()
    np.testing.assert_allclose(rows @ weights, values, atol=tolerance)
    if own.at_most:
        assert (spreads @ weights <= limits * (1 + tolerance)).all()
    else:
        np.testing.assert_allclose(spreads @ weights, limits, rtol=tolerance, atol=tolerance)
