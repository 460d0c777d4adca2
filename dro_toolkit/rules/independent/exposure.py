"""What the bounds for a linear function of independent mean-MAD coordinates share."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_independent
from dro_toolkit.set_data.mean_mad import MeanMADData


class Exposure:
    """Affine rows as ``mean + scale * sum of m_j y_j``, with sizes ``m_j >= 0``.

    ``y_j`` is a coordinate less its mean, turned so that large values hurt, under its three-point
    law and in units of its largest value. A coefficient of unknown sign on a skewed range gives two
    terms, one of which is zero. All bounds rise with the sizes, so upper bounds on them will do.

    A coordinate that is unbounded on the side that hurts has no moment-generating function. It
    counts with its CVaR instead, as part of a ``drift`` that is linear in the sizes.
    """

    def __init__(self, task: Task) -> None:
        own, (row, cols, coefficients) = task.set, task.form.linear.entries
        points, weights, rays = own.three_point
        below, above = own.mean - own.lower, own.upper - own.mean
        nonneg, nonpos = coefficients.signs
        even = _symmetric(own)[cols] & ~nonneg & ~nonpos
        entry, turned = np.nonzero(np.column_stack([nonneg | ~nonpos, ~nonneg & ~even]))
        at, sign, eps = cols[entry], 1.0 - 2 * turned, task.eps[row[entry]]
        order = np.where(turned[:, None], [2, 1, 0], [0, 1, 2])
        values = (points - own.mean[:, None])[at[:, None], order] * sign[:, None]
        weights = weights[at[:, None], order]

        near, far = np.where(turned, [above[at], below[at]], [below[at], above[at]])
        cvar = np.minimum.reduce([far, own.mad[at] / (2 * eps), near * (1 - eps) / eps])
        endless = rays[at, 1 - turned] > 0
        # Mass at the harmless infinite end leaves the rest with a mean above zero.
        self.drift = np.where(endless, cvar, rays[at, turned])
        unit = far - self.drift
        kept = np.flatnonzero(~endless & (unit > 1e-12 * self.drift))

        self.size, self.eps, self.dimension = task.size, task.eps, task.form.dimension
        self._coefficients, self._even = coefficients.take(entry) * sign, even[entry]
        self._owner, self._kept = row[entry], kept
        self.row, self.weights = row[entry[kept]], weights[kept]
        self.values = (values - self.drift[:, None])[kept] / unit[kept, None]
        self.cvar = np.maximum((cvar - self.drift)[kept] / unit[kept], 1e-12)
        """The CVaR of each ``y_j``, at most one."""
        self.scale = np.full(task.size, 1e-300)
        np.maximum.at(self.scale, self.row, _largest(self._coefficients)[kept] * unit[kept])
        self._unit = unit[kept] / self.scale[self.row]
        self.source = self._coefficients.take(kept)
        """The coefficients behind the sizes."""

    def sizes(self, source: Floats) -> Floats:
        """The ``m_j`` for a value of ``source``."""
        return np.where(self._even[self._kept], np.abs(source), np.maximum(source, 0)) * self._unit

    def with_variables(self) -> tuple[Vector, Counterpart]:
        """Affine upper bounds on the ``m_j``, and the drift of each row with their constraints."""
        bounds, signed = UpperBounds(), self._coefficients.signs[0]
        sizes, open_sign = bounds.affine(self._coefficients * signed), np.flatnonzero(~signed)
        if open_sign.size:
            free = self._coefficients.take(open_sign)
            first, factor = free.representatives()
            distinct, position = np.unique(first, return_inverse=True)
            length = _largest(free)[distinct]
            direction, above = free.take(distinct) * (1 / length), cp.Variable(len(distinct))
            bounds.constraints += [direction.expr() <= above, -direction.expr() <= above]
            bounds.pins.append((above, direction, np.abs))
            absolute = Vector.of(above).take(position) * (np.abs(factor) * length[position])
            even = self._even[open_sign]
            parts = absolute * np.where(even, 1, 0.5) + free * np.where(even, 0, 0.5)
            sizes += parts.add_up(open_sign, sizes.size)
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
        first, factor = _alike(task)
        distinct, position = np.unique(first, return_inverse=True)
        bare = task.on(task.form.without_offset)
        margins = self._margins(bare.take(distinct))
        mean = task.form.offset + task.form.linear.dot(task.set.mean)
        value = margins.value.take(position) * factor + mean
        return replace(margins, value=value, infinite=None, shortcut=None, note=self.note)

    def _margins(self, task: Task) -> Counterpart:
        """How far above its mean each row is guarded."""
        holds_variables = task.form.linear.decided
        fixed, decided = np.flatnonzero(~holds_variables), np.flatnonzero(holds_variables)
        parts = []
        if fixed.size:
            parts.append((fixed, computed(partial(_fixed_margin, self), task.take(fixed))))
        if decided.size:
            terms = Exposure(task.take(decided))
            sizes, drift = terms.with_variables()
            parts.append((decided, drift))
            if sizes.size:
                parts.append((decided, self.counterpart(terms, sizes) * terms.scale))
        return Counterpart.gather(task.size, parts)


def _alike(task: Task) -> tuple[Ints, Floats]:
    """Row ``i`` has ``factor[i]`` times the margin of row ``first[i]``.

    That holds for positive multiples, and on symmetric ranges for the two bounds on one quantity.
    """
    first, factor = task.form.linear.representatives()
    skewed = task.form.touching(~_symmetric(task.set))
    same = (task.eps == task.eps[first]) & ((factor > 0) | ~skewed)
    return np.where(same, first, np.arange(task.size)), np.where(same, np.abs(factor), 1.0)


def _symmetric(own: MeanMADData) -> Mask:
    return np.isclose(own.mean - own.lower, own.upper - own.mean, rtol=1e-12, atol=0)


def _fixed_margin(rule: SumBound, task: Task) -> Floats:
    terms = Exposure(task)
    if not terms.row.size:
        return terms.fixed_drift()
    margin = rule.margin(terms, terms.sizes(terms.source.constant))
    return terms.fixed_drift() + terms.scale * margin


def _largest(vector: Vector) -> Floats:
    """The largest number in each entry, none of which is zero."""
    return np.maximum.reduceat(np.abs(vector.vals), vector.indptr[:-1])
