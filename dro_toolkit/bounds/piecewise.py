"""Piecewise polynomials on the real line, which may jump."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats

SNAP = 1e-9
"""Knots closer than this are one knot, whose position was rounded in two ways."""

_CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class Piecewise:
    """``cells[i]`` are the coefficients between ``knots[i - 1]`` and ``knots[i]``, lowest first.

    The cells are open; the function has the ``values`` at the knots.
    """

    knots: Floats
    cells: tuple[Floats, ...]
    values: Floats

    @classmethod
    def of(cls, *coefficients: float) -> Piecewise:
        """One polynomial."""
        return cls(np.empty(0), (_trimmed(np.array(coefficients, dtype=float)),), np.empty(0))

    @classmethod
    def indicator(cls, lower: float, upper: float) -> Piecewise:
        """One on the closed interval, and zero elsewhere."""
        knots = merged([lower, upper])
        cells = tuple(np.array([1.0 * (lower < x < upper)]) for x in probes(knots))
        return cls(knots, cells, np.ones(len(knots)))

    @property
    def degree(self) -> int:
        return max(map(len, self.cells)) - 1

    def around(self, x: float) -> Floats:
        """The coefficients in the cell that holds ``x``."""
        return self.cells[np.searchsorted(self.knots, x)]

    def at(self, x: float) -> float:
        """The value at ``x``."""
        near = np.flatnonzero(close(self.knots, x))
        return float(self.values[near[0]] if near.size else polynomial.polyval(x, self.around(x)))

    def sampled(self, points: Floats) -> Floats:
        """The values at many points."""
        cell, values = np.searchsorted(self.knots, points), np.empty(len(points))
        for k, coefficients in enumerate(self.cells):
            values[cell == k] = polynomial.polyval(points[cell == k], coefficients)
        for x, value in zip(self.knots, self.values, strict=True):
            values[close(points, x)] = value
        return values

    def on(self, knots: Floats) -> Piecewise:
        """The same function with these knots, which include its own."""
        values = np.array([self.at(x) for x in knots])
        return Piecewise(knots, tuple(self.around(x) for x in probes(knots)), values)

    def _with(self, other: Piecewise, operation: Callable[[Floats, Floats], Floats]) -> Piecewise:
        knots = merged(self.knots, other.knots)
        left, right = self.on(knots), other.on(knots)
        cells = tuple(
            _trimmed(operation(*pair)) for pair in zip(left.cells, right.cells, strict=True)
        )
        pairs = zip(left.values[:, None], right.values[:, None], strict=True)
        return Piecewise(knots, cells, np.array([operation(*pair)[0] for pair in pairs]))

    def __add__(self, other: Piecewise) -> Piecewise:
        return self._with(other, added)

    def __sub__(self, other: Piecewise) -> Piecewise:
        return self + other * -1.0

    def __mul__(self, other: Piecewise | float) -> Piecewise:
        if isinstance(other, Piecewise):
            return self._with(other, np.convolve)
        cells = tuple(_trimmed(cell * other) for cell in self.cells)
        return Piecewise(self.knots, cells, self.values * other)

    def mirrored(self) -> Piecewise:
        """``x -> f(-x)``."""
        cells = tuple(cell * (-1.0) ** np.arange(len(cell)) for cell in self.cells[::-1])
        return Piecewise(-self.knots[::-1], cells, self.values[::-1])

    def nonnegative(self, strict: bool = False) -> Piecewise:
        """The indicator of ``f >= 0``, or of ``f > 0``."""
        edges = np.concatenate([[-np.inf], self.knots, [np.inf]])
        spans = zip(self.cells, edges, edges[1:], strict=False)
        zeros = merged(*(roots(cell, lower, upper) for cell, lower, upper in spans))
        fine = self.on(merged(self.knots, zeros))
        signs = [polynomial.polyval(x, self.around(x)) for x in probes(fine.knots)]
        values = np.array([0 if close(zeros, x).any() else fine.at(x) for x in fine.knots])
        test = np.greater if strict else np.greater_equal
        cells = tuple(1.0 * test([sign], 0) for sign in signs)
        return Piecewise(fine.knots, cells, 1.0 * test(values, 0)).simplified()

    def maximum(self, other: Piecewise) -> Piecewise:
        """The larger of two functions."""
        first = (self - other).nonnegative()
        return (self * first + other * (Piecewise.of(1) - first)).simplified()

    def simplified(self) -> Piecewise:
        """The same function without the knots at which nothing changes."""
        kept = [
            k
            for k, x in enumerate(self.knots)
            if not np.array_equal(self.cells[k], self.cells[k + 1])
            or added(polynomial.polyval([x], self.cells[k]), -self.values[[k]]).any()
        ]
        cells = (self.cells[0], *(self.cells[k + 1] for k in kept))
        return Piecewise(self.knots[kept], cells, self.values[kept])

    def integral(self) -> Piecewise:
        """``x -> the integral from 0 to x``."""
        fine = self.on(merged([0.0], self.knots))
        zero, knots = int(np.argmin(np.abs(fine.knots))), fine.knots
        cells, values = [polynomial.polyint(cell) for cell in fine.cells], np.zeros(len(knots))
        for k in range(zero + 1, len(knots)):
            values[k] = polynomial.polyval(knots[k], cells[k])
            cells[k + 1] = polynomial.polyint(fine.cells[k + 1], k=values[k], lbnd=knots[k])
        for k in range(zero - 1, -1, -1):
            values[k] = polynomial.polyval(knots[k], cells[k + 1])
            cells[k] = polynomial.polyint(fine.cells[k], k=values[k], lbnd=knots[k])
        return Piecewise(knots, tuple(map(_trimmed, cells)), values)


def close(points: Any, x: float) -> Any:
    """Which points are ``x``, but for rounding."""
    return np.abs(points - x) <= SNAP * (1 + abs(x))


def merged(*groups: Any) -> Floats:
    """The distinct finite knots in order; of two that are `close`, the one listed first."""
    kept = np.empty(0)
    for x in np.concatenate([kept, *groups]):
        if np.isfinite(x) and not close(kept, x).any():
            kept = np.append(kept, x)
    return np.sort(kept)


def probes(knots: Floats) -> Floats:
    """A point inside each cell."""
    if not len(knots):
        return np.zeros(1)
    first, last = knots[0] - 1 - abs(knots[0]), knots[-1] + 1 + abs(knots[-1])
    return np.concatenate([[first], (knots[:-1] + knots[1:]) / 2, [last]])


def roots(coefficients: Floats, lower: float, upper: float) -> Floats:
    """The real roots in an interval. A double root, which rounding splits, is listed once."""
    found = polynomial.polyroots(_trimmed(coefficients))
    near = np.abs(found[:, None] - found) <= 2e-7 * (1 + np.abs(found))
    found = near @ found / near.sum(axis=1)
    real = found.real[np.abs(found.imag) <= 1e-12 * (1 + np.abs(found))]
    slack = SNAP * (1 + np.abs(real))
    return real[(lower - slack <= real) & (real <= upper + slack)]


def added(first: Floats, second: Floats) -> Floats:
    """The sum of two polynomials, with zeros where their coefficients cancel."""
    both = np.zeros((2, max(len(first), len(second))))
    both[0, : len(first)], both[1, : len(second)] = first, second
    total = both.sum(axis=0)
    return np.where(np.abs(total) <= _CANCELLED * np.abs(both).sum(axis=0), 0.0, total)


def _trimmed(coefficients: Floats) -> Floats:
    return coefficients[: np.flatnonzero(coefficients).max(initial=0) + 1]
