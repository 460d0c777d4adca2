"""A convex function of one aggregate whose coefficients depend on the decisions."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, piece_counts, pieces
from dro_toolkit.analysis.reductions import largest, norms
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.convolution import variances
from dro_toolkit.bounds.gaussian import dominating_scale, normal_envelope
from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.chance.ball_box import has_integers
from dro_toolkit.rules.chance.log_mgf import LogMeanExp
from dro_toolkit.rules.chebyshev.cone import common_direction, quadratic_above
from dro_toolkit.rules.counterpart import Counterpart, UpperBounds
from dro_toolkit.rules.independent.terms import deviations, one_aggregate
from dro_toolkit.rules.mean_mad.grid import ray_term
from dro_toolkit.sets.mean_mad import MeanMADFamily

_MOST_PIECES = 64


class Terms:
    """The aggregate of each row as ``unit * sum a_j y_j``, each ``y_j`` with variance one."""

    def __init__(self, task: Task, direction: Matrix) -> None:
        centre, values, weights = deviations(task)
        spread = np.sqrt(variances(values, weights))
        row, cols, coefficients = direction.entries
        kept = np.flatnonzero(spread[cols] > 1e-9 * np.abs(values).max(axis=1)[cols])
        self.size, self.centre, self.row, at = task.size, centre, row[kept], cols[kept]
        self.values, self.weights = values[at] / spread[at, None], weights[at]
        scaled = coefficients.take(kept) * spread[at]
        self.unit = np.full(task.size, 1e-300)
        np.maximum.at(self.unit, self.row[scaled.rows], np.abs(scaled.vals))
        self.coefficients = scaled * (1 / self.unit[self.row])

    def normal(self, a: Vector, bounds: UpperBounds) -> tuple[Ints, Vector, Floats]:
        """The row, value and weight of the points of a law above each ``sum a_j y_j``."""
        scale = dominating_scale(self.values, self.weights)
        reach = np.bincount(self.row, (np.abs(self.values).max(axis=1) / scale) ** 2, self.size)
        points, weights = normal_envelope(np.sqrt(reach))
        # The law is symmetric, so its expectation rises with the radius.
        radius = bounds.affine(norms(a * scale, self.row, self.size, 2))
        row = np.repeat(np.arange(self.size), points.shape[1])
        return row, radius.take(row) * points.ravel(), weights.ravel()


class NormalEnvelope(Rule):
    """Replace each term by the least normal law above it in the convex order. Safe.

    The aggregate is then normal, with a standard deviation that is a norm of the coefficients: one
    second-order cone and 39 points, for any convex function.
    """

    name = "normal-envelope"
    reference = "the convex order; Shaked and Shanthikumar (2007), Theorem 3.A.12"
    needs = "a convex function of one aggregate of independent coordinates"
    sets = (MeanMADFamily,)
    rank = Rank.ENUMERATE + 30
    exact = False

    def applies(self, task: Task) -> Rows:
        rows, direction = one_aggregate(task)
        return rows.any() and rows & direction.affine & _may_use_cones(task)

    def build(self, task: Task) -> Counterpart:
        aggregate, bounds = Aggregate(task.form.rebuilt(task.space.unbounded())), UpperBounds()
        terms = Terms(task, aggregate.direction)
        row, points, weights = terms.normal(terms.coefficients, bounds)
        points = points * terms.unit[row] + aggregate.direction.dot(terms.centre).take(row)
        expectation = (aggregate.at(row, points) * weights).add_up(row, task.size)
        return bounds.attach(expectation) + ray_term(task.form, task.set._three_point.rays)


class Envelopes(Rule):
    """Share a piecewise-linear function of the aggregate among several bounds. Safe.

    The coefficients and the offsets of the pieces are split freely into parts, and a maximum of
    sums is at most the sum of the maxima. The parts are bounded by the variance (Scarf 1958), by
    the normal envelope, coordinate by coordinate as under any dependence, and for two pieces by the
    moment-generating function (Nemirovski and Shapiro 2006). The solver picks the split, so the
    result is at least as tight as each of these alone.
    """

    name = "envelopes"
    reference = "Scarf (1958); Nemirovski and Shapiro (2006); the convex order"
    needs = "a convex piecewise-linear function of one aggregate of independent coordinates"
    sets = (MeanMADFamily,)
    rank = Rank.ENUMERATE + 20
    exact = False
    limit, unit = 1_000, "coefficients"

    def applies(self, task: Task) -> Rows:
        rows, direction = one_aggregate(task)
        if not rows.any() or not _may_use_cones(task):
            return False
        rows &= direction.affine & (piece_counts(task.form) <= _MOST_PIECES)
        if (at := np.flatnonzero(rows)).size:
            found = pieces(task.form.take(at))
            rows[at] = np.bincount(found.owner, np.isnan(common_direction(found)[1])) == 0
        return rows

    def size(self, task: Task) -> Floats:
        return task.form.dimension * np.maximum(piece_counts(task.form) - 1, 1)

    def build(self, task: Task) -> Counterpart:
        found = _flat_piece_first(pieces(task.form))
        direction, slopes = common_direction(found)
        terms, bounds, owner = Terms(task, direction), UpperBounds(), found.owner
        offsets = bounds.affine(at_point(found.form, terms.centre))
        base = offsets.take(found.first)
        # The first piece of every part is zero, and the others are in the aggregate's unit.
        later = np.setdiff1d(np.arange(len(owner)), found.first)
        left = (offsets - base.take(owner)) * (1 / terms.unit[owner])
        rest, parts = terms.coefficients, []
        for bound in (_by_variance, _by_normal):
            a, shares = (Vector.of(cp.Variable(n)) for n in (max(rest.size, 1), len(later)))
            a, shares = a.take(np.arange(rest.size)), shares.add_up(later, len(owner))
            rest, left = rest - a, left - shares
            parts.append(bound(terms, a, shares, slopes, owner))
        last = _by_exponential if (found.counts == 2).all() else _by_coordinate
        total = parts[0] + parts[1] + last(terms, rest, left, slopes, owner)
        return (
            total * terms.unit
            + bounds.attach(base)
            + ray_term(task.form, task.set._three_point.rays)
        )


def _flat_piece_first(found: Pieces) -> Pieces:
    """The exponential bound is one-sided: it should be on the side where the loss rises."""
    sloped = found.form.linear.counts > 0
    return Pieces(found.form.take(np.lexsort((sloped, found.owner))), found.counts)


def _may_use_cones(task: Task) -> bool:
    """With integer variables a cone would take the model out of reach of the open solvers."""
    return task.method != "auto" or not has_integers(task)


def _by_variance(
    terms: Terms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    bounds = UpperBounds()
    spread = bounds.affine(norms(a, terms.row, terms.size, 2))
    above = quadratic_above(offsets, spread.take(owner) * slopes, owner, terms.size)
    return above.subject_to(bounds.constraints)


def _by_normal(
    terms: Terms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    bounds = UpperBounds()
    row, points, weights = terms.normal(a, bounds)
    point, piece = _with_pieces(row, owner)
    values = largest(offsets.take(piece) + points.take(point) * slopes[piece], point, len(row))
    return bounds.attach((values * weights).add_up(row, terms.size))


def _by_coordinate(
    terms: Terms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """Each term pays for any excess over a level for each piece."""
    term, piece = _with_pieces(terms.row, owner)
    levels = Vector.of(cp.Variable(max(len(term), 1))).take(np.arange(len(term)))
    pair, option = np.divmod(np.arange(3 * len(term)), 3)
    cell = 3 * term[pair] + option
    order = np.argsort(cell, kind="stable")
    gains = a.take(term[pair]) * (slopes[piece[pair]] * terms.values.ravel()[cell]) - levels.take(
        pair
    )
    excess = largest(gains.take(order), cell[order], terms.values.size) * terms.weights.ravel()
    rest = largest(offsets + levels.add_up(piece, offsets.size), owner, terms.size)
    return Counterpart.of(excess.add_up(np.repeat(terms.row, 3), terms.size) + rest)


def _by_exponential(
    terms: Terms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """``pos(u) <= alpha exp(u / alpha - 1)``, after each value has paid for its own excess."""
    if not a.size:
        return _by_coordinate(terms, a, offsets, slopes, owner)
    thrice = np.repeat(np.arange(a.size), 3)
    values = a.take(thrice) * (slopes[1::2][terms.row, None] * terms.values).ravel()
    used = np.flatnonzero(terms.weights)
    excess = Vector.of(cp.Variable(len(used), nonneg=True)).add_up(used, values.size)
    alpha, bound = cp.Variable(terms.size), cp.Variable(terms.size)
    cone = LogMeanExp(values - excess, terms.weights, Vector.of(alpha).take(terms.row))
    exponent = offsets.take(np.arange(1, offsets.size, 2)) + cone.bound.add_up(
        terms.row, terms.size
    )
    paid = (excess * terms.weights.ravel()).add_up(terms.row[thrice], terms.size)
    constraints = [*cone.constraints, cp.ExpCone(exponent.expr() - alpha, alpha, bound)]
    return Counterpart.of(paid + Vector.of(bound), constraints)


def _with_pieces(row: Ints, owner: Ints) -> tuple[Ints, Ints]:
    """Pair each item with every piece of its row."""
    counts = np.bincount(owner)
    return owners(counts[row]), ranges(starts(counts)[row], counts[row])
