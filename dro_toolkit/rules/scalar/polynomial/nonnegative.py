"""Constraints that hold exactly when a polynomial is nonnegative on an interval.

By the theorem of Markov and Lukács, a polynomial is nonnegative on ``[a, b]`` if and only if it is
``s0 + (x - a) (b - x) s1`` (even degree) or ``(x - a) s0 + (b - x) s1`` (odd degree), with sums of
squares ``s0`` and ``s1``. With ``x = tan(angle)`` every interval, bounded or not, is an arc of a
circle, so one formula serves them all. The arc is turned to the middle, which is an orthogonal
change of the coefficients: far ends and narrow intervals cost no accuracy.
"""

from __future__ import annotations

from math import comb
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats


def nonnegative(
    coefficients: Any, lower: float = -np.inf, upper: float = np.inf
) -> list[cp.Constraint]:
    """Constraints for ``sum_k coefficients[..., k] * x**k >= 0`` on ``lower <= x <= upper``.

    ``coefficients`` is affine, lowest power first: a vector, or a matrix with one polynomial a row.
    Degree 1 is linear, degrees 2 and 3 take second-order cones (all rows at once), and higher
    degrees take up to two matrix inequalities a row. An empty interval gives no constraints.

    Use units in which the ``x`` that matter are of order 1; see `substitution`. On an unbounded
    interval, leave out leading coefficients that are zero whatever the variables.
    """
    if lower > upper or lower == np.inf or upper == -np.inf:
        return []
    rows = coefficients if isinstance(coefficients, cp.Expression) else cp.Constant(coefficients)
    rows = rows if rows.ndim == 2 else cp.reshape(rows, (1, rows.size), order="C")
    count, degree = rows.shape[0], rows.shape[1] - 1
    start, end = np.arctan(lower), np.arctan(upper)
    whole = np.isinf(lower) and np.isinf(upper)
    if whole and degree % 2:
        return [rows[:, -1] == 0, *nonnegative(rows[:, :-1])]
    if degree <= 1 or lower == upper:
        ends, powers = np.unique([start, end]), np.arange(degree + 1)[:, None]
        cosines = np.where(np.abs(ends) == np.pi / 2, 0.0, np.cos(ends))
        return [rows @ (np.sin(ends) ** powers * cosines ** (degree - powers)) >= 0]

    # In the new variable the arc is |y| <= 1 / slope, and slope is at most 1.
    middle, half = (start + end) / 2, (end - start) / 2
    zoom = min(1.0, np.tan(half))
    slope = zoom / np.tan(half)
    sin, cos = np.sin(middle), np.cos(middle)
    turned = _homogeneous(degree, [sin, cos * zoom], [cos, -sin * zoom])
    factors: list[list[float]]
    if degree % 2:
        factors = [[1.0, slope], [1.0, -slope]]
    else:
        factors = [[1.0]] if whole else [[1.0], [1.0, 0.0, -(slope**2)]]
    total: Any = 0
    constraints: list[cp.Constraint] = []
    for factor in factors:
        squares, cones = _sums_of_squares(count, (degree + 1 - len(factor)) // 2 + 1, factor)
        total, constraints = total + squares, constraints + cones
    weights = np.diag(1 / _norms(degree))
    return [rows @ (turned @ weights) == total @ weights, *constraints]


def substitution(degree: int, shift: float, scale: float) -> Floats:
    """The matrix ``M`` such that ``c @ M`` has the coefficients of ``y -> p(shift + scale * y)``.

    Also, ``M @ (1, E y, E y^2, ...)`` lists the moments of ``shift + scale * y``.
    """
    return _homogeneous(degree, [shift, scale], [1.0, 0.0])


def _homogeneous(degree: int, top: list[float], bottom: list[float]) -> Floats:
    """Row ``k`` has the coefficients of ``top(y)**k * bottom(y)**(degree - k)``."""
    matrix = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        row = np.convolve(polynomial.polypow(top, k), polynomial.polypow(bottom, degree - k))
        matrix[k, : len(row)] = row
    return matrix


def _norms(degree: int) -> Floats:
    """The weights of the powers under which a turn of the circle is orthogonal."""
    return np.sqrt([comb(degree, k) for k in range(degree + 1)])


def _sums_of_squares(
    count: int, order: int, factor: list[float]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """``count`` rows, each ``factor`` times a free sum of squares of degree ``2 (order - 1)``."""
    if order == 1:
        grams, cones = cp.Variable((count, 1), nonneg=True), []
    elif order == 2:
        # The Gram matrix [[h + u, v], [v, h - u]] is semidefinite if norm(u, v) <= h.
        free = cp.Variable((count, 3))
        grams = free @ np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]])
        cones = [cp.SOC(free[:, 0], free[:, 1:], axis=1)]
    else:
        matrices = [cp.Variable((order, order), PSD=True) for _ in range(count)]
        grams, cones = cp.vstack([cp.vec(matrix, order="C") for matrix in matrices]), []
    norms = _norms(order - 1)
    spread = np.zeros((order * order, 2 * order - 2 + len(factor)))
    for i, j in np.ndindex(order, order):
        spread[i * order + j, i + j : i + j + len(factor)] = norms[i] * norms[j] * np.array(factor)
    return grams @ spread, cones
