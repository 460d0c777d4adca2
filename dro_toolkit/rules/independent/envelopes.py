"""A convex function of one aggregate whose coefficients depend on the decisions."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import Pieces, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.cone import common_direction
from dro_toolkit.rules.independent.shares import StandardisedTerms, bounds_for
from dro_toolkit.rules.independent.terms import one_aggregate
from dro_toolkit.rules.mean_mad.grid import ray_term

_MOST_PIECES = 64


class NormalEnvelope(Rule):
    """Replace each term by the least normal law above it in the convex order. Safe.

    The aggregate is then normal, with a standard deviation that is a norm of the coefficients: one
    second-order cone and 39 points, for any convex function.
    """

    name = "normal-envelope"
    reference = "the convex order; Shaked and Shanthikumar (2007), Theorem 3.A.12"
    needs = "a convex function of one aggregate of independent coordinates"
    exact = False

    def applies(self, task: Task) -> Rows:
        rows, direction = one_aggregate(task)
        return rows.any() and rows & direction.affine & _may_use_cones(task)

    def build(self, task: Task) -> Counterpart:
        aggregate, bounds = Aggregate(task.form.rebuilt(task.space.unbounded())), UpperBounds()
        terms = StandardisedTerms(task, aggregate.direction)
        row, points, weights = terms.normal(terms.coefficients, bounds)
        points = points * terms.unit[row] + aggregate.direction.dot(terms.centre).take(row)
        expectation = (aggregate.at(row, points) * weights).add_up(row, task.size)
        return bounds.attach(expectation) + ray_term(task.form, task.set.three_point.rays)


class Envelopes(Rule):
    """Share a piecewise-linear function of the aggregate among several bounds. Safe.

    The coefficients and the offsets of the pieces are split freely into parts, and a maximum of
    sums is at most the sum of the maxima. The parts are bounded by the variance (Scarf 1958), by
    the normal envelope, coordinate by coordinate as under any dependence, and for two pieces by the
    moment-generating function (Nemirovski and Shapiro 2006). The solver picks the split, so the
    result is at least as tight as each of these alone. Past 64 coefficients a quadratic spline
    stands in for the moment-generating function.
    """

    name = "envelopes"
    reference = "Scarf (1958); Nemirovski and Shapiro (2006); the convex order"
    needs = "a convex piecewise-linear function of one aggregate of independent coordinates"
    exact = False
    limit = SizeLimit(1_000, "coefficients")

    def applies(self, task: Task) -> Rows:
        rows, direction = one_aggregate(task)
        if not rows.any() or not _may_use_cones(task):
            return False
        rows &= direction.affine & (piece_counts(task.form) <= _MOST_PIECES)
        if (candidates := np.flatnonzero(rows)).size:
            affine_pieces = pieces(task.form.take(candidates))
            oblique = np.isnan(common_direction(affine_pieces)[1])
            rows[candidates] = np.bincount(affine_pieces.owner, oblique) == 0
        return rows

    def size(self, task: Task) -> Floats:
        return task.form.dimension * np.maximum(piece_counts(task.form) - 1, 1)

    def build(self, task: Task) -> Counterpart:
        affine_pieces = _flat_piece_first(pieces(task.form))
        direction, slopes = common_direction(affine_pieces)
        terms, bounds = StandardisedTerms(task, direction), UpperBounds()
        owner = affine_pieces.owner
        offsets = bounds.affine(at_point(affine_pieces.form, terms.centre))
        base = offsets.take(affine_pieces.first)
        # The first piece of every part is zero, and the others are in the aggregate's unit.
        later = np.setdiff1d(np.arange(len(owner)), affine_pieces.first)
        left = (offsets - base.take(owner)) * (1 / terms.unit[owner])
        rest, counterparts = terms.coefficients, []
        *shared, last = bounds_for(affine_pieces.counts, rest.size)
        for bound in shared:
            a, shares = (Vector.of(cp.Variable(n)) for n in (max(rest.size, 1), len(later)))
            a, shares = a.take(np.arange(rest.size)), shares.add_up(later, len(owner))
            rest, left = rest - a, left - shares
            counterparts.append(bound(terms, a, shares, slopes, owner))
        total = sum(counterparts, last(terms, rest, left, slopes, owner))
        rays = ray_term(task.form, task.set.three_point.rays)
        return total * terms.unit + bounds.attach(base) + rays


def _flat_piece_first(affine_pieces: Pieces) -> Pieces:
    """The exponential bound is one-sided: it should be on the side where the loss rises."""
    sloped = affine_pieces.form.linear.counts > 0
    order = np.lexsort((sloped, affine_pieces.owner))
    return Pieces(affine_pieces.form.take(order), affine_pieces.counts)


def _may_use_cones(task: Task) -> bool:
    """With integer variables a cone would take the model out of reach of the open solvers."""
    return task.method != "auto" or not task.has_integers
