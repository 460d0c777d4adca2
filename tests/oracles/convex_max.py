"""Global maxima of convex functions by enumeration, sharing no code with the search."""

from itertools import combinations

import numpy as np


def vertices(A, b):
    """Every vertex of ``A @ x <= b``."""
    found = []
    for rows in map(list, combinations(range(len(A)), A.shape[1])):
        if abs(np.linalg.det(A[rows])) > 1e-10:
            point = np.linalg.solve(A[rows], b[rows])
            if np.all(A @ point <= b + 1e-9):
                found.append(point)
    return np.array(found)


def values(expr, variable, points):
    """CVXPY's own value of ``expr`` at each point."""
    found = []
    for point in points:
        variable.value = np.reshape(point, variable.shape)
        found.append(np.asarray(expr.value).item())
    return np.array(found)


def skewed_polytope(rng, size, cuts):
    """A shifted box with unequal sides in the positive orthant, cut by random halfspaces."""
    lower = rng.uniform(0.2, 1, size)
    upper = lower + rng.uniform(0.5, 3, size)
    normals = rng.standard_normal((cuts, size))
    limits = normals @ (lower + upper) / 2 + rng.uniform(0.2, 1, cuts)
    return np.vstack([np.eye(size), -np.eye(size), normals]), np.r_[upper, -lower, limits]
