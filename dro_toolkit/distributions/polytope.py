"""Uniform draws from the weights on a grid that have given moments (Smith 1984)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import SolveError
from dro_toolkit.tolerances import TINY

_DEPENDENT = 1e-11
"""A singular value of the moment equations below this share of the largest is zero."""
_CENTRED = 1e-3
"""Newton's method stops when no weight changes by this share."""


def uniform_weights(
    matrix: Floats, target: Floats, n: int, steps: int, rng: np.random.Generator
) -> Floats:
    """``n`` points of the polytope ``matrix @ p == target, p >= 0``, one a row.

    Each is the end of a hit-and-run chain of its own from the analytic centre. The directions are
    uniform in the coordinates in which that centre is all ones, where the polytope is fairly
    round. A linear change of coordinates leaves the uniform law as it is.
    """
    inside = _relative_interior(matrix, target)
    free = inside > 0
    centre = _analytic_centre(matrix[:, free], inside[free])
    directions = _directions(matrix[:, free], centre)
    state = np.ones((n, len(centre)))
    for _ in range(steps if len(directions) else 0):
        direction = rng.standard_normal((n, len(directions))) @ directions
        rates = direction / state
        back, forth = -1 / rates.max(axis=1), -1 / rates.min(axis=1)
        state += rng.uniform(back, forth)[:, None] * direction
        np.maximum(state, TINY, out=state)
    weights = np.zeros((n, len(inside)))
    weights[:, free] = state * centre
    return weights


def _directions(matrix: Floats, point: Floats) -> Floats:
    """Orthonormal rows that span the relative changes of ``point`` which keep the moments."""
    scaled = matrix * point
    sizes = np.linalg.norm(scaled, axis=1, keepdims=True)
    return null_space(scaled / np.where(sizes > 0, sizes, 1), rcond=_DEPENDENT).T


def _relative_interior(matrix: Floats, target: Floats) -> Floats:
    """A point that is positive wherever any point is: scale it up, and count entries up to 1."""
    size = matrix.shape[1]
    solution = linprog(
        np.concatenate([-np.ones(size), np.zeros(size + 1)]),
        A_eq=np.column_stack([matrix, matrix, -target]),
        b_eq=np.zeros(len(target)),
        bounds=[(0, 1)] * size + [(0, None)] * size + [(1, None)],
    )
    if solution.status != 0:
        raise SolveError("No law on the grid has the moments of the set; use more points.")
    counted, rest, scale = np.split(solution.x, [size, 2 * size])
    return np.where(counted > 0.5, (counted + rest) / scale, 0)


def _analytic_centre(matrix: Floats, point: Floats) -> Floats:
    """Maximise the sum of the logarithms by damped Newton steps."""
    for _ in range(500):
        directions = _directions(matrix, point)
        step = directions.sum(axis=1) @ directions
        point = point * (1 + step / (1 + np.abs(step).max()))
        if np.abs(step).max() < _CENTRED:
            break
    return point
