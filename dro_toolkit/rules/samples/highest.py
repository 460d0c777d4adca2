"""Closed forms for the worst value of a row near a sample, in a ball of order infinity.

They are for a maximum of affine pieces, where each piece rises by the radius times the dual norm of
its slope, and for a monotone or an even function of such a maximum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.indexing import groups, owners, ranges
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.scenarios import at, at_point, call, linear_at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic import solvers
from dro_toolkit.planning.settings import of_value
from dro_toolkit.rules.samples.cases import Steepness, steepest_moves
from dro_toolkit.rules.samples.priced_moves import within_box
from dro_toolkit.set_data.transport import TransportData, lengths

_MOST_OPTIONS = 50_000
"""The most pairs of a sample and a piece into which a sum of maxima is multiplied out."""


class _Outer(NamedTuple):
    """These ``rows`` are ``weights * term`` plus what does not move, and rise with ``inner``."""

    rows: Ints
    weights: Vector
    term: Term
    inner: Form
    sign: Floats
    """The argument of the term is ``sign * inner``; 0 if ``inner`` is its absolute value."""


def has_closed_form(form: Form, ball: TransportData) -> Mask:
    """Which rows `highest` takes."""
    closed = _is_maximum(form, ball)
    for outer in _outer_functions(form, ball):
        closed[outer.rows] = True
    return closed


def highest(form: Form, rows: Ints, point: Ints, points: Floats, ball: TransportData) -> Vector:
    """The largest value of row ``rows[j]`` near ``points[point[j]]``, over its hidden variables."""
    parts = []
    if (cells := np.flatnonzero(_is_maximum(form, ball)[rows])).size:
        parts.append((cells, _of_maxima(form, rows[cells], point[cells], points, ball)))
    for outer in _outer_functions(form, ball):
        if not (cells := np.flatnonzero(np.isin(rows, outer.rows))).size:
            continue
        entry = np.searchsorted(outer.rows, rows[cells])
        inner = _of_maxima(outer.inner, entry, point[cells], points, ball)
        if outer.sign.all():
            values = call(outer.term, entry, [inner * outer.sign[entry]])
        else:
            sizes = Form.free(form.space, inner.nonnegative())
            values = at_point(Form.call(outer.term.function, [sizes]), ball.center)
        rest = at(form.affine_part, rows[cells], points, point[cells])
        parts.append((cells, values.times(outer.weights.take(entry)) + rest))
    return Vector.scatter(len(rows), parts)


def highest_points(form: Form, rows: Ints, points: Floats, ball: TransportData) -> Floats:
    """For a form of numbers, where row ``rows[j]`` is largest near ``points[j]``."""
    maxima = form * _is_maximum(form, ball)
    for outer in _outer_functions(form, ball):
        maxima += outer.inner.add_up(outer.rows, form.size)
    affine = pieces(maxima)
    cell, piece = owners(affine.counts[rows]), ranges(affine.first[rows], affine.counts[rows])
    moved = _best_points(affine.form.linear.value[piece].toarray(), points[cell], ball)
    values = at(affine.form, piece, moved).value
    return moved[np.lexsort((-values, cell))[np.searchsorted(cell, np.arange(len(rows)))]]


def small_boxes(points: Floats, ball: TransportData) -> tuple[Floats, Floats]:
    """The middle and the half-width of the box that each point cannot leave."""
    reach = ball.radius * ball.scale
    down, up = np.minimum(reach, points - ball.lower), np.minimum(reach, ball.upper - points)
    below, above = ball.walls(points)
    down, up = np.where(below, down, reach), np.where(above, up, reach)
    return points + (up - down) / 2, (up + down) / 2


def _is_maximum(form: Form, ball: TransportData) -> Mask:
    """A sum of maxima is multiplied out only if the rules for a support could not see the box."""
    counts = piece_counts(form)
    cut = form.touching(ball.walled) & (ball.norm < np.inf)
    few = cut & (counts * len(ball.points) <= _MOST_OPTIONS)
    return np.isfinite(counts) & (few | ~multiplies_out(form))


def _outer_functions(form: Form, ball: TransportData) -> Iterator[_Outer]:
    single = (form.summand_counts == 1) & form.convex
    single &= ~form.linear.rows_with(~ball.labels[form.linear.cols])
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        if term.function.widths != (1,) or not single[rows].any():
            continue
        term, traits = term.take(entries), term.function.traits([0])
        (arg,) = term.args
        monotone = 1.0 * traits.increasing[0] - traits.decreasing[0]
        sign = monotone * np.where(values.signs[0], 1.0, -1.0)
        inner = arg * sign
        if isinstance(term.function, Square) or term.function.kind is AtomKind.HUBER:
            sign, both = 0 * sign, arg.take(np.repeat(np.arange(arg.size), 2))
            sizes = (both * np.tile([1.0, -1.0], arg.size)).largest(np.full(arg.size, 2))
            inner = arg * arg.traits.nonneg + sizes * ~arg.traits.nonneg
        elif not monotone:
            continue
        for usable, kept in groups(single[rows] & _is_maximum(inner, ball)):
            if usable:
                yield _Outer(
                    rows[kept], values.take(kept), term.take(kept), inner.take(kept), sign[kept]
                )


def _of_maxima(form: Form, rows: Ints, point: Ints, points: Floats, ball: TransportData) -> Vector:
    used, rows = np.unique(rows, return_inverse=True)
    affine = pieces(form.take(used))
    cell, piece = owners(affine.counts[rows]), ranges(affine.first[rows], affine.counts[rows])
    if ball.norm == np.inf and affine.form.touching(ball.walled).any():
        middle, reach = small_boxes(points, ball)
        row, cols, slopes = affine.form.linear.entries
        sizes = Matrix.of((affine.form.size, ball.size), row, cols, slopes.abs())
        values = at(affine.form, piece, middle, point[cell])
        values += linear_at(sizes, piece, reach, point[cell])
    else:
        values, left, variant = within_box(affine.form, piece, point[cell], ball, points)
        radius = Vector.of(np.full(left.size, ball.radius))
        if ball.setting is not None:
            radius = of_value(ball.setting, float, 1).take(np.zeros(left.size, dtype=np.int64))
        values += Steepness.of(left, ball).by_row.times(radius).take(variant)
    return largest(values, cell, len(rows))


def _best_points(slopes: Floats, points: Floats, ball: TransportData) -> Floats:
    """Near each point, where its row of slopes is largest."""
    moved = points + ball.radius * steepest_moves(slopes, ball)
    outside = np.flatnonzero(((moved < ball.lower) | (moved > ball.upper)).any(axis=1))
    if outside.size and ball.norm < np.inf:
        reach = ball.radius * ball.scale
        unit, seen = np.where(ball.labels, 1, reach), points[outside]
        box = [np.clip((end - seen) / unit, -2, 2) for end in (ball.lower, ball.upper)]
        moves, rates = cp.Variable(seen.shape, bounds=box), slopes[outside] * reach
        gain = cp.sum(cp.multiply(rates / np.abs(rates).max(axis=1, keepdims=True), moves))
        problem = cp.Problem(cp.Maximize(gain), [lengths(moves, ball.norm) <= 1])
        solvers.solve(problem, "a worst-case law")
        moved[outside] = seen + moves.value * reach
    return np.clip(moved, ball.lower, ball.upper)
