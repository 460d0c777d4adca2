"""Change the units of a cone programme, by maps that take each cone onto itself.

One factor for a whole cone is not enough: the cone ``t * 1 >= x**2`` of a square holds the constant
1, whatever the size of ``x``. So a cone has *axes*, each with a factor of its own:

=====================================  ====================  ==================================
cone                                   axes                  the other rows
=====================================  ====================  ==================================
``4 u v >= norm(w)**2``                ``u``, ``v``          ``w`` takes their geometric mean
``prod(u**a) >= abs(w)``               each ``u[i]``         ``w`` takes the mean with weights a
a matrix ``S >> 0``                    each ``S[i, i]``      ``S[i, j]`` takes the mean of two
``y exp(x / y) <= z``                  ``y``, ``z``          ``x`` takes y's, and a multiple of y
=====================================  ====================  ==================================

Any other cone has one axis. Given a unit for each variable, each axis is brought to size 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import ConeData, ConeLayout, SolverResult
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.equilibration import is_significant, largest

_ROUNDS, _STEPS = 3, 60
_SETTLED = 1e-2
"""The least squares for the units are solved once no logarithm is pulled further than this."""
_RIDGE = 1e-6
"""Draws a unit that the data leave open towards 1."""
_OUTLIER = 3.0
"""An entry that stays more than this many powers of two from 1 counts less in the next round."""


class Rescaling(NamedTuple):
    """The variables become ``x / units``, and the objective is multiplied by ``cost``."""

    rows: tuple[sp.csr_array, ...]
    """Applied to ``b - A x`` in turn. Their product would lose a small axis beside a large one."""
    units: Floats
    cost: float

    def applied_to(self, data: ConeData) -> ConeData:
        A, b, units = data.A, data.b, self.units
        for step in self.rows:
            A, b = step @ A, step @ b
        A, P = sp.csr_array(A, copy=True), data.P.copy()
        A.data *= units[A.indices]
        P.data *= self.cost * units[P.indices] * np.repeat(units, np.diff(P.indptr))
        c, offset = self.cost * units * data.c, self.cost * data.offset
        return ConeData(P, c, offset, A, b, data.lower / units, data.upper / units)

    def undone(self, result: SolverResult) -> SolverResult:
        """A result for the rescaled programme, in the units of the original one."""
        x, prices = result.x, result.prices
        if prices is not None:
            for step in reversed(self.rows):
                prices = step.T @ prices
            prices = prices / self.cost
        return result._replace(x=None if x is None else self.units * x, prices=prices)


class _Entries(NamedTuple):
    """The nonzeros of a sparse matrix, which small problems cannot afford to build as one."""

    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def joined(cls, *blocks: tuple[Any, Any, Any]) -> _Entries:
        """From rows, columns and values that broadcast against each other."""
        listed = zip(*(np.broadcast_arrays(*map(np.atleast_1d, b)) for b in blocks), strict=True)
        row, column, value = map(np.concatenate, listed)
        kept = np.flatnonzero(value)
        return cls(row[kept].astype(np.int64), column[kept].astype(np.int64), value[kept])

    def times(self, vector: Floats, size: int) -> Floats:
        return np.bincount(self.row, self.value * vector[self.column], size)

    @property
    def transposed(self) -> _Entries:
        return _Entries(self.column, self.row, self.value)


class Rescaler:
    """Makes rescalings of one programme. Integer variables keep their units.

    ``cone`` numbers the cone of each row, where each linear row is a cone.
    """

    def __init__(self, data: ConeData, layout: ConeLayout, integer: Mask) -> None:
        self.data, self.integer = data, integer
        A, b = sp.csr_array(data.A), np.where(np.isfinite(data.b), data.b, 0.0)
        sizes = np.array(layout.second_order, dtype=np.int64)
        heads = layout.zero + layout.nonneg + np.cumsum(sizes) - sizes
        rotated = _is_rotated(A, b, heads, sizes)
        self.cone, self._shares = _axes(layout, rotated)
        self.has_axes = len(np.unique(self._shares.column)) > self.cone.max(initial=-1) + 1
        """Whether some cone has more than one axis."""
        self._rotations: list[sp.csr_array] = []
        if rotated.any():
            self._rotations = [_sums_and_differences(heads[rotated], len(b), f) for f in (0.5, 1)]
            A, b = self._rotations[0] @ A, self._rotations[0] @ b
        rows = np.arange(len(b))
        self._entries = _Entries.joined(
            (np.repeat(rows, np.diff(A.indptr)), A.indices, np.abs(A.data)),
            (rows, len(data.c), np.abs(b)),
        )
        significant = is_significant(*self._entries)
        self._entries = _Entries(*(array[significant] for array in self._entries))
        end = len(b) - sum(len(exponents) + 1 for exponents in layout.power)
        self._exponents = np.arange(end - 3 * layout.exponential, end, 3)

    def identity(self) -> Rescaling:
        """The programme as it is written."""
        return Rescaling((), np.ones(len(self.data.c)), 1.0)

    def balanced_units(self) -> Floats:
        """The units that make the logarithms of all entries small (Curtis and Reid 1972).

        They follow any change of the user's units. ``b`` counts as one more column. The objective
        counts as rows, with its squares as the cone ``t * 1 >= x @ diag(P) @ x``, and so do bounds.
        """
        data, size = self.data, len(self.data.c)
        cost, one, root = len(self.cone) + np.arange(3)
        ends = np.abs(np.concatenate([data.lower, data.upper]))
        bounded = np.flatnonzero(np.isfinite(ends) & (ends > 0))
        bounds, columns = root + 1 + np.arange(len(bounded)), np.arange(size)
        row, column, value = _Entries.joined(
            self._entries,
            (cost, columns, np.abs(data.c)),
            (one, size, 1.0),
            (root, columns, np.sqrt(np.abs(data.P.diagonal()))),
            (bounds, bounded % size, 1.0),
            (bounds, size, ends[bounded]),
        )
        shares = _Entries.joined(
            self._shares,
            ([cost, one, root, root], [cost, one, cost, one], [1, 1, 0.5, 0.5]),
            (bounds, bounds, 1.0),
        )
        place = np.where(np.append(self.integer, True), size, np.arange(size + 1))
        logs = _column_logs(shares, _Entries(row, place[column], np.log2(value)), size + 1)
        return np.exp2(np.round(logs[place[:-1]] - logs[-1]))

    def with_units(self, units: Floats) -> Rescaling:
        """The rescaling in which each cone's largest entry, and the largest cost, is near 1."""
        units = np.where(self.integer, 1.0, np.exp2(_exponent(units)))
        entries, shares, count = self._entries, self._shares, len(self.cone)
        sizes = largest(
            entries.row, entries.value * np.append(units, 1.0)[entries.column], count, 0
        )
        alone = (shares.value == 1) & ~np.isin(shares.row, self._exponents)
        axes = largest(shares.column[alone], sizes[shares.row[alone]], count, 0)
        axes = np.where(axes > 0, axes, largest(self.cone, sizes, count)[self.cone])
        factors = np.exp2(shares.times(-_exponent(axes), count))
        factors /= np.exp2(_exponent(largest(self.cone, factors * sizes, count)))[self.cone]

        places, x = np.arange(count + 1), self._exponents
        rows = sp.csr_array((factors, places[:-1], places), (count, count))
        if len(x):
            shear = factors[x] * np.log(factors[x + 2] / factors[x + 1])
            rows = rows + sp.csr_array((shear, (x, x + 1)), (count, count))
        costs = np.append(np.abs(self.data.c) * units, self.data.P.diagonal() * units**2)
        cost = float(np.exp2(-_exponent(costs.max(keepdims=True)))[0])
        return Rescaling((*self._rotations[:1], rows, *self._rotations[1:]), units, cost)


