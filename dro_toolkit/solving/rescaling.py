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

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from dro_toolkit._cvxpy import ConeData, ConeLayout, SolverResult
from dro_toolkit.arrays import Floats, Ints, Mask

_ROUNDS, _STEPS = 3, 100
_SETTLED = 1e-4
"""The relative residual at which the least squares for the units are solved well enough."""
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
        columns, A, b = sp.diags_array(self.units), data.A, data.b
        for step in self.rows:
            A, b = step @ A, step @ b
        return ConeData(
            self.cost * (columns @ data.P @ columns),
            self.cost * self.units * data.c,
            self.cost * data.offset,
            A @ columns,
            b,
            data.lower / self.units,
            data.upper / self.units,
        )

    def undone(self, result: SolverResult) -> SolverResult:
        """A result for the rescaled programme, in the units of the original one."""
        x, prices = result.x, result.prices
        if prices is not None:
            for step in reversed(self.rows):
                prices = step.T @ prices
            prices = prices / self.cost
        return result._replace(x=None if x is None else self.units * x, prices=prices)


class Rescaler:
    """Makes rescalings of one programme. Integer variables keep their units.

    ``cone`` numbers the cone of each row, where each linear row is a cone.
    """

    def __init__(self, data: ConeData, layout: ConeLayout, integer: Mask) -> None:
        self.data, self.integer = data, integer
        finite = np.where(np.isfinite(data.b), data.b, 0.0)
        entries = sp.hstack([data.A, sp.csr_array(finite[:, None])], format="csr")
        sizes = np.array(layout.second_order, dtype=np.int64)
        heads = layout.zero + layout.nonneg + np.cumsum(sizes) - sizes
        rotated = _is_rotated(entries, heads, sizes)
        self.cone, self._shares = _axes(layout, rotated)
        self._rotate = _sums_and_differences(heads[rotated], len(finite), 0.5)
        self._rotate_back = _sums_and_differences(heads[rotated], len(finite), 1.0)
        self._entries = abs(self._rotate @ entries)
        self._entries.eliminate_zeros()
        end = len(finite) - sum(len(exponents) + 1 for exponents in layout.power)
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
        ends = np.abs(np.concatenate([data.lower, data.upper]))
        bounded = np.flatnonzero(np.isfinite(ends) & (ends > 0))
        bounds = [sp.eye_array(size, format="csr")[bounded % size], ends[bounded, None]]
        objective = np.zeros((3, size + 1))
        objective[0, :-1], objective[1, -1] = np.abs(data.c), 1
        objective[2, :-1] = np.sqrt(np.abs(data.P.diagonal()))
        entries = sp.vstack(
            [self._entries, sp.csr_array(objective), sp.hstack(list(map(sp.coo_array, bounds)))]
        ).tocoo()
        of_objective = sp.csr_array([[1, 0], [0, 1], [0.5, 0.5]])
        shares = sp.block_diag([self._shares, of_objective, sp.eye_array(len(bounded))], "csr")
        column = np.where(np.append(self.integer, True), size, np.arange(size + 1))
        logs = _column_logs(shares, entries.row, column[entries.col], np.log2(entries.data), size)
        return np.exp2(np.round(logs[column[:-1]] - logs[-1]))

    def with_units(self, units: Floats) -> Rescaling:
        """The rescaling in which each cone's largest entry, and the largest cost, is near 1."""
        units = np.where(self.integer, 1.0, np.exp2(np.round(np.log2(units))))
        entries, shares = self._entries.tocoo(), self._shares.tocoo()
        terms = entries.data * np.append(units, 1.0)[entries.col]
        sizes = _largest(entries.row, terms, len(self.cone))
        alone = (shares.data == 1) & ~np.isin(shares.row, self._exponents)
        axes = _largest(shares.col[alone], sizes[shares.row[alone]], shares.shape[1])
        cones = _largest(self.cone, sizes, len(self.cone))
        axes = np.where(
            axes > 0, axes, _largest(shares.col, cones[self.cone[shares.row]], len(axes))
        )
        factors = np.exp2(self._shares @ -_exponent(axes))
        factors /= np.exp2(_exponent(_largest(self.cone, factors * sizes, len(sizes))))[self.cone]

        x = self._exponents
        shear = factors[x] * np.log(factors[x + 2] / factors[x + 1])
        rows = sp.diags_array(factors) + sp.csr_array((shear, (x, x + 1)), (len(sizes),) * 2)
        costs = np.append(np.abs(self.data.c) * units, self.data.P.diagonal() * units**2)
        cost = float(np.exp2(-_exponent(costs.max(keepdims=True)))[0])
        return Rescaling((self._rotate, sp.csr_array(rows), self._rotate_back), units, cost)


