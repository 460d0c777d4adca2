"""A probability through an expectation, for any set."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import Pieces
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.piecewise import NOISE
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.faces import deepest_point, faces, is_intersection, is_union
from dro_toolkit.rules.scalar.numeric import solved
from dro_toolkit.rules.scalar.projection import is_uncoupled
from dro_toolkit.rules.scalar.reading import is_piecewise_linear
from dro_toolkit.set_data.second_moments import ChebyshevData


class Markov(Rule):
    """``P(f >= 0) <= E (1 + c f)^+`` for every ``c >= 0`` (Markov's inequality). Safe.

    The best ``c`` gives the least level at which the CVaR of ``f`` is at most zero (Nemirovski and
    Shapiro 2006). Each face of a polytope gets its own ``c``.
    """

    name = "markov"
    reference = "Markov's inequality; Nemirovski and Shapiro (2006)"
    needs = "an event f >= 0 with f convex in z, or a polytope"
    exact = False
    limit = SizeLimit(10_000, "events")

    def applies(self, task: Task) -> Rows:
        return task.form.convex | is_intersection(task.form)

    def size(self, task: Task) -> float:
        return 1.0

    def build(self, task: Task) -> Counterpart:
        task = replace(task, method="exact" if self.exact else "auto")
        if not task.form.numeric.all():
            _expectation(task)  # Refuse now, and not when the value is read.
        return computed(_bound, task)


class SharpMarkov(Markov):
    """The same for a polytope or its outside, when only upper bounds on the spreads are known.

    Exact: the dual of the moment problem is a convex function above the indicator, and that lies
    above its own tangent at the best point of the polytope, or of each half-space. An equality for
    a variance on free support is no more than an upper bound, since rare outliers can fill it.
    """

    reference = "Hanasusanto, Roitch, Kuhn and Wiesemann (2015)"
    needs = "a polytope or its outside, under unknown dependence with at_most=True"
    exact = True

    def applies(self, task: Task) -> Rows:
        ambiguity, form = task.set, task.form
        loose = ambiguity.at_most or (
            isinstance(ambiguity, ChebyshevData) and ~form.touching(ambiguity.confined)
        )
        return is_uncoupled(ambiguity) and loose & (is_union(form) | is_intersection(form))


def _bound(task: Task) -> Floats:
    values = evaluate(_expectation(task))
    values = np.ones(task.size) if values is None else np.clip(values, 0, 1)
    values = np.minimum(values, _by_mean(task))
    if task.options.strict:
        for row in np.flatnonzero(is_intersection(task.form) & (values > 0)):
            values[row] *= _has_interior(faces(task.form.take(np.array([row])), False).form)
    return values


def _by_mean(task: Task) -> Floats:
    """``P(g >= t) <= E g / t`` for a curved ``g >= 0``, whose own expectation may be sharper."""
    form, values = task.form, np.ones(task.size)
    curved, level = form - form.offset, -form.offset.constant
    rows = np.flatnonzero(curved.traits.nonneg & (level > 0) & ~is_piecewise_linear(form))
    if rows.size:
        with suppress(UnsupportedError, TooLargeError):
            values[rows] = solved(task.on(curved.take(rows), operator="expectation")) / level[rows]
    return values


def _expectation(task: Task) -> Counterpart:
    """The worst expectation of a function above the indicator, with variables ``c >= 0``.

    It is ``max(0, 1 + c_k f_k)`` for a union of faces ``f_k >= 0``, ``(1 + sum c_k f_k)^+`` for
    their intersection, and ``(1 + c f)^+`` for any other event.
    """
    form, majorants = task.form, []
    kinds = np.select([is_union(form), is_intersection(form)], [0, 1], 2)
    for kind, rows in groups(kinds):
        events = form.take(rows)
        if kind == 0:
            affine = faces(events, True)
            possible = _is_possible(affine.form) | (not task.options.strict)
            raised = _raised(affine.form) * possible
            majorants.append(_with_zero(Pieces(raised, affine.counts)).add_up(rows, form.size))
            continue
        if kind == 1:
            affine = faces(events, False)
            events = _weighted(affine.form).add_up(affine.owner, len(rows))
        else:
            events = _weighted(events)
        above = (events + Vector.of(np.ones(len(rows)))).positive_part()
        majorants.append(above.add_up(rows, form.size))
    counterpart = task.on(Form.sum(majorants), operator="expectation").counterpart()
    if counterpart.endless.any():
        raise UnsupportedError(f"Markov's inequality gives no bound here: {counterpart.why}")
    return counterpart


def _weighted(form: Form) -> Form:
    """Each row times a new nonnegative variable, in units in which that is near 1."""
    scale = np.ones(form.size)
    if form.numeric.all():
        gap = np.abs((form.offset + form.linear.dot(form.space.center)).constant)
        size = gap + abs(form.linear.value) @ form.space.spread
        scale = np.where(size > 0, size, 1.0)
    return form.times(Vector.of(cp.Variable(form.size, nonneg=True)) * (1 / scale))


def _raised(form: Form) -> Form:
    """``1 + c f`` for each row ``f``."""
    return _weighted(form) + Vector.of(np.ones(form.size))


def _with_zero(affine: Pieces) -> Form:
    """The maximum of zero and the pieces of each row."""
    places = np.arange(affine.form.size) + affine.owner
    return affine.form.add_up(places, affine.form.size + len(affine.counts)).largest(
        affine.counts + 1
    )


def _is_possible(affine: Form) -> Mask:
    """Which rows may be positive somewhere on the box of the support."""
    if not affine.numeric.all():
        return np.ones(affine.size, dtype=bool)
    linear, space = affine.linear, affine.space
    ends = np.where(linear.vals > 0, space.upper[linear.cols], space.lower[linear.cols])
    top = np.bincount(linear.rows, linear.vals * ends, affine.size) + affine.offset.constant
    return top > NOISE * np.abs(affine.offset.constant)


def _has_interior(affine: Form) -> bool:
    """Whether all rows are positive at some point of the box of the support."""
    slopes, offsets, space = affine.linear.value, affine.offset.constant, affine.space
    sizes = abs(slopes).sum(axis=1)
    if (offsets[sizes == 0] <= 0).any():
        return False
    rows = np.flatnonzero(sizes)
    unit = np.abs(offsets[rows] / sizes[rows]).max(initial=0) or 1.0
    scaled = sp.diags_array(1 / sizes[rows]) @ slopes[rows]
    levels = offsets[rows] / sizes[rows] / unit
    return deepest_point(scaled, levels, space.lower / unit, space.upper / unit)[1] > NOISE
