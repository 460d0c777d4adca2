"""Piecewise polynomials on the real line, many at once, in the size of their knots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from dro_toolkit.arrays import Floats, Ints

NOISE = 2e-15
"""A sum this small beside its terms is rounding error."""
SNAP = 1e-9
"""In standard units, knots closer than this are one knot, which was rounded in two ways."""
_SPLIT_ROOT = 2e-7
"""Roots this close, relatively, are one double root that rounding has split."""
_REAL_ROOT = 1e-12
"""A root with an imaginary part this small, relatively, is real."""


class Precision(NamedTuple):
    """Knots within ``knots * (1 + |x|)`` are one; a sum within ``sums`` of its terms is zero."""

    knots: float
    sums: float


RAW = Precision(0.0, NOISE)
"""For a variable in the user's units, where no distance is known to be small."""
STANDARD = Precision(SNAP, 1e-13)
"""For a variable in standard units, which carries the rounding of that change of units."""


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A list of functions, which may jump, as a table of segments sorted by ``owner`` and ``left``.

    A segment is the open interval from ``left`` to the next knot of its function. The first segment
    of each function starts at ``-inf``. Operators pair function ``i`` with function ``i``.
    """

    owner: Ints
    left: Floats
    coefficients: Floats
    """The polynomial of each segment, lowest power first, in at least two columns."""
    sizes: Floats
    """For each coefficient, the total size of the terms it is the sum of: its scale of rounding."""
    values: Floats
    """The value at the knot ``left``."""
    precision: Precision

    @classmethod
    def lines(cls, intercept: ArrayLike, slope: ArrayLike, precision: Precision = RAW) -> Piecewise:
        """The functions ``intercept[i] + slope[i] * x``."""
        table = np.column_stack([intercept, slope]).astype(float)
        size = len(table)
        left = np.full(size, -np.inf)
        return cls(np.arange(size), left, table, np.abs(table), np.zeros(size), precision)

    @classmethod
    def indicator(cls, lower: float, upper: float) -> Piecewise:
        """One on the closed interval and zero elsewhere, in standard units."""
        knots = merged([lower, upper])
        inside = (lower < probes(knots)) & (probes(knots) < upper)
        return cls._single(knots, _widened(1.0 * inside[:, None], 2), np.ones(len(knots)))

    @classmethod
    def _single(cls, knots: Floats, coefficients: Floats, values: Floats) -> Piecewise:
        owner, left = np.zeros(len(coefficients), dtype=np.int64), np.append(-np.inf, knots)
        return cls(owner, left, coefficients, np.abs(coefficients), np.append(0, values), STANDARD)

    @classmethod
    def stack(cls, lists: Sequence[Piecewise]) -> Piecewise:
        """The functions of several lists, one list after the other."""
        width = max(f.coefficients.shape[1] for f in lists)
        firsts = np.cumsum([0, *(f.size for f in lists[:-1])])
        return cls(
            np.concatenate([f.owner + first for f, first in zip(lists, firsts, strict=True)]),
            np.concatenate([f.left for f in lists]),
            np.concatenate([_widened(f.coefficients, width) for f in lists]),
            np.concatenate([_widened(f.sizes, width) for f in lists]),
            np.concatenate([f.values for f in lists]),
            lists[0].precision,
        )

    @property
    def size(self) -> int:
        """The number of functions."""
        return int(self.owner[-1]) + 1 if len(self.owner) else 0

    @property
    def degree(self) -> int:
        return int(np.flatnonzero(self.coefficients.any(axis=0)).max(initial=0))

    @property
    def intercepts(self) -> Floats:
        return self.coefficients[:, 0]

    @property
    def slopes(self) -> Floats:
        return self.coefficients[:, 1]

    @cached_property
    def right(self) -> Floats:
        """Where each segment ends."""
        following = np.append(self.left[1:], -np.inf)
        return np.where(np.isinf(following), np.inf, following)

    def take(self, functions: Ints) -> Piecewise:
        """The given functions, which may repeat."""
        first = np.searchsorted(self.owner, functions)
        counts = np.searchsorted(self.owner, functions, side="right") - first
        owner = np.repeat(np.arange(len(functions)), counts)
        segments = np.arange(len(owner)) + (first + counts - np.cumsum(counts))[owner]
        return self._segments(segments, owner)

    def with_knots(self, owner: Ints, knots: Floats) -> Piecewise:
        """The same functions, with a knot of function ``owner[i]`` at each finite ``knots[i]``."""
        owner, knots = owner[np.isfinite(knots)], knots[np.isfinite(knots)]
        new = knots > self._reach(self.left[self._locate(owner, knots)])
        if not new.any():
            return self
        keys = np.sort(_keys(owner[new], knots[new]))
        apart = (keys.real[1:] > keys.real[:-1]) | (keys.imag[1:] > self._reach(keys.imag[:-1]))
        keys = np.sort(np.concatenate([self._sort_keys, keys[:1], keys[1:][apart]]))
        return self._on(keys.real.astype(np.int64), keys.imag)

    def __add__(self, other: Piecewise | Floats | float) -> Piecewise:
        if isinstance(other, Piecewise):
            first, second = self._aligned(other)
            terms, sizes, values = second.coefficients, second.sizes, second.values
        else:
            first, values = self, (np.zeros(self.size) + other)[self.owner]
            terms = _widened(values[:, None], self.coefficients.shape[1])
            sizes = np.abs(terms)
        sizes, noise = first.sizes + sizes, self.precision.sums
        coefficients = _cleaned(first.coefficients + terms, noise * sizes)
        values = _cleaned(first.values + values, noise * (np.abs(first.values) + np.abs(values)))
        return Piecewise(first.owner, first.left, coefficients, sizes, values, self.precision)

    def __sub__(self, other: Piecewise | Floats | float) -> Piecewise:
        return self + other * -1.0

    def __mul__(self, other: Piecewise | Floats | float) -> Piecewise:
        if isinstance(other, Piecewise):
            first, second = self._aligned(other)
            width = max(first.degree + second.degree + 1, 2)
            coefficients = _products(first.coefficients, second.coefficients)[:, :width]
            sizes, factors = _products(first.sizes, second.sizes)[:, :width], second.values
        else:
            first, factors = self, (np.zeros(self.size) + other)[self.owner]
            coefficients = self.coefficients * factors[:, None]
            sizes = self.sizes * np.abs(factors[:, None])
        return replace(first, coefficients=coefficients, sizes=sizes, values=first.values * factors)

    def maximum(self, other: Piecewise) -> Piecewise:
        """The larger of two continuous functions."""
        gap = (self - other)._signs
        first, second = self._on(gap.owner, gap.left)._aligned(other)
        larger = gap.intercepts[:, None] >= 0
        return replace(
            first,
            coefficients=np.where(larger, first.coefficients, second.coefficients),
            sizes=np.where(larger, first.sizes, second.sizes),
            values=np.maximum(first.values, second.values),
        )._simplified()

    def positive_part(self) -> Piecewise:
        """``max(f, 0)`` of continuous functions."""
        signs = self._signs
        return (self._on(signs.owner, signs.left) * signs._where(np.greater))._simplified()

    def nonnegative(self, strict: bool = False) -> Piecewise:
        """The indicators of ``f >= 0``, or of ``f > 0``, for continuous functions."""
        return self._signs._where(np.greater if strict else np.greater_equal)._simplified()

    def reduced(
        self, operation: Callable[[Piecewise, Piecewise], Piecewise], counts: Ints
    ) -> Piecewise:
        """The sum or the maximum of each run of ``counts[i] >= 1`` functions, pair by pair."""
        current = self
        while current.size > len(counts):
            lengths = np.repeat(counts, counts)
            place = np.arange(len(lengths)) - np.repeat(np.cumsum(counts) - counts, counts)
            leads = np.flatnonzero(place % 2 == 0)
            alone = (place + 1 == lengths)[leads]
            pairs = operation(current.take(leads[~alone]), current.take(leads[~alone] + 1))
            if alone.any():
                order = np.argsort(np.append(leads[~alone], leads[alone]))
                pairs = Piecewise.stack([pairs, current.take(leads[alone])]).take(order)
            current, counts = pairs, (counts + 1) // 2
        return current

    # The methods from here to `integral` are for a list of one function.

    @property
    def knots(self) -> Floats:
        return self.left[1:]

    @cached_property
    def polynomials(self) -> list[Floats]:
        """The coefficients of each segment, without zeros for the highest powers."""
        return [_trimmed(row) for row in self.coefficients]

    def around(self, x: float) -> Floats:
        """The polynomial of the segment that holds ``x``."""
        return self.polynomials[np.searchsorted(self.knots, x)]

    def sampled(self, points: Floats) -> Floats:
        """The values at these points."""
        return self._on(np.zeros(len(points), dtype=np.int64), points).values

    def at(self, x: float) -> float:
        """The value at ``x``."""
        return float(self.sampled(np.array([x], dtype=float))[0])

    def mirrored(self) -> Piecewise:
        """``x -> f(-x)``, in standard units."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[1])
        return self._single(-self.knots[::-1], self.coefficients[::-1] * signs, self.values[:0:-1])

    def integral(self) -> Piecewise:
        """``x -> the integral from 0 to x``, in standard units."""
        fine = Piecewise.lines(0, 0, STANDARD).with_knots(np.zeros(1, np.int64), np.zeros(1)) + self
        knots, table = fine.knots, polynomial.polyint(fine.coefficients, axis=1)
        zero, values = int(np.argmin(np.abs(knots))), np.zeros(len(knots))
        # Going outwards from 0, each segment starts at the value at which the last one ended.
        for k in (*range(zero + 1, len(knots)), *range(zero - 1, -1, -1)):
            inner, outer = (k, k + 1) if k > zero else (k + 1, k)
            values[k] = polynomial.polyval(knots[k], table[inner])
            table[outer, 0] = values[k] - polynomial.polyval(knots[k], table[outer])
        return self._single(knots, table, values)

    @cached_property
    def _sort_keys(self) -> Any:
        return _keys(self.owner, self.left)

    def _reach(self, points: Floats) -> Floats:
        """The last number that counts as the same point."""
        snap = self.precision.knots
        return points + snap * (1 + np.abs(_finite(points))) if snap else points

    def _locate(self, owner: Ints, points: Floats) -> Ints:
        """The segment that holds each point, or starts at it."""
        return np.searchsorted(self._sort_keys, _keys(owner, self._reach(points)), "right") - 1

    def _segments(self, at: Any, owner: Ints) -> Piecewise:
        columns = self.left, self.coefficients, self.sizes, self.values
        left, coefficients, sizes, values = (column[at] for column in columns)
        return Piecewise(owner, left, coefficients, sizes, values, self.precision)

    def _on(self, owner: Ints, left: Floats) -> Piecewise:
        """The same functions on segments that start at these points, which include their knots."""
        if left is self.left:
            return self
        at = self._locate(owner, left)
        coefficients, on_knot = self.coefficients[at], left <= self._reach(self.left[at])
        values = np.where(on_knot, self.values[at], _evaluated(coefficients, _finite(left)))
        return Piecewise(owner, left, coefficients, self.sizes[at], values, self.precision)

    def _aligned(self, other: Piecewise) -> tuple[Piecewise, Piecewise]:
        """Both on the same segments, with as many coefficients."""
        first = self if other.left is self.left else self.with_knots(other.owner, other.left)
        second = other._on(first.owner, first.left)
        width = max(first.coefficients.shape[1], second.coefficients.shape[1])
        return first._with_width(width), second._with_width(width)

    def _with_width(self, width: int) -> Piecewise:
        if width == self.coefficients.shape[1]:
            return self
        coefficients, sizes = _widened(self.coefficients, width), _widened(self.sizes, width)
        return replace(self, coefficients=coefficients, sizes=sizes)

    @cached_property
    def _signs(self) -> Piecewise:
        """The sign of continuous functions. At a knot it is 0 if either side ends at zero."""
        curved, (start, end) = self.coefficients[:, 2:].any(axis=1), self._signs_of_lines()
        crosses = ~curved & (start * end < 0)
        owner, zeros = [self.owner[crosses]], [-self.intercepts[crosses] / self.slopes[crosses]]
        for k in np.flatnonzero(curved):
            zeros.append(roots(self.coefficients[k], self.left[k], self.right[k]))
            owner.append(np.full(len(zeros[-1]), self.owner[k]))
        all_zeros = np.concatenate(owner), np.concatenate(zeros)
        fine = self.with_knots(*all_zeros)
        if fine is not self:
            curved, (start, end) = fine.coefficients[:, 2:].any(axis=1), fine._signs_of_lines()
        inside, at_knot = np.sign(start + end), np.where(curved, np.sign(fine.values), start)
        for k in np.flatnonzero(curved | (start * end < 0)):
            ends = np.array([fine.left[k], fine.right[k]])
            probe = probes(ends[np.isfinite(ends)])[int(np.isfinite(ends[0]))]
            inside[k] = np.sign(polynomial.polyval(probe, fine.coefficients[k]))
        at_knot[1:][(~curved & (end == 0))[:-1]] = 0
        at_knot[fine._locate(*all_zeros)] = 0
        return fine._steps(inside, at_knot)

    def _signs_of_lines(self) -> Floats:
        """The sign of ``intercept + slope * x`` at each end of a segment, 0 within rounding."""
        ends, (snap, sums) = np.array([self.left, self.right]), self.precision
        values = self.intercepts + self.slopes * np.where(self.slopes == 0, 0, ends)
        blur = np.abs(self.slopes) * (snap + (snap + sums) * np.abs(_finite(ends)))
        return np.sign(_cleaned(values, sums * self.sizes[:, 0] + blur))

    def _where(self, test: np.ufunc) -> Piecewise:
        """For step functions, the indicators of ``test(f, 0)``."""
        return self._steps(1.0 * test(self.intercepts, 0), 1.0 * test(self.values, 0))

    def _steps(self, inside: Floats, at_knots: Floats) -> Piecewise:
        table = _widened(inside[:, None], 2)
        return Piecewise(self.owner, self.left, table, np.abs(table), at_knots, self.precision)

    def _simplified(self) -> Piecewise:
        """The same functions without the knots at which nothing changes."""
        knots = _finite(self.left)
        jumps = np.abs(_evaluated(self.coefficients, knots) - self.values)
        kept = np.isinf(self.left)
        kept |= jumps > self.precision.sums * _evaluated(self.sizes, np.abs(knots))
        kept[1:] |= (self.coefficients[1:] != self.coefficients[:-1]).any(axis=1)
        return self if kept.all() else self._segments(kept, self.owner[kept])