def _is_rotated(entries: sp.csr_array, heads: Ints, sizes: Ints) -> Mask:
    """The second-order cones whose first two rows are a sum and a difference."""
    first, second = entries[heads], entries[heads + (sizes > 1)]

    def count(rows: sp.csr_array) -> Ints:
        return np.asarray((rows != 0).sum(axis=1))

    plus, minus = count(first + second), count(first - second)
    return (sizes > 2) & (plus + minus < count(first) + count(second)) & (plus > 0) & (minus > 0)


def _sums_and_differences(heads: Ints, size: int, factor: float) -> sp.csr_array:
    """Puts ``factor`` times their sum and their difference for each head and the row after it."""
    diagonal, beside = np.ones(size), np.full(2 * len(heads), factor)
    diagonal[heads], diagonal[heads + 1] = factor, -factor
    places = np.append(heads, heads + 1), np.append(heads + 1, heads)
    return sp.csr_array(sp.diags_array(diagonal) + sp.csr_array((beside, places), (size, size)))


def _axes(layout: ConeLayout, rotated: Mask) -> tuple[Ints, sp.csr_array]:
    """The cone of each row, and the share of each axis in the logarithm of each row's factor.

    An axis has the number of a row that lies on it.
    """
    linear = layout.zero + layout.nonneg
    sizes = np.array(
        [
            *[1] * linear,
            *layout.second_order,
            *(len(i) for i, _ in layout.semidefinite),
            *[3] * layout.exponential,
            *(len(exponents) + 1 for exponents in layout.power),
        ],
        dtype=np.int64,
    )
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
    plain = row[cone < k]
    rows, axes, shares = (
        [plain, plain],
        [first[plain], second[plain]],
        [np.full(2 * len(plain), 0.5)],
    )
    for head, exponents in zip(heads[k:], layout.power, strict=True):
        bases = head + np.arange(len(exponents))
        rows += [bases, np.full(len(bases), bases[-1] + 1)]
        axes += [bases, bases]
        shares += [np.ones(len(bases)), np.asarray(exponents, dtype=float)]
    places = np.concatenate(rows), np.concatenate(axes)
    return cone, sp.csr_array((np.concatenate(shares), places), (len(row), len(row)))


def _column_logs(shares: sp.csr_array, row: Ints, column: Ints, logs: Floats, last: int) -> Floats:
    """The ``g`` that makes ``logs + (shares @ t)[row] + g[column]`` small, with the best ``t``.

    Least squares are reweighted, so that a loose bound or a rounding error has little say.
    """
    count, axes = len(logs), shares.shape[1]
    picks = sp.csr_array((np.ones(count), (np.arange(count), column)), (count, last + 1))
    design = sp.hstack([shares[row], picks], format="csr")
    weights, solution = np.ones(count), np.zeros(design.shape[1])
    for _ in range(_ROUNDS):
        weighted = design.T.multiply(weights).tocsr()
        normal = weighted @ design + _RIDGE * sp.eye_array(len(solution))
        jacobi = sp.diags_array(1 / normal.diagonal())
        solution, _ = cg(
            normal, -weighted @ logs, solution, rtol=_SETTLED, maxiter=_STEPS, M=jacobi
        )
        misses = np.abs(logs + design @ solution)
        if misses.max() <= _OUTLIER:
            break
        weights = (_OUTLIER / np.maximum(misses, _OUTLIER)) ** 2
    return solution[axes:]


def _largest(owner: Ints, values: Floats, size: int) -> Floats:
    """The largest of the nonnegative values of each owner."""
    result = np.zeros(size)
    np.maximum.at(result, owner, values)
    return result


def _exponent(sizes: Floats) -> Floats:
    """The nearest power of two; 0 for a size of 0."""
    return np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
