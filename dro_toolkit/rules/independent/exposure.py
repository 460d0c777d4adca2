"""What the bounds for a linear function of independent mean-MAD coordinates share."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import cvar_above_mean
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_independent
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.tolerances import TINY
from dro_toolkit.units.rows import largest_by_row

_SAME_LENGTH = 1e-12
"""Two distances within a range that differ by this share are equal."""
_LEAST_CVAR = 1e-12
"""Keeps the CVaR of a term above zero, since the bounds divide by it."""


class Exposure:
    """Affine rows as ``mean + scale * sum of m_j y_j``, with sizes ``m_j >= 0``.

    ``y_j`` is a coordinate less its mean, turned so that large values hurt, under its three-point
    law and in units of its largest value. A coefficient of unknown sign on a skewed range gives two
    terms, one of which is zero. All bounds rise with the sizes, so upper bounds on them will do.

    A coordinate that is unbounded on the side that hurts has no moment-generating function. It
    counts with its CVaR instead, as part of a ``drift`` that is linear in the sizes.
    """

    def __init__(self, task: Task) -> None:
        mean_mad, (row, cols, coefficients) = task.set, task.form.linear.entries
        points, weights, rays = mean_mad.three_point
        below, above = mean_mad.mean - mean_mad.lower, mean_mad.upper - mean_mad.mean
        nonneg, nonpos = coefficients.signs
        symmetric = _has_symmetric_range(mean_mad)[cols] & ~nonneg & ~nonpos
        entry, turned = np.nonzero(np.column_stack([nonneg | ~nonpos, ~nonneg & ~symmetric]))
        coordinate, sign, eps = cols[entry], 1.0 - 2 * turned, task.eps[row[entry]]
        order = np.where(turned[:, None], [2, 1, 0], [0, 1, 2])
        values = (points - mean_mad.mean[:, None])[coordinate[:, None], order] * sign[:, None]
        weights = weights[coordinate[:, None], order]

        sides = np.array([below[coordinate], above[coordinate]])
        near, far = np.where(turned, sides[::-1], sides)
        cvar = cvar_above_mean(mean_mad.mad[coordinate], near, far, eps)
        unbounded = rays[coordinate, 1 - turned] > 0
        # Mass at the harmless infinite end leaves the rest with a mean above zero.
        self.drift = np.where(unbounded, cvar, rays[coordinate, turned])
        unit = far - self.drift
        kept = np.flatnonzero(~unbounded & (unit > _SAME_LENGTH * self.drift))

        self.size, self.eps, self.dimension = task.size, task.eps, task.form.dimension
        self._coefficients, self._symmetric = coefficients.take(entry) * sign, symmetric[entry]
        self._owner, self._kept = row[entry], kept
        self.row, self.weights = row[entry[kept]], weights[kept]
        self.values = (values - self.drift[:, None])[kept] / unit[kept, None]
        self.cvar = np.maximum((cvar - self.drift)[kept] / unit[kept], _LEAST_CVAR)
        """The CVaR of each ``y_j``, at most one."""
        moves = _largest_numbers(self._coefficients)[kept] * unit[kept]
        self.scale = largest_by_row(self.row, moves, task.size, otherwise=TINY)
        self._unit = unit[kept] / self.scale[self.row]
        self.source = self._coefficients.take(kept)
        """The coefficients behind the sizes."""

    def sizes(self, source: Floats) -> Floats:
        """The ``m_j`` for a value of ``source``."""
        harmful = np.where(self._symmetric[self._kept], np.abs(source), np.maximum(source, 0))
        return harmful * self._unit

    def with_variables(self) -> tuple[Vector, Counterpart]:
        """Affine upper bounds on the ``m_j``, and the drift of each row with their constraints."""
        bounds, signed = UpperBounds(), self._coefficients.signs[0]
        sizes, open_sign = bounds.affine(self._coefficients * signed), np.flatnonzero(~signed)
        if open_sign.size:
            free = self._coefficients.take(open_sign)
            first, factor = free.representatives()
            distinct, position = np.unique(first, return_inverse=True)
            length = _largest_numbers(free)[distinct]
            direction, above = free.take(distinct) * (1 / length), cp.Variable(len(distinct))
            bounds.constraints += [direction.expr() <= above, -direction.expr() <= above]
            bounds.pins.append((above, direction, np.abs))
            absolute = Vector.of(above).take(position) * (np.abs(factor) * length[position])
            symmetric = self._symmetric[open_sign]
            open_sizes = absolute * np.where(symmetric, 1, 0.5) + free * np.where(symmetric, 0, 0.5)
            sizes += open_sizes.add_up(open_sign, sizes.size)
        drift = (sizes * self.drift).add_up(self._owner, self.size)
        return sizes.take(self._kept) * self._unit, bounds.attach(drift)

    def fixed_drift(self) -> Floats:
        """The drift of each row, for coefficients that are numbers."""
        return np.bincount(self._owner, self._coefficients.constant * self.drift, self.size)


class SumBound(Rule):
    """Base class: a bound on the CVaR of ``sum of m_j y_j``, and so on its quantile. Safe."""

    needs = "an affine expression in one MeanMAD or MeanMADBeta with independent=True"
    exact = False
    note: str = ""

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        """The bound for sizes that are numbers."""
        raise NotImplementedError

    def counterpart(self, terms: Exposure, sizes: Vector) -> Counterpart:
        """The bound for sizes that hold variables."""
        raise NotImplementedError

    def applies(self, task: Task) -> Rows:
        form = task.form
        known = ~form.touching(np.isinf(task.set.mad))
        return form.is_affine & is_independent(task) & known & (form.dimension > 0)

    def build(self, task: Task) -> Counterpart:
        first, factor = _equal_margins(task)
        distinct, position = np.unique(first, return_inverse=True)
        linear_task = task.on(task.form.without_offset)
        margins = self._margins(linear_task.take(distinct))
        mean = task.form.offset + task.form.linear.dot(task.set.mean)
        value = margins.value.take(position) * factor + mean
        return replace(margins, value=value, infinite=None, shortcut=None, note=self.note)

    def _margins(self, task: Task) -> Counterpart:
        """How far above its mean each row is guarded."""
        holds_variables = task.form.linear.decided
        fixed, decided = np.flatnonzero(~holds_variables), np.flatnonzero(holds_variables)
        summands = []
        if fixed.size:
            summands.append((fixed, computed(partial(_fixed_margin, self), task.take(fixed))))
        if decided.size:
            terms = Exposure(task.take(decided))
            sizes, drift = terms.with_variables()
            summands.append((decided, drift))
            if sizes.size:
                summands.append((decided, self.counterpart(terms, sizes) * terms.scale))
        return Counterpart.gather(task.size, summands)


def _equal_margins(task: Task) -> tuple[Ints, Floats]:
    """Row ``i`` has ``factor[i]`` times the margin of row ``first[i]``.

    That holds for positive multiples, and on symmetric ranges for the two bounds on one quantity.
    """
    first, factor = task.form.linear.representatives()
    skewed = task.form.touching(~_has_symmetric_range(task.set))
    same = (task.eps == task.eps[first]) & ((factor > 0) | ~skewed)
    return np.where(same, first, np.arange(task.size)), np.where(same, np.abs(factor), 1.0)


def _has_symmetric_range(mean_mad: MeanMADData) -> Mask:
    below, above = mean_mad.mean - mean_mad.lower, mean_mad.upper - mean_mad.mean
    return np.isclose(below, above, rtol=_SAME_LENGTH, atol=0)


def _fixed_margin(rule: SumBound, task: Task) -> Floats:
    terms = Exposure(task)
    if not terms.row.size:
        return terms.fixed_drift()
    margin = rule.margin(terms, terms.sizes(terms.source.constant))
    return terms.fixed_drift() + terms.scale * margin


def _largest_numbers(vector: Vector) -> Floats:
    """The largest number in each entry, none of which is zero."""
    return np.maximum.reduceat(np.abs(vector.vals), vector.indptr[:-1])