def close(points: Any, x: float) -> Any:
    """Which points, in standard units, are ``x`` but for rounding."""
    return np.abs(points - x) <= SNAP * (1 + abs(x))


def merged(*groups: Any) -> Floats:
    """The distinct finite knots in order; of two that are `close`, the one listed first."""
    kept = np.empty(0)
    for x in np.concatenate([kept, *groups]):
        if np.isfinite(x) and not close(kept, x).any():
            kept = np.append(kept, x)
    return np.sort(kept)


def probes(knots: Floats) -> Floats:
    """A point inside each of the intervals into which sorted knots cut the line."""
    if not len(knots):
        return np.zeros(1)
    first, last = knots[0] - 1 - abs(knots[0]), knots[-1] + 1 + abs(knots[-1])
    return np.concatenate([[first], (knots[:-1] + knots[1:]) / 2, [last]])


def roots(coefficients: Floats, lower: float, upper: float) -> Floats:
    """The real roots in an interval. The halves of a split double root are put together again."""
    zeros = polynomial.polyroots(_trimmed(coefficients))
    near = np.abs(zeros[:, None] - zeros) <= _SPLIT_ROOT * (1 + np.abs(zeros))
    zeros = near @ zeros / near.sum(axis=1)
    real = zeros.real[np.abs(zeros.imag) <= _REAL_ROOT * (1 + np.abs(zeros))]
    slack = SNAP * (1 + np.abs(real))
    return real[(lower - slack <= real) & (real <= upper + slack)]


