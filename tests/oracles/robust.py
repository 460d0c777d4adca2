"""Supports described a second time, by their vertices or as primal constraints."""

import itertools

import cvxpy as cp
import numpy as np
from scipy.spatial import HalfspaceIntersection

import dro_toolkit as dro

CENTER = np.array([3.0, -1.0, 0.5])
DEVIATION = np.array([1.0, 0.5, 2.0])
FACETS = np.vstack([np.eye(3), -np.eye(3), [[1.0, 2.0, 0.5], [-1.0, 1.0, -1.0]]])
ROOM = np.array([1.0, 0.6, 2.0, 0.7, 0.5, 1.0, 1.2, 1.1])
SHAPE = np.array([[1.0, 0.2], [-0.3, 0.4], [0.5, 1.5]])


def box_vertices(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))), dtype=float)


def budget_points(center, deviation, gamma):
    """A grid in the set that holds all its vertices."""
    steps = sorted({-1, 0, 1, gamma % 1, -(gamma % 1)})
    grid = np.array(list(itertools.product(steps, repeat=len(center))))
    return center + deviation * grid[np.abs(grid).sum(axis=1) <= gamma + 1e-12]


def polyhedron_vertices(matrix, limits, inside):
    return HalfspaceIntersection(np.column_stack([matrix, -limits]), inside).intersections


def polytopes(scale=1.0):
    """For each name, a set and points that include its vertices."""
    c, d = CENTER * scale, DEVIATION * scale
    limits = (FACETS @ CENTER + ROOM) * scale
    cross = c + np.vstack([np.diag(d), -np.diag(d)])
    return {
        "box": (dro.Box(c - d, c + 2 * d), box_vertices(c - d, c + 2 * d)),
        "budget": (dro.Budget(c, d, 2), budget_points(c, d, 2)),
        "fractional": (dro.Budget(c, d, 1.5), budget_points(c, d, 1.5)),
        "small budget": (dro.Budget(c, d, 0.4), budget_points(c, d, 0.4)),
        "polyhedron": (
            dro.Polyhedron(FACETS, limits),
            polyhedron_vertices(FACETS, limits / scale, CENTER) * scale,
        ),
        "lifted": (dro.ConvexSet(3, lambda z: [cp.norm1((z - c) / d) <= 1]), cross),
        "simplex": (dro.ConvexSet(3, lambda z: [z >= 0, cp.sum(z) == scale]), scale * np.eye(3)),
        "mean-mad": (dro.MeanMAD(c, d / 3, c - d, c + d), box_vertices(c - d, c + d)),
    }


def ellipse_points(count=20_000):
    """The rim of ``Ellipsoid(CENTER, SHAPE)``."""
    angles = np.linspace(0, 2 * np.pi, count)
    return CENTER + np.column_stack([np.cos(angles), np.sin(angles)]) @ SHAPE.T


def largest(function, points):
    """The largest value, entry by entry, of a CVXPY function of a constant."""
    return np.max([function(cp.Constant(point)).value for point in points], axis=0)


def primal(function, constraints, size=3):
    """The maximum of a concave function over CVXPY constraints."""
    z = cp.Variable(size)
    return cp.Problem(cp.Maximize(function(z)), constraints(z)).solve(cp.CLARABEL)
