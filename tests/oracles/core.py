"""Brute force for moment problems: primal linear programmes on grids, and enumeration.

Nothing here uses the package. A loss is a function from points, one a row, to values.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def mesh(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def largest(values, equal, targets, below=None, caps=None, eps=None):
    """The largest expectation, or CVaR at eps, over weights with these moments."""
    equal, targets = np.vstack([np.ones(len(values)), *equal]), np.append(1, targets)
    scale = np.abs(values).max() or 1
    cost = -values / scale
    if eps is not None:  # The weights are the tail plus the rest.
        tail = np.append(np.ones(len(values)), np.zeros(len(values)))
        equal, targets = np.vstack([np.hstack([equal, equal]), tail]), np.append(targets, eps)
        below = None if below is None else np.hstack([below, below])
        cost = np.append(cost / eps, 0 * cost)
    result = linprog(cost, below, caps, sp.csr_array(equal), targets, method="highs")
    assert result.status == 0, result.message
    return -result.fun * scale


def mad_any_dependence(loss, mean, mad, lower, upper, beta=None, eps=None, at_most=False, steps=4):
    mean, mad, lower, upper = map(np.atleast_1d, (mean, mad, lower, upper))
    axes = [
        np.unique([*np.linspace(a, m, steps), m - 1e-7 * (m - a), *np.linspace(m, b, steps)])
        for a, m, b in zip(lower, mean, upper, strict=True)
    ]
    points = mesh(axes)
    unit = (points - mean) / (upper - lower)
    equal, targets = [*unit.T], [*0 * mean]
    spread = np.abs(unit).T, mad / (upper - lower)
    if beta is not None:
        equal, targets = [*equal, *(points >= mean).T], [*targets, *np.atleast_1d(beta)]
    if at_most:
        return largest(loss(points), equal, targets, *spread, eps=eps)
    return largest(loss(points), [*equal, *spread[0]], [*targets, *spread[1]], eps=eps)


def product_law(marginals):
    """The points and weights of independent coordinates, each a list of (point, weight)."""
    outcomes = np.array(list(itertools.product(*marginals)))
    return outcomes[:, :, 0], outcomes[:, :, 1].prod(axis=1)


def three_points(mean, mad, lower, upper):
    return product_law(
        [(a, d / 2 / (m - a)), (b, d / 2 / (b - m)), (m, 1 - d / 2 / (m - a) - d / 2 / (b - m))]
        for m, d, a, b in zip(mean, mad, lower, upper, strict=True)
    )


def two_points(mean, mad, beta):
    return product_law(
        [(m + d / 2 / p, p), (m - d / 2 / (1 - p), 1 - p)]
        for m, d, p in zip(mean, mad, beta, strict=True)
    )


def measure(values, weights, eps=None):
    """The expectation, or the CVaR at eps, of a discrete loss."""
    if eps is None:
        return weights @ values
    order = np.argsort(-values)
    taken = np.diff(np.minimum(np.cumsum(weights[order]), eps), prepend=0)
    return taken @ values[order] / eps


def second_moments(loss, mean, cov, lower=-np.inf, upper=np.inf, eps=None, known=True, steps=None):
    """Over laws with this covariance, or with its diagonal only unless known."""
    mean, cov = np.atleast_1d(mean), np.atleast_2d(cov)
    std, n = np.sqrt(np.diag(cov)), len(mean)
    lower, upper = np.broadcast_to(lower, n), np.broadcast_to(upper, n)
    reach = np.sinh(np.linspace(-3.6, 3.6, steps or {1: 2001, 2: 91, 3: 25}[n]))
    axes = [np.unique(np.clip(mean[i] + std[i] * reach, lower[i], upper[i])) for i in range(n)]
    points = mesh(axes)
    unit, correlation = (points - mean) / std, cov / np.outer(std, std)
    cells = [(i, j) for i in range(n) for j in range(i + 1) if known or i == j]
    equal = [*unit.T, *(unit[:, i] * unit[:, j] for i, j in cells)]
    return largest(loss(points), equal, [*0 * mean, *(correlation[c] for c in cells)], eps=eps)
