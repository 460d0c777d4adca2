"""Brute-force violation probabilities and bounds for mean-MAD coordinates."""

import itertools

import numpy as np
from scipy.optimize import linprog, minimize_scalar
from scipy.special import logsumexp

from tests.oracles.core import measure, mesh, three_points

FAR = 1e4


def random_data(rng, n, scale=1.0):
    """Mean, MAD and ends of skewed and shifted ranges; some have the largest MAD possible."""
    mean, below, above = rng.normal(2, 3, n), rng.uniform(0.3, 3, n), rng.uniform(0.3, 3, n)
    above[0] = below[0]
    share = np.minimum(10 ** rng.uniform(-1.5, 0.1, n), 1)
    mad = share * 2 * below * above / (below + above)
    return tuple(scale * a for a in (mean, mad, mean - below, mean + above))


def cvar(loss, data, eps):
    """The worst CVaR of a convex loss of independent coordinates."""
    points, weights = three_points(*data)
    return measure(loss(points), weights, eps)


def bernstein(terms, data, eps):
    """The Bernstein bound on the sum of ``terms[i](z[i])``, by a search over alpha."""
    laws = [three_points(*entry[:, None]) for entry in np.transpose(data)]

    def bound(log_alpha):
        alpha = np.exp(log_alpha)
        parts = zip(terms, laws, strict=True)
        logs = sum(logsumexp(f(z[:, 0]) / alpha, b=p.clip(0)) for f, (z, p) in parts)
        return alpha * (logs - np.log(eps))

    return minimize_scalar(bound, bounds=(-20, 8), method="bounded", options={"xatol": 1e-8}).fun


def axis(mean, mad, lower, upper, marks=(), steps=9):
    """Points of one range: evenly spaced, the mean, the ends, and the marks."""
    low, high = max(lower, mean - FAR * mad), min(upper, mean + FAR * mad)
    near = np.linspace(max(low, mean - 5 * mad), min(high, mean + 5 * mad), steps)
    return np.unique(np.clip([*near, low, high, mean, *marks], low, high))


def best_weights(points, payoff, mean, mad):
    """The weights on the points, with these means and MADs, that earn most."""
    centred = (points - mean) / mad
    rows = np.vstack([np.ones(len(points)), centred.T, np.abs(centred).T])
    targets = np.concatenate([[1], np.zeros(len(mean)), np.ones(len(mean))])
    found = linprog(-1.0 * payoff, A_eq=rows, b_eq=targets)
    assert found.status == 0, found.message
    return found.x


def dependent_violation(fails, data, marks, steps=3):
    """The largest probability of ``fails`` under any dependence, on a grid."""
    points = mesh([axis(*e, m, steps) for *e, m in zip(*data, marks, strict=True)])
    return fails(points) @ best_weights(points, fails(points), data[0], data[1])


def independent_violation(fails, data, marks=None, steps=9):
    """A large probability of ``fails`` under independence: each marginal in turn does its worst."""
    marks = marks or [()] * len(data[0])
    axes = [axis(*e, m, steps) for *e, m in zip(*data, marks, strict=True)]
    table = fails(mesh(axes)).reshape([len(a) for a in axes])

    def worst(i, payoff):
        return best_weights(axes[i][:, None], payoff, data[0][[i]], data[1][[i]])

    laws = [worst(i, a**2) for i, a in enumerate(axes)]
    for _, i in itertools.product(range(2), range(len(axes))):
        given = np.moveaxis(1.0 * table, i, 0)
        for law in reversed(laws[:i] + laws[i + 1 :]):
            given = given @ law
        laws[i] = worst(i, given)
    return given @ laws[-1]
