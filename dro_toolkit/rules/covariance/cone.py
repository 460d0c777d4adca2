"""A maximum of affine pieces that differ along one direction, over a mean and a covariance."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import pairs, ranges
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import along, scalar_law
from dro_toolkit.rules.covariance.moments import deviation, is_free, is_scalar, supported_pieces
from dro_toolkit.set_data.second_moments import ChebyshevData

_MOST_PIECES = 5000


class Cone(Rule):
    """Project on the one aggregate, a scalar with known mean and variance (Popescu 2007).

    With ``u`` standardised, ``sup E max_k (A_k + B_k u)`` is the least ``y0 + y2`` such that
    ``y0 + y1 u + y2 u^2`` lies above every piece: one small second-order cone a piece. Two pieces
    give ``(A_1 + A_2 + |(A_1 - A_2, B_1 - B_2)|) / 2`` (Scarf 1958). Exact on free support and for
    a scalar on any; safe for two pieces of a vector on a box.
    """

    name = "cone"
    reference = "Scarf (1958); Popescu (2007)"
    needs = "a convex piecewise-linear function of one aggregate"
    limit = SizeLimit(_MOST_PIECES, "pieces", free=64)
    exact_when = "on an unbounded support, or for a scalar"

    def applies(self, task: Task) -> Rows:
        counts = piece_counts(task.form)
        simple = (counts == 2) | (np.isfinite(counts) & (task.form.dimension == 1))
        return simple | _has_aggregate(task, ~simple & is_free(task))

    def is_exact(self, task: Task) -> Rows:
        return is_free(task) | is_scalar(task)

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * multiplies_out(task.form)

    def build(self, task: Task) -> Counterpart:
        return _over_aggregate(task, supported_pieces(task))

    def law(self, task: Task) -> Law:
        self.require_size(task)
        own, found = task.set, pieces(task.form)
        direction, slopes = common_direction(found)
        spread = deviation(direction, own).constant[0]
        if spread == 0:
            return own.member(np.arange(own.size))
        ends = np.array([-np.inf, np.inf])
        if task.form.dimension[0] == 1:
            (i,), (a,) = direction.cols, direction.vals
            ends = np.sort((np.array([own.lower[i], own.upper[i]]) - own.mean[i]) * a / spread)
        offsets = at_point(found.form, own.mean).constant
        return along(
            own, direction, *scalar_law(offsets, slopes * spread, ends[0], ends[1], own.at_most)
        )


class ConeWithoutSupport(Cone):
    """The same for one aggregate of a vector on a box, with the box ignored. Safe."""

    name = "cone-unbounded"
    exact = False

    def applies(self, task: Task) -> Rows:
        return _has_aggregate(task, ~is_free(task))

    def is_exact(self, task: Task) -> Rows:
        return False

    def build(self, task: Task) -> Counterpart:
        return _over_aggregate(task, pieces(task.form))


def _has_aggregate(task: Task, among: Mask) -> Mask:
    counts, result = piece_counts(task.form), np.zeros(task.size, dtype=bool)
    most = task.options.max_size or _MOST_PIECES
    rows = np.flatnonzero(
        among & np.isfinite(counts) & ((counts <= most) | ~multiplies_out(task.form))
    )
    if rows.size:
        found = pieces(task.form.take(rows))
        result[rows] = np.bincount(found.owner, np.isnan(common_direction(found)[1])) == 0
    return result


def common_direction(found: Pieces) -> tuple[Matrix, Floats]:
    """A direction for each row, and how many of it each piece differs from the first."""
    linear = found.form.linear
    gaps = linear - linear.take(found.first[found.owner])
    lead, filled = found.first, np.flatnonzero(gaps.counts)[::-1]
    lead[found.owner[filled]] = filled
    return gaps.take(lead), gaps.multiples(lead[found.owner])


def _over_aggregate(task: Task, found: Pieces) -> Counterpart:
    means, parts = at_point(found.form, task.space.mean), []
    for rows, build in ((found.counts == 2, _two_pieces), (found.counts != 2, _many_pieces)):
        if rows.any():
            own = ranges(found.first[rows], found.counts[rows])
            chosen = Pieces(found.form.take(own), found.counts[rows])
            parts.append((np.flatnonzero(rows), build(chosen, means.take(own), task.set)))
    return Counterpart.gather(task.size, parts)


def _two_pieces(found: Pieces, means: Vector, own: ChebyshevData) -> Counterpart:
    first, linear, space = found.first, found.form.linear, found.form.space
    bounds = UpperBounds()
    means = bounds.affine(means)
    spread = bounds.affine(deviation(linear.take(first) - linear.take(first + 1), own))
    legs = (means.take(first) - means.take(first + 1)).add_up(first, means.size)
    legs += spread.add_up(first + 1, means.size)
    hypotenuse = at_point(Form.call(Norm(2), [Form.free(space, legs)]), space.mean)
    return bounds.attach((means.take(first) + means.take(first + 1) + hypotenuse) * 0.5)


def _many_pieces(found: Pieces, means: Vector, own: ChebyshevData) -> Counterpart:
    owner, linear, size = found.owner, found.form.linear, len(found.counts)
    bounds = UpperBounds()
    piece, cols, values = linear.entries
    scalar = np.bincount(pairs(owner[piece], cols)[0], minlength=size) <= 1
    slopes = (values * (own.std[cols] * scalar[owner[piece]])).add_up(piece, linear.size)
    if not scalar.all():
        direction, multiples = common_direction(found)
        spread = bounds.affine(deviation(direction * ~scalar, own))
        slopes += spread.take(owner) * np.where(scalar[owner], 0, multiples)
    above = quadratic_above(bounds.affine(means), slopes, owner, size)
    return above.subject_to(bounds.constraints)


def quadratic_above(offsets: Vector, slopes: Vector, owner: Ints, size: int) -> Counterpart:
    """``sup E max_k (offsets[k] + slopes[k] u)`` over each owner's pieces, ``u`` standardised."""
    y0, y1, y2 = (Vector.of(cp.Variable(size)) for _ in range(3))
    room, bend = y0.take(owner) - offsets, y2.take(owner)
    legs = Vector.stack([slopes - y1.take(owner), room - bend]).expr((2, len(owner)))
    return Counterpart.of(y0 + y2, [cp.SOC((room + bend).expr(), legs, axis=0)])
