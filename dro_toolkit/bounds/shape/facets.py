"""The largest ``E max_i f_i(a_i @ u)`` over laws of a standardised vector, for ``f_i >= 0``.

The dual is the cheapest quadratic that lies, along each ``a_i``, above a parabola that lies above
``f_i`` (Van Parys, Goulart and Morari 2017, Theorem 4). Each parabola is held above its function at
a grid, which is refined until the rest of the line needs no lift worth mentioning. That asks
nothing of ``f_i`` but values, so the shape parameters may be large and need not be rational.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.exchange import GRID, near_peaks
from dro_toolkit.bounds.shape.scalar import Averaged, Worst
from dro_toolkit.conic import solvers
from dro_toolkit.errors import SolveError
from dro_toolkit.tolerances import SOLVER_NOISE

_ROUNDS = 10
_TOLERANCE = 2e-7
"""The search ends when no function tops its parabola by this share of the largest."""
_FARTHEST_LANDMARK, _FARTHEST_POINT = 1e12, 1e7
"""How many deviations from the mean a point of a grid may lie, and a point of the law."""
_LEAST_REST = 1e-6
"""A probability of no facet that is smaller cannot balance the mean of the law."""
_SPARE_WEIGHT = 1e-8
"""The least weight of the last point, which has to take up the missing covariance."""


class Facet(NamedTuple):
    """One ``f_i``, and points between which it has no narrow feature."""

    function: Averaged
    landmarks: Floats


class _GridOptimum(NamedTuple):
    """The worst case when each ``a_i @ u`` is confined to a grid where ``f_i`` counts."""

    value: float
    masses: Floats
    """The probability of each point of the grids, laid end to end; 0 where it adds nothing."""
    moments: list[Floats]
    """For each facet, the second moments of ``(u, 1)`` on the event that it counts."""
    parabolas: Floats
    """For each facet, the coefficients of 1, ``q`` and ``q^2`` that price its moments."""


def maximise(normals: Floats, facets: Sequence[Facet], correlated: bool) -> Worst:
    """``sup E max_i f_i(normals[i] @ u)`` from above, and a law that nearly attains it.

    ``u`` has mean 0 and unit variances; it is uncorrelated unless ``correlated`` allows it. The law
    lacks part of its covariance, which its last point can take up at no loss.
    """
    grids = [
        np.union1d(GRID[::2], f.landmarks[np.abs(f.landmarks) < _FARTHEST_LANDMARK]) for f in facets
    ]
    size = max((f.function(q) / (1 + q**2)).max() for f, q in zip(facets, grids, strict=True))
    if size <= 0:
        return Worst(0.0, np.zeros((1, normals.shape[1])), np.ones(1))
    for _ in range(_ROUNDS):
        heights = np.concatenate([f.function(q) for f, q in zip(facets, grids, strict=True)]) / size
        best = _on_grids(normals, grids, heights, correlated)
        refinements = [
            _refined(facet, grid, parabola * size)
            for facet, grid, parabola in zip(facets, grids, best.parabolas, strict=True)
        ]
        lift = max(0, *(excess for _, excess in refinements)) / size
        if lift <= _TOLERANCE:
            law = _law(normals, grids, best.masses, best.moments)
            return Worst(size * (best.value + lift * (1 + normals.shape[1])), *law)
        grids = [
            finer if excess > 0.1 * _TOLERANCE * size else grid
            for grid, (finer, excess) in zip(grids, refinements, strict=True)
        ]
    raise SolveError("The search for the worst law did not converge; use method='cells'.")


def cheapest_quadratic(
    normals: Floats, parabolas: cp.Expression, correlated: bool
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The expectation of a nonnegative quadratic above each parabola, and the constraints for it.

    Row ``i`` of ``parabolas`` holds the coefficients of 1, ``q`` and ``q^2`` at
    ``q = normals[i] @ u``.
    """
    order = normals.shape[1]
    bend = quadratic_part(order, correlated)
    tilt, level = cp.Variable((order, 1)), cp.Variable((1, 1))
    quadratic = cp.bmat([[bend, tilt], [tilt.T, level]])
    cones, one = [quadratic >> 0], np.eye(order + 1)[-1]
    for i, normal in enumerate(normals):
        q = np.append(normal, 0)
        monomials = np.outer(one, one), (np.outer(q, one) + np.outer(one, q)) / 2, np.outer(q, q)
        below = cp.reshape(
            parabolas[i] @ np.reshape(monomials, (3, -1)), quadratic.shape, order="C"
        )
        cones.append(quadratic - below >> 0)
    return cp.trace(quadratic), cones


