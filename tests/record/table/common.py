"""Skewed data, losses and events that several families share."""

import cvxpy as cp
import numpy as np

MEAN, MAD, STD = [1.0, -0.5], [0.6, 0.35], [0.9, 0.55]
COV = [[0.81, -0.15], [-0.15, 0.3025]]
BOX = {"lower": [-1.2, -2.1], "upper": [4.3, 0.8]}
HALF_OPEN = {"lower": [-1.2, -2.1], "upper": [np.inf, 0.8]}
RANGE = {"lower": -1.2, "upper": 4.3}
SLOPES, OFFSETS = np.array([[1.0, 0.8], [-0.9, 0.45], [0.25, -1.4]]), np.array([1.9, 0.65, 2.3])


def affine(z, x):
    return cp.sum(cp.multiply(x, z))


def hinge(z, x):
    return cp.pos(affine(z, x) - 1.6)


def pieces(z, x):
    """Three pieces in two directions."""
    return cp.max(SLOPES @ cp.multiply(x, z) - OFFSETS)


def concave(z, x):
    return -pieces(z, x)


def norm(z, x):
    return cp.norm(z - x)


def square(z, x):
    return cp.square(affine(z, x) - 0.3)


def layer(z):
    """Neither convex nor concave."""
    return cp.minimum(cp.pos(cp.sum(z) - 0.8), 1.45)


def weighted_layer(z, x):
    return x * layer(z) - 0.3 * x * z


def above(z, x):
    return affine(z, x) >= 2.6


def outside(z):
    return cp.max(SLOPES @ z - OFFSETS) >= 0


def inside(z):
    return [SLOPES @ z <= OFFSETS]


def corner(z):
    """A polyhedron that does not hold the mean."""
    return [z[0] + z[1] >= 1.3, z[0] - 0.5 * z[1] >= 1.9]


def far(z):
    return cp.abs(cp.sum(z) - 0.75) >= 1.55
