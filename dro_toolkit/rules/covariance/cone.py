"""A maximum of affine pieces that differ along one direction, over second moments."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import groups, pairs, ranges
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import along
from dro_toolkit.rules.covariance.moments import deviation, is_free, is_scalar, raised
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.set_data.second_moments import SecondMomentData
from dro_toolkit.units.rows import standard_pieces, standard_ranges


class Cone(Rule):
    """Project on the one aggregate, a scalar with known mean and variance (Popescu 2007).

    With ``u`` standardised, ``sup E max_k (A_k + B_k u)`` is the least ``y0 + y2`` such that
    ``y0 + y1 u + y2 u^2`` lies above every piece: one small second-order cone a piece. A mean that
    may drift by ``r`` adds ``r abs(y1)`` (Delage and Ye 2010, Lemma 1). For a known mean two pieces
    give ``(A_1 + A_2 + |(A_1 - A_2, B_1 - B_2)|) / 2`` (Scarf 1958). Exact on free support and for
    a scalar on any, whose variance can be raised to the given one; else safe.
    """

    name = "cone"
    needs = "a convex piecewise-linear function of one aggregate"
    exact_when = "on an unbounded support, or for a scalar"
    limit = SizeLimit(5000, "pieces", free=64)

    def __init__(self, reference: str = "Scarf (1958); Popescu (2007)") -> None:
        self.reference = reference

    def applies(self, task: Task) -> Rows:
        counts = piece_counts(task.form)
        simple = (counts == 2) & (task.set.mean is not None)
        simple |= np.isfinite(counts) & (task.form.dimension == 1)
        return simple | _has_aggregate(task, ~simple & is_free(task))

    def is_exact(self, task: Task) -> Rows:
        return is_free(task) | is_scalar(task)

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * multiplies_out(task.form)

    def build(self, task: Task) -> Counterpart:
        return _over_aggregate(task, on_box=True)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        return _scarf_law(task) or worst_law(task)


class ConeWithoutSupport(Cone):
    """The same for one aggregate of a vector on a box, with the box ignored. Safe."""

    name = "cone-unbounded"
    exact = False

    def applies(self, task: Task) -> Rows:
        return _has_aggregate(task, ~is_free(task))

    def is_exact(self, task: Task) -> Rows:
        return False

    def build(self, task: Task) -> Counterpart:
        return _over_aggregate(task, on_box=False)


def common_direction(affine: Pieces, from_first: bool = True) -> tuple[Matrix, Floats]:
    """A direction for each row, and for each piece the multiple of it in its slopes; NaN if none.

    If ``from_first``, the slopes of the row's first piece are taken off all its pieces.
    """
    linear, owner = affine.form.linear, affine.owner
    gaps = linear - linear.take(affine.first[owner]) if from_first else linear
    lead, filled = affine.first, np.flatnonzero(gaps.counts)[::-1]
    lead[owner[filled]] = filled
    return gaps.take(lead), gaps.multiples(lead[owner])


def quadratic_above(
    offsets: Vector, slopes: Vector, owner: Ints, size: int, drift: float = 0.0
) -> Counterpart:
    """``sup E max_k (offsets[k] + slopes[k] u)`` over each owner's pieces.

    The scalar ``u`` has ``E u^2 <= 1`` and ``abs(E u) <= drift``.
    """
    y0, y1, y2 = (Vector.of(cp.Variable(size)) for _ in range(3))
    room, bend = y0.take(owner) - offsets, y2.take(owner)
    legs = Vector.stack([slopes - y1.take(owner), room - bend]).expr((2, len(owner)))
    value = y0 + y2 + y1.abs() * drift if drift else y0 + y2
    return Counterpart.of(value, [cp.SOC((room + bend).expr(), legs, axis=0)])


def _has_aggregate(task: Task, among: Mask) -> Mask:
    counts, result = piece_counts(task.form), np.zeros(task.size, dtype=bool)
    few = (counts <= Cone.limit.of(task)) | ~multiplies_out(task.form)
    if (rows := np.flatnonzero(among & np.isfinite(counts) & few)).size:
        affine = pieces(task.form.take(rows))
        multiples = common_direction(affine, task.set.mean is not None)[1]
        result[rows] = np.bincount(affine.owner, np.isnan(multiples)) == 0
    return result


def _over_aggregate(task: Task, on_box: bool) -> Counterpart:
    every, counterparts = pieces(task.form), []
    by_scarf = (every.counts == 2) & (task.set.mean is not None)
    for closed_form, rows in groups(by_scarf):
        affine = Pieces(
            every.form.take(ranges(every.first[rows], every.counts[rows])), every.counts[rows]
        )
        affine, units = (affine, np.ones(len(rows))) if closed_form else standard_pieces(affine)
        if on_box and not task.set.is_free:
            touched = task.form.touches[rows[affine.owner]]
            affine = Pieces(raised(affine.form, touched), affine.counts)
        build = _two_pieces if closed_form else _many_pieces
        counterparts.append((rows, build(affine, task.set) * units))
    return Counterpart.gather(task.size, counterparts)


def _two_pieces(affine: Pieces, moments: SecondMomentData) -> Counterpart:
    first, linear, space = affine.first, affine.form.linear, affine.form.space
    bounds = UpperBounds()
    means = bounds.affine(at_point(affine.form, space.center))
    spread = bounds.affine(deviation(linear.take(first) - linear.take(first + 1), moments))
    legs = (means.take(first) - means.take(first + 1)).add_up(first, means.size)
    legs += spread.add_up(first + 1, means.size)
    hypotenuse = at_point(Form.call(Norm(2), [Form.free(space, legs)]), space.center)
    return bounds.attach((means.take(first) + means.take(first + 1) + hypotenuse) * 0.5)


def _many_pieces(affine: Pieces, moments: SecondMomentData) -> Counterpart:
    owner, linear, size = affine.owner, affine.form.linear, len(affine.counts)
    bounds = UpperBounds()
    piece, cols, values = linear.entries
    scalar = np.bincount(pairs(owner[piece], cols)[0], minlength=size) <= 1
    slopes = (values * (moments.std[cols] * scalar[owner[piece]])).add_up(piece, linear.size)
    if not scalar.all():
        # With u, the laws of t * u for |t| <= 1 are no worse, so the value rises with the spread.
        direction, multiples = common_direction(affine, moments.mean is not None)
        spread = bounds.affine(deviation(direction * ~scalar, moments))
        slopes += spread.take(owner) * np.where(scalar[owner], 0, multiples)
    offsets = bounds.affine(at_point(affine.form, moments.center))
    above = quadratic_above(offsets, slopes, owner, size, moments.drift)
    return above.subject_to(bounds.constraints)


def _scarf_law(task: Task) -> Law | None:
    """Two points of the aggregate at equal distances from the kink, for two pieces (Scarf 1958)."""
    moments = task.set
    if moments.mean is None or piece_counts(task.form)[0] != 2:
        return None
    affine = pieces(task.form)
    direction = common_direction(affine)[0]
    spread = deviation(direction, moments).constant[0]
    if spread == 0:
        return moments.member(np.arange(moments.size))
    lower, upper = -np.inf, np.inf
    if task.form.dimension[0] == 1:
        ends = np.array(standard_ranges(task.space))[:, direction.cols[0]]
        lower, upper = np.sort(ends * np.sign(direction.vals[0]))
    if lower * upper > -1:
        return None
    kink = -np.diff(at_point(affine.form, moments.mean).constant)[0] / spread
    far = abs(kink) + np.hypot(1, kink)
    high = np.clip(far if kink > 0 else 1 / far, -1 / lower, upper)
    weights = np.array([high**2, 1]) / (1 + high**2)
    return along(moments, direction, np.array([-1 / high, high]), weights)