def quadratic_part(order: int, correlated: bool) -> cp.Expression:
    """A variable matrix ``Y`` for which ``E u @ Y @ u`` is known to be its trace."""
    if correlated and order > 1:
        return cp.diag(cp.Variable(order))
    return cp.Variable((order, order), symmetric=True)


def _on_grids(
    normals: Floats, grids: list[Floats], heights: Floats, correlated: bool
) -> _GridOptimum:
    """Share the moments of ``(u, 1)`` among the facets, and each facet's among its grid.

    The masses are the variables, and the parabolas are read off as prices. With the parabolas as
    variables, the close points of a refined grid are nearly parallel active inequalities, on which
    the solver stalls. Here they are columns, and a facet has three equations however fine its grid.
    A variable is a mass times ``1 + q^2``, so that it is of order one at most.
    """
    order, damping = normals.shape[1], 1 / (1 + np.concatenate(grids) ** 2)
    shares = cp.Variable(len(heights), nonneg=True)
    rest, *moments = (cp.Variable((order + 1, order + 1), PSD=True) for _ in range(len(grids) + 1))
    along = [
        cp.hstack([moment[-1, -1], normal @ moment[:-1, -1], normal @ moment[:-1, :-1] @ normal])
        for normal, moment in zip(normals, moments, strict=True)
    ]
    matched = sp.block_diag([_powers(q).T for q in grids], "csr") @ shares == cp.hstack(along)
    i, j = np.triu_indices(order + 1)
    known = (i == j) | (j == order) | (not correlated)
    standardised = sum(moments, rest)[i[known], j[known]] == 1.0 * (i == j)[known]
    problem = cp.Problem(cp.Maximize((heights * damping) @ shares), [matched, standardised])
    value = solvers.solve(problem, "a worst case")
    masses = np.where((shares.value > SOLVER_NOISE) & (heights > 0), shares.value * damping, 0)
    parabolas = matched.dual_value.reshape(-1, 3)
    return _GridOptimum(value, masses, [moment.value for moment in moments], parabolas)


def _powers(q: Floats) -> Floats:
    """``(1, q, q^2) / (1 + q^2)``, one row a point."""
    return q[:, None] ** np.arange(3) / (1 + q[:, None] ** 2)


def _refined(facet: Facet, grid: Floats, parabola: Floats) -> tuple[Floats, float]:
    """The grid with points near where the function tops the parabola, and by how much it does."""
    grids = [grid]
    for _ in range(5):
        q = grids[-1]
        excess = facet.function(q) / (1 + q**2) - _powers(q) @ parabola
        grids.append(np.union1d(q, near_peaks(q, excess, peaks=4, points=10)))
    return np.union1d(grids[2], q[excess.argmax()]), float(excess.max())


def _law(
    normals: Floats, grids: list[Floats], masses: Floats, moments: list[Floats]
) -> tuple[Floats, Floats]:
    """Put each facet's mass on the line on which its moment matrix regresses ``u`` on ``q``."""
    points, weights = [np.empty((0, normals.shape[1]))], [np.empty(0)]
    by_facet = np.split(masses, np.cumsum([len(q) for q in grids])[:-1])
    for normal, grid, mass, moment in zip(normals, grids, by_facet, moments, strict=True):
        used = (mass > 0) & (np.abs(grid) < _FARTHEST_POINT)
        if used.any():
            mean = moment[-1, :-1] / moment[-1, -1]
            cov = moment[:-1, :-1] / moment[-1, -1] - np.outer(mean, mean)
            line = cov @ normal + SOLVER_NOISE * normal
            line /= line @ normal or 1
            points.append(mean + np.outer(grid[used] - normal @ mean, line))
            weights.append(mass[used])
    point, weight = np.vstack(points), np.concatenate(weights)
    rest = 1 - weight.sum()
    last = -(weight @ point) / rest if rest > _LEAST_REST else np.zeros(normals.shape[1])
    return np.vstack([point, last]), np.append(weight, max(rest, _SPARE_WEIGHT))