def _is_rotated(A: sp.csr_array, b: Floats, heads: Ints, sizes: Ints) -> Mask:
    """The second-order cones whose first two rows are a sum and a difference."""
    if not len(heads):
        return np.zeros(0, dtype=bool)
    seconds = heads + (sizes > 1)
    first, second = A[heads], A[seconds]

    def count(rows: sp.csr_array, constants: Floats) -> Ints:
        return np.diff(rows.indptr) + (constants != 0)

    plus = count(first + second, b[heads] + b[seconds])
    minus = count(first - second, b[heads] - b[seconds])
    sparser = plus + minus < count(first, b[heads]) + count(second, b[seconds])
    return sparser & (sizes > 2) & (plus > 0) & (minus > 0)


def _sums_and_differences(heads: Ints, size: int, factor: float) -> sp.csr_array:
    """Puts ``factor`` times their sum and their difference for each head and the row after it."""
    diagonal, beside = np.ones(size), np.full(2 * len(heads), factor)
    diagonal[heads], diagonal[heads + 1] = factor, -factor
    places = np.append(heads, heads + 1), np.append(heads + 1, heads)
    return sp.csr_array(sp.diags_array(diagonal) + sp.csr_array((beside, places), (size, size)))


def _axes(layout: ConeLayout, rotated: Mask) -> tuple[Ints, _Entries]:
    """The cone of each row, and the share of each axis in the logarithm of each row's factor.

    An axis has the number of a row that lies on it.
    """
    linear = layout.zero + layout.nonneg
    curved = np.array(
        [
            *layout.second_order,
            *(len(i) for i, _ in layout.semidefinite),
            *[3] * layout.exponential,
            *(len(exponents) + 1 for exponents in layout.power),
        ],
        dtype=np.int64,
    )
    sizes = np.append(np.ones(linear, dtype=np.int64), curved)
    heads, cone = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    row = np.arange(len(cone))
    # Each row takes half of each of two axes, which may be the same.
    first, second = heads[cone], heads[cone]
    turned = np.isin(cone, linear + np.flatnonzero(rotated))
    first[turned & (row == second + 1)] += 1
    second[turned & (row > second)] += 1
    k = linear + len(layout.second_order)
    for head, (i, j) in zip(heads[k:], layout.semidefinite, strict=False):
        diagonal = head + np.flatnonzero(i == j)
        first[head : head + len(i)], second[head : head + len(i)] = diagonal[i], diagonal[j]
    k += len(layout.semidefinite)
    last = heads[k : k + layout.exponential] + 2
    first[last] = second[last] = last
    k += layout.exponential
    whole, halved = (cone < k) & (first == second), (cone < k) & (first != second)
    shares: list[tuple[Any, Any, Any]] = [(row[whole], first[whole], 1.0)]
    shares += [(row[halved], axis[halved], 0.5) for axis in (first, second)]
    for head, exponents in zip(heads[k:], layout.power, strict=True):
        bases = head + np.arange(len(exponents))
        shares += [(bases, bases, 1.0), (bases[-1] + 1, bases, np.asarray(exponents, dtype=float))]
    return cone, _Entries.joined(*shares)


