"""A maximum of affine pieces over `DelageYe`: the cheapest quadratic above it.

With ``u`` such that ``E outer(u, u)`` is at most the identity and ``|E u| <= r``, the supremum is
the least ``c + r |q| + trace(Q)`` such that ``c + q @ u + u @ Q @ u`` lies above every piece on the
support (Delage and Ye 2010, Lemma 1).
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_region.common import raised, scaled_pieces, spread, whitened
from dro_toolkit.rules.mean_region.primal import pieces_law, row_space
from dro_toolkit.set_data.second_moments import DelageYeData

_MOST_PIECES = 5000
_SMALLEST_COST = 50_000
"""What one matrix inequality costs at least, since each is a constraint of its own to compile."""


class QuadraticOfAggregate(Rule):
    """Pieces that are all functions of one aggregate need one small second-order cone each.

    Exact on free support, and for a scalar on any.
    """

    name = "cone"
    reference = "Delage and Ye (2010), Lemma 1, on one aggregate"
    needs = "a convex piecewise-linear function of one aggregate"
    limit = SizeLimit(_MOST_PIECES, "pieces", free=64)

    def applies(self, task: Task) -> Rows:
        return (task.set.is_free or task.set.size == 1) and _has_aggregate(task)

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * multiplies_out(task.form)

    def build(self, task: Task) -> Counterpart:
        own, bounds = task.set, UpperBounds()
        found, units = scaled_pieces(task.form, own.std)
        affine, owner = raised(found.form, own) if own.size == 1 else found.form, found.owner
        single = task.form.dimension == 1
        slopes = affine.linear.dot(own.std) * single[owner]
        if not single.all():
            # The set holds t * u for |t| <= 1, so the worst case rises with the spread.
            direction, multiples = _aggregate(found)
            sizes = bounds.affine(spread(direction * ~single, own))
            slopes += sizes.take(owner) * np.where(single[owner], 0, multiples)
        level, tilt, bend = (cp.Variable(task.size) for _ in range(3))
        room = Vector.of(level).take(owner) - bounds.affine(at_point(affine, own.center))
        gaps, bends = slopes - Vector.of(tilt).take(owner), Vector.of(bend).take(owner)
        legs = Vector.stack([gaps, room - bends]).expr((2, len(owner)))
        value = Vector.of(level + bend) + Vector.of(cp.abs(tilt)) * own.drift
        return bounds.attach(value * units).subject_to(
            [cp.SOC((room + bends).expr(), legs, axis=0)]
        )

    def law(self, task: Task) -> Law:
        self.require_size(task)
        return pieces_law(task)


class QuadraticWithoutSupport(QuadraticOfAggregate):
    """The same for a vector on a box, with the box ignored. Safe."""

    name = "cone-unbounded"
    exact = False

    def applies(self, task: Task) -> Rows:
        return _has_aggregate(task)


class QuadraticOfVector(Rule):
    """One matrix inequality for each piece. Exact, also on a box, since the quadratic is convex."""

    name = "semidefinite"
    reference = "Delage and Ye (2010), Lemma 1"
    needs = "a convex piecewise-linear expression"
    limit = SizeLimit(10_000_000, "entries in the solver's linear system")

    def applies(self, task: Task) -> Rows:
        return np.isfinite(piece_counts(task.form))

    def size(self, task: Task) -> Floats:
        counts, order = piece_counts(task.form), np.full(task.size, task.set.factor.shape[1])
        if task.set.is_free:
            fixed = task.form.rebuilt(task.space, lambda b, a: (Vector.zeros(b.size), a)).numeric
            order = np.minimum(
                order, np.minimum(task.form.dimension, np.where(fixed, counts, order))
            )
        return counts * np.maximum((order + 1.0) ** 4 / 4, _SMALLEST_COST)

    def build(self, task: Task) -> Counterpart:
        own, bounds = task.set, UpperBounds()
        found, units = scaled_pieces(task.form, own.std)
        affine = raised(found.form, own)
        middles = bounds.affine(at_point(affine, own.center))
        values, cones = [], []
        for first, count in zip(found.first, found.counts, strict=True):
            rows = np.arange(first, first + count)
            slopes = _slopes(affine.linear.take(rows), own)
            order, level = slopes.shape[1], cp.Variable()
            bend, tilt = cp.Variable((order, order), symmetric=True), cp.Variable((1, order))
            corners = level - middles.take(rows).expr((count, 1))
            for k in range(count):
                gap = (tilt - slopes[k : k + 1]) / 2
                cones.append(cp.bmat([[bend, gap.T], [gap, corners[k : k + 1]]]) >> 0)
            values.append(Vector.of(level + cp.trace(bend) + own.drift * cp.norm(tilt[0])))
        return bounds.attach(Vector.stack(values) * units).subject_to(cones)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        return pieces_law(task)


def _slopes(linear: Matrix, own: DelageYeData) -> cp.Expression:
    if not linear.numeric.all():
        return whitened(linear, own)
    slopes = linear.value @ own.factor
    return cp.Constant(slopes @ row_space(slopes).T)


def _aggregate(found: Pieces) -> tuple[Matrix, Floats]:
    """A direction for each row, and the multiple of it that each piece has; NaN if none."""
    linear = found.form.linear
    lead, filled = found.first, np.flatnonzero(linear.counts)[::-1]
    lead[found.owner[filled]] = filled
    return linear.take(lead), linear.multiples(lead[found.owner])


def _has_aggregate(task: Task) -> Mask:
    counts = piece_counts(task.form)
    result = np.isfinite(counts) & (task.form.dimension == 1)
    few = (counts <= (task.options.max_size or _MOST_PIECES)) | ~multiplies_out(task.form)
    if (rows := np.flatnonzero(np.isfinite(counts) & few & ~result)).size:
        found = pieces(task.form.take(rows))
        result[rows] = np.bincount(found.owner, np.isnan(_aggregate(found)[1])) == 0
    return result
