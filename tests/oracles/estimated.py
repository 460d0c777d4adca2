"""Worst cases over IntervalMAD and DelageYe, from weights on a grid of points."""

import itertools

import cvxpy as cp
import numpy as np

import dro_toolkit as dro


def grid(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


def conditions(own, points, weights):
    """The definition of the set, for a law on these points."""
    found = [cp.sum(weights) == 1]
    if isinstance(own, dro.IntervalMAD):
        mean, mad = points.T @ weights, np.abs(points - own.center).T @ weights
        return [*found, own.mean_lower <= mean, mean <= own.mean_upper, mad <= own.mad]
    white = (points - own.mean) @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(own.cov))).T
    n = white.shape[1]
    squares = np.einsum("ki,kj->ijk", white, white).reshape(n * n, -1)
    second = cp.reshape(squares @ weights, (n, n), order="C")
    return [*found, cp.norm(white.T @ weights) <= own.gamma1**0.5, second << own.gamma2 * np.eye(n)]


def expectation(own, points, values):
    weights = cp.Variable(len(points), nonneg=True)
    problem = cp.Problem(cp.Maximize(values @ weights), conditions(own, points, weights))
    return problem.solve(cp.CLARABEL)


def cvar(own, points, values, eps):
    weights, tail = cp.Variable((2, len(points)), nonneg=True)
    constraints = [*conditions(own, points, weights), tail <= weights, cp.sum(tail) == eps]
    return cp.Problem(cp.Maximize(values @ tail / eps), constraints).solve(cp.CLARABEL)


def holds(own, law, tolerance=1e-5):
    """Whether a discrete law is in the set."""
    points = np.reshape(law.points, (len(law.weights), -1))
    inside = np.all((own.lower <= points) & (points <= own.upper))
    found = conditions(own, points, cp.Constant(law.weights))
    return inside and all(np.max(c.violation()) <= tolerance for c in found)
