"""Bounds on ``E max_k (offset_k + slope_k Y)`` for a share ``Y`` of an independent aggregate."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.reductions import largest, norms
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.convolution import variances
from dro_toolkit.bounds.gaussian import dominating_scale, normal_envelope
from dro_toolkit.bounds.mgf_majorants import quadratic_spline
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.cone import quadratic_above
from dro_toolkit.rules.independent.log_mgf import LogMeanExp
from dro_toolkit.rules.independent.terms import deviations
from dro_toolkit.tolerances import TINY
from dro_toolkit.units.rows import largest_by_row

MOST_EXPONENTIAL = 64
"""The most coefficients with exponential cones of their own. Solvers stall on many more."""
_CHORD_ENDS = np.linspace(-11, 1, 121)
"""The values of ``u / alpha`` between which `_above_exponential` draws its chords."""


class StandardisedTerms:
    """The aggregate of each row as ``unit * sum a_j y_j``, each ``y_j`` with variance one."""

    def __init__(self, task: Task, direction: Matrix) -> None:
        centre, values, weights = deviations(task)
        spread = np.sqrt(variances(values, weights))
        row, cols, coefficients = direction.entries
        kept = np.flatnonzero(np.count_nonzero(weights, axis=1)[cols] > 1)
        self.size, self.centre, self.row, coordinate = task.size, centre, row[kept], cols[kept]
        self.values, self.weights = (
            values[coordinate] / spread[coordinate, None],
            weights[coordinate],
        )
        scaled = coefficients.take(kept) * spread[coordinate]
        self.unit = largest_by_row(self.row[scaled.rows], scaled.vals, task.size, otherwise=TINY)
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


Bound = Callable[[StandardisedTerms, Vector, Vector, Floats, Ints], Counterpart]
"""From the terms, their coefficients, and the offset, slope and row of each piece."""


def bounds_for(pieces: Ints, coefficients: int) -> list[Bound]:
    """The bounds to share rows with these numbers of pieces among."""
    if (pieces != 2).any() or not coefficients:
        return [_by_variance, _by_normal, _by_coordinate]
    if coefficients <= MOST_EXPONENTIAL:
        return [_by_variance, _by_normal, _by_exponential]
    return [_by_variance, _by_normal, _by_coordinate, _by_spline]


def _by_variance(
    terms: StandardisedTerms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """The worst case over all laws of ``Y`` with mean 0 and deviation ``norm(a)`` (Scarf 1958)."""
    bounds = UpperBounds()
    spread = bounds.affine(norms(a, terms.row, terms.size, 2))
    above = quadratic_above(offsets, spread.take(owner) * slopes, owner, terms.size)
    return above.subject_to(bounds.constraints)


def _by_normal(
    terms: StandardisedTerms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """The expectation under a normal law that lies above ``Y`` in the convex order."""
    bounds = UpperBounds()
    row, points, weights = terms.normal(a, bounds)
    point, piece = _with_pieces(row, owner)
    values = largest(offsets.take(piece) + points.take(point) * slopes[piece], point, len(row))
    return bounds.attach((values * weights).add_up(row, terms.size))


def _by_coordinate(
    terms: StandardisedTerms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """The bound for any dependence, with a free level ``c_jk`` for each term and piece.

    It is ``max_k (offset_k + sum_j c_jk) + sum_j E max_k (slope_k a_j y_j - c_jk)``.
    """
    term, piece = _with_pieces(terms.row, owner)
    levels = Vector.of(cp.Variable(max(len(term), 1))).take(np.arange(len(term)))
    pair, option = np.divmod(np.arange(3 * len(term)), 3)
    cell = 3 * term[pair] + option
    order = np.argsort(cell, kind="stable")
    rates = slopes[piece[pair]] * terms.values.ravel()[cell]
    gains = a.take(term[pair]) * rates - levels.take(pair)
    excess = largest(gains.take(order), cell[order], terms.values.size) * terms.weights.ravel()
    rest = largest(offsets + levels.add_up(piece, offsets.size), owner, terms.size)
    return Counterpart.of(excess.add_up(np.repeat(terms.row, 3), terms.size) + rest)


def _by_exponential(
    terms: StandardisedTerms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """For the pieces 0 and ``u``: ``pos(u) <= alpha exp(u / alpha - 1)`` for every ``alpha > 0``.

    The mean of that factors over the terms. Each value of a term may first be lowered by an excess,
    whose expectation is added to the bound.
    """
    thrice = np.repeat(np.arange(a.size), 3)
    values = a.take(thrice) * (slopes[1::2][terms.row, None] * terms.values).ravel()
    used = np.flatnonzero(terms.weights)
    excess = Vector.of(cp.Variable(len(used), nonneg=True)).add_up(used, values.size)
    alpha, bound = cp.Variable(terms.size), cp.Variable(terms.size)
    cone = LogMeanExp(values - excess, terms.weights, Vector.of(alpha).take(terms.row))
    log_mgf = cone.bound.add_up(terms.row, terms.size)
    exponent = offsets.take(np.arange(1, offsets.size, 2)) + log_mgf
    paid = (excess * terms.weights.ravel()).add_up(terms.row[thrice], terms.size)
    constraints = [*cone.constraints, cp.ExpCone(exponent.expr() - alpha, alpha, bound)]
    return Counterpart.of(paid + Vector.of(bound), constraints)


def _by_spline(
    terms: StandardisedTerms, a: Vector, offsets: Vector, slopes: Floats, owner: Ints
) -> Counterpart:
    """`_by_exponential` with a quadratic spline above each side of each term's log-mgf."""
    values = np.vstack([terms.values, -terms.values[:, ::-1]])
    top, row = values[:, -1], np.tile(terms.row, 2)
    weights = np.vstack([terms.weights, terms.weights[:, ::-1]])
    spline = quadratic_spline(values / top[:, None], weights, np.ones(len(top)), count=10)
    side, used = np.nonzero(spline.length > 0)[0], spline.length > 0
    portions, rest = (Vector.of(cp.Variable(n, nonneg=True)) for n in (len(side), len(top)))
    alpha, squares, above = (Vector.of(cp.Variable(terms.size)) for _ in range(3))
    sizes = (portions.add_up(side, len(top)) + rest) * (np.repeat([1, -1], a.size) / top)
    signed = sizes.add_up(np.tile(np.arange(a.size), 2), a.size)
    # The rotated cone 2 alpha squares >= sum(bend * portions^2).
    legs = Vector.stack([portions * np.sqrt(2 * spline.bend[used]), alpha - squares])
    leg_row = np.append(row[side], np.arange(terms.size))
    order = np.argsort(leg_row, kind="stable")
    exponent = offsets.take(np.arange(1, offsets.size, 2)) + squares + rest.add_up(row, terms.size)
    exponent += (portions * spline.slope[used]).add_up(row[side], terms.size)
    constraints = [
        (signed - a * slopes[1::2][terms.row]).expr() == 0,
        (portions - alpha.take(row[side]) * spline.length[used]).expr() <= 0,
        (norms(legs.take(order), leg_row[order], terms.size, 2) - alpha - squares).expr() <= 0,
        (exponent - above).expr() <= 0,
        (above - alpha).expr() <= 0,
    ]
    return Counterpart.of(_above_exponential(above, alpha), constraints)


def _above_exponential(u: Vector, alpha: Vector) -> Vector:
    """Chords above ``alpha exp(u / alpha - 1)`` for ``u <= alpha``.

    Even one exponential cone would make an interior-point solver give up its symmetric steps.
    """
    heights = np.exp(_CHORD_ENDS - 1)
    slopes = np.diff(heights, prepend=heights[0]) / (_CHORD_ENDS[1] - _CHORD_ENDS[0])
    row, chord = np.divmod(np.arange(u.size * len(slopes)), len(slopes))
    lines = u.take(row) * slopes[chord] + alpha.take(row) * (heights - slopes * _CHORD_ENDS)[chord]
    return largest(lines, row, u.size)


def _with_pieces(row: Ints, owner: Ints) -> tuple[Ints, Ints]:
    """Pair each item with every piece of its row."""
    counts = np.bincount(owner)
    return owners(counts[row]), ranges(starts(counts)[row], counts[row])
