"""The largest ``E f(u)`` over scalars with mean 0 and variance 1, for ``f`` of linear growth.

The dual is the cheapest parabola above ``f``. On a grid that is a linear programme with three
rows, whose simplex steps are parabolas through three points. Written so, they keep full precision
over twelve orders of magnitude of ``u``, which a general solver's tolerances do not. The grid is
refined wherever the parabola comes close to ``f``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import SolveError

_FAR = 10.0 ** np.arange(3, 12.1, 0.5)
GRID = np.sort(np.concatenate([np.sinh(np.linspace(-7, 7, 140)), _FAR, -_FAR]))
"""Points that suit a standardised scalar."""

_ROUNDS = 5
_PIVOTS = 300
_OPTIMAL = 1e-13
"""The pivots stop when ``f`` exceeds the parabola by this share of its size."""
_CONVERGED = 1e-7
"""A larger excess than this after the last round is a failure."""
_FINEST = 1e-9
"""Points this close, relatively, get no new ones between them."""


class Extremum(NamedTuple):
    """The supremum, a law on three points that reaches it, and the parabola that proves it."""

    value: float
    points: Floats
    weights: Floats
    parabola: Floats
    """The coefficients of 1, ``u`` and ``u^2``."""


def maximise(function: Callable[[Floats], Floats], landmarks: Floats) -> Extremum:
    """Solve the problem. ``function`` must have no narrow feature away from the ``landmarks``."""
    grid = np.union1d(GRID, landmarks[np.abs(landmarks) < _FAR[-1]])
    values = function(grid)
    points = grid[np.searchsorted(grid, [-2, 0.1, 2])]
    size = np.abs(values / (1 + grid**2)).max()
    for remaining in range(_ROUNDS, -1, -1):
        basis, parabola, excess = _simplex(grid, values, np.searchsorted(grid, points), size)
        points, heights = grid[basis], values[basis]
        if not remaining:
            break
        extra = np.setdiff1d(near_peaks(grid, excess), grid)
        order = np.argsort(grid := np.append(grid, extra))
        grid, values = grid[order], np.append(values, function(extra))[order]
    lift = max(excess.max(), 0)
    if not lift <= _CONVERGED * size:
        raise SolveError(
            "The search for the worst law did not converge. Rescale the data, or move the mode "
            "slightly towards the mean."
        )
    weights = np.maximum(_weights(points), 0)
    value = float(weights @ heights + 2 * lift)
    return Extremum(value, points, weights, parabola + lift * np.array([1, 0, 1]))


def near_peaks(grid: Floats, excess: Floats, peaks: int = 6, points: int = 20) -> Floats:
    """New points between the neighbours of the highest local maxima of ``excess``."""
    middle = excess[1:-1]
    tops = 1 + np.flatnonzero((middle >= excess[:-2]) & (middle >= excess[2:]))
    tops = tops[grid[tops + 1] - grid[tops - 1] > _FINEST * (1 + np.abs(grid[tops]))]
    # A peak can hide between two points by about as much as the function falls to them.
    promise = 2 * excess[tops] - np.minimum(excess[tops - 1], excess[tops + 1])
    tops = tops[np.argsort(-promise)[:peaks]]
    shares = np.arange(1, points // 2 + 1) / (points // 2 + 1)
    sides = [grid[tops, None] + np.outer(grid[tops + k] - grid[tops], shares) for k in (-1, 1)]
    return np.ravel(sides)


def _simplex(grid: Floats, values: Floats, start: Ints, size: float) -> tuple[Ints, Floats, Floats]:
    """The best three points, their parabola, and the excess over it in units of ``1 + u^2``."""
    damping, basis = 1 / (1 + grid**2), start.tolist()
    seen = set()
    for remaining in range(_PIVOTS, -1, -1):
        basis.sort(key=lambda k: abs(grid[k]))
        (a, b, c), (at_a, at_b, at_c) = grid[basis].tolist(), values[basis].tolist()
        slope = (at_b - at_a) / (b - a)
        bend = ((at_c - at_a) / (c - a) - slope) / (c - b)
        excess = (values - at_a - (grid - a) * (slope + bend * (grid - b))) * damping
        excess[basis] = 0
        entering = int(excess.argmax())
        if excess[entering] <= _OPTIMAL * size or not remaining or tuple(basis) in seen:
            break
        seen.add(tuple(basis))
        basis[_leaving(a, b, c, float(grid[entering]))] = entering
    parabola = np.array([at_a - a * slope + bend * a * b, slope - bend * (a + b), bend])
    return np.array(basis), parabola, excess


def _leaving(a: float, b: float, c: float, new: float) -> int:
    """Which point loses its weight first as ``new`` gains some."""
    ratios = []
    for point, left, right in ((a, b, c), (b, a, c), (c, a, b)):
        product = (new - left) * (new - right)
        falls = product * (point - left) * (point - right) > 0
        ratios.append((1 + left * right) / product if falls else np.inf)
    return ratios.index(min(ratios))


def _weights(points: Floats) -> Floats:
    """The weights on three points that give mean 0 and variance 1."""
    left, right = points[[1, 0, 0]], points[[2, 2, 1]]
    return (1 + left * right) / ((points - left) * (points - right))