def added(first: Floats, second: Floats) -> Floats:
    """The sum of two polynomials in standard units, with zeros where their coefficients cancel."""
    both = np.zeros((2, max(len(first), len(second))))
    both[0, : len(first)], both[1, : len(second)] = first, second
    return _cleaned(both.sum(axis=0), STANDARD.sums * np.abs(both).sum(axis=0))


def _keys(owner: Ints, points: Floats) -> Any:
    """Complex numbers sort by their real part first, so these sort by owner and then by point."""
    keys = owner.astype(complex)
    keys.imag = points
    return keys


def _finite(points: Floats) -> Floats:
    return np.where(np.isinf(points), 0.0, points)


def _cleaned(sums: Floats, noise: Floats) -> Floats:
    return np.where(np.abs(sums) <= noise, 0.0, sums)


def _trimmed(coefficients: Floats) -> Floats:
    return coefficients[: np.flatnonzero(coefficients).max(initial=0) + 1]


def _widened(table: Floats, width: int) -> Floats:
    wider = np.zeros((len(table), width))
    wider[:, : table.shape[1]] = table
    return wider


def _evaluated(table: Floats, points: Floats) -> Floats:
    """Polynomial ``table[i]`` at ``points[i]``."""
    values = table[:, -1]
    for column in table.T[-2::-1]:
        values = values * points + column
    return values


def _products(first: Floats, second: Floats) -> Floats:
    """Polynomial ``first[i]`` times polynomial ``second[i]``."""
    width = second.shape[1]
    table = np.zeros((len(first), first.shape[1] + width - 1))
    for power, column in enumerate(first.T):
        table[:, power : power + width] += column[:, None] * second
    return table