def _column_logs(shares: _Entries, logs: _Entries, width: int) -> Floats:
    """The ``g`` that makes each ``logs[i, j] + (shares @ t)[i] + g[j]`` small, with the best ``t``.

    Least squares are reweighted, so that a loose bound or a rounding error has little say.
    """
    height = int(shares.row.max()) + 1
    order = np.argsort(logs.row, kind="stable")
    row, column, value = (array[order] for array in logs)
    starts = np.searchsorted(row, np.arange(height + 1))
    weights = sp.csr_array((np.ones(len(row)), column, starts), (height, width))
    t, g = np.zeros(height), np.zeros(width)
    misses = value
    for _ in range(_ROUNDS):
        steps = _least_squares(shares, weights, row, misses)
        t, g = t + steps[:height], g + steps[height:]
        misses = value + shares.times(t, height)[row] + g[column]
        if np.abs(misses).max() <= _OUTLIER:
            break
        weights.data = (_OUTLIER / np.maximum(np.abs(misses), _OUTLIER)) ** 2
    return g


def _least_squares(shares: _Entries, weights: sp.csr_array, row: Ints, misses: Floats) -> Floats:
    """``t`` and ``g`` of `_column_logs` for fixed weights, by conjugate gradients."""
    (height, width), across, back = weights.shape, weights.T, shares.transposed
    by_row, by_column = weights @ np.ones(width), across @ np.ones(height)

    def normal(vector: Floats) -> Floats:
        rows, g = shares.times(vector[:height], height), vector[height:]
        of_axes = back.times(by_row * rows + weights @ g, height)
        return np.concatenate([of_axes, across @ rows + by_column * g]) + _RIDGE * vector

    pulls = -weights.data * misses
    of_axes = back.times(np.bincount(row, pulls, height), height)
    residual = np.concatenate([of_axes, np.bincount(weights.indices, pulls, width)])
    diagonal = np.concatenate([back.times(by_row, height), by_column]) + _RIDGE
    solution, direction, earlier = np.zeros(len(residual)), np.zeros(len(residual)), 1.0
    for _ in range(_STEPS):
        moves = residual / diagonal
        if np.abs(moves).max() <= _SETTLED:
            break
        size = residual @ moves
        direction, earlier = moves + size / earlier * direction, size
        image = normal(direction)
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
    return solution


def _exponent(sizes: Floats) -> Floats:
    """The nearest power of two; 0 for a size of 0."""
    return np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
