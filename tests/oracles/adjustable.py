"""Brute force for convex rows: vertices, sampled boundaries, and Chapter 2's models as printed."""

import itertools

import cvxpy as cp
import numpy as np


def polytope_vertices(D, d):
    """The vertices of ``D @ z <= d``, from every choice of active rows."""
    found = []
    for rows in map(list, itertools.combinations(range(len(d)), D.shape[1])):
        if abs(np.linalg.det(D[rows])) > 1e-10:
            point = np.linalg.solve(D[rows], d[rows])
            if (D @ point <= d + 1e-9).all():
                found.append(point)
    return np.unique(np.round(found, 11), axis=0)


def box_vertices(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))))


def budget_vertices(center, deviation, gamma):
    """The vertices, among other points of the set."""
    part = gamma % 1
    grid = np.array(list(itertools.product({-1, -part, 0, part, 1}, repeat=len(center))))
    return center + deviation * grid[np.isclose(np.abs(grid).sum(axis=1), gamma)]


def sphere(count, size, rng):
    points = rng.normal(size=(count, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def largest(model, points):
    """The largest value of ``model(z)``, entry by entry, as CVXPY evaluates it."""
    z = cp.Parameter(np.shape(points)[1:])
    expr, values = model(z), []
    for z.value in points:
        values.append(expr.value)
    return np.max(values, axis=0)


def least_largest(model, points, constraints=()):
    """The optimum over the variables of the largest value at the points."""
    worst = cp.max(cp.hstack([model(point) for point in points]))
    return cp.Problem(cp.Minimize(worst), list(constraints)).solve(solver=cp.CLARABEL)


def norm_bound(A, b, D, d, rule):
    """(2.5) for ``norm(A @ z + b)`` on ``z >= 0, D @ z <= d``, with a rule for the multipliers.

    The rule is ``v + V w + w @ R w``: ``R`` is zero for "ldr", diagonal for "lifted-cone" and full
    for "quadratic". Every constraint holds on the ball by the S-lemma.
    """
    (m, n), q = A.shape, len(d)
    v, V, bound = cp.Variable(q), cp.Variable((q, m)), cp.Variable()
    make = {
        "ldr": lambda: np.zeros((m, m)),
        "lifted-cone": lambda: cp.diag(cp.Variable(m)),
        "quadratic": lambda: cp.Variable((m, m), symmetric=True),
    }
    R = [make[rule]() for _ in range(q)]

    def nonneg_on_ball(weights, constant, slope):
        tau = cp.Variable(nonneg=True)
        corner = cp.reshape(weights @ v + constant - tau, (1, 1), order="C")
        edge = cp.reshape(weights @ V + slope, (m, 1), order="C") / 2
        square = sum(w * matrix for w, matrix in zip(weights, R, strict=True)) + tau * np.eye(m)
        return cp.bmat([[corner, edge.T], [edge, square]]) >> 0

    constraints = [nonneg_on_ball(-d, bound, -b)]
    constraints += [nonneg_on_ball(D[:, i], 0, -A[:, i]) for i in range(n)]
    constraints += [nonneg_on_ball(row, 0, 0) for row in np.eye(q)]
    return cp.Problem(cp.Minimize(bound), constraints).solve(solver=cp.CLARABEL)
