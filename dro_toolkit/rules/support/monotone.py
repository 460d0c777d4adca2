"""Coordinates of a box in which a row only rises, or only falls."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.aggregate import walk
from dro_toolkit.analysis.conic import boxed
from dro_toolkit.analysis.curvature import argument_signs, leaves_domain
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Product
from dro_toolkit.analysis.indexing import groups, incidence
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions import base as laws
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import point_mass

Trends = tuple[sp.csr_array, sp.csr_array]
"""The coordinates with which each row may rise, and those with which it may fall."""


class MonotoneOnBox(Rule):
    """A coordinate of a box in which the row is monotone is worst at one known end. Exact.

    Monotonicity follows from the DCP rules and the declared signs, and needs no convexity. The
    other coordinates go to the next rule.
    """

    name = "monotone"
    reference = "monotonicity"
    needs = "an expression that is monotone in a coordinate of a box"

    def applies(self, task: Task) -> Rows:
        return np.bincount(_worst_ends(task.form)[0], minlength=task.size) > 0

    def build(self, task: Task) -> Counterpart:
        return task.on(_pinned(task.form)).counterpart()

    def law(self, task: Task) -> laws.Law:
        _, cols, ends = _worst_ends(task.form)
        return laws.Product([point_mass(cols, ends), task.on(_pinned(task.form)).law()])


def _worst_ends(form: Form) -> tuple[Ints, Ints, Floats]:
    """The row, coordinate and worst value of each monotone pair with a finite end, sorted."""
    space, free = form.space, boxed(form.space)
    if not form.touching(free).any():
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    rises, falls = _trends(form)
    directions = sp.csr_array((rises > 0) * 1.0 - (falls > 0) * 1.0)
    directions.sum_duplicates()
    directions.eliminate_zeros()
    rows, cols, trend = sp.find(directions)
    order = np.lexsort((cols, rows))
    rows, cols, trend = rows[order].astype(np.int64), cols[order].astype(np.int64), trend[order]
    ends = np.where(trend > 0, space.upper[cols], space.lower[cols])
    settled = free[cols] & np.isfinite(ends)
    return rows[settled], cols[settled], ends[settled]


def _pinned(form: Form) -> Form:
    """The form with the `_worst_ends` in the place of their coordinates."""
    rows, cols, ends = _worst_ends(form)
    keys = rows * form.space.size + cols

    def pin(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
        row, col, slopes = inner.linear.entries
        wanted = owner[row] * form.space.size + col
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        hit = keys[place] == wanted
        offset = inner.offset + (slopes * (ends[place] * hit)).add_up(row, inner.size)
        return offset, Matrix.of((inner.size, form.space.size), row, col, slopes * ~hit)

    return without_constant_entries(walk(form, np.arange(form.size), pin))


def _trends(form: Form) -> Trends:
    rows, cols, slopes = form.linear.entries
    eye = sp.eye_array(form.space.size, format="csr")
    rises, falls = _chained(rows, cols, *slopes.signs, form.size, (eye, eye * 0))
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        up, down = _chained(rows, entries, *values.signs, form.size, _term_trends(term))
        rises, falls = rises + up, falls + down
    return rises, falls


def _term_trends(term: Term) -> Trends:
    rises = falls = sp.csr_array((term.size, term.args[0].space.size))
    increasing, decreasing = _monotonicity(term)
    for j, arg in enumerate(term.args):
        read = np.arange(arg.size)
        entry = read // term.function.widths[j]
        up, down = _chained(
            entry, read, increasing[entry, j], decreasing[entry, j], term.size, _trends(arg)
        )
        rises, falls = rises + up, falls + down
    return rises, falls


def _chained(
    rows: Ints, cols: Ints, increasing: Mask, decreasing: Mask, size: int, inner: Trends
) -> Trends:
    """The trends of rows that depend on the inner rows ``cols`` in the given ways."""
    shape, (rises, falls) = (size, inner[0].shape[0]), inner
    along = incidence(rows[~decreasing], cols[~decreasing], shape)
    against = incidence(rows[~increasing], cols[~increasing], shape)
    return along @ rises + against @ falls, along @ falls + against @ rises


def _monotonicity(term: Term) -> tuple[Mask, Mask]:
    """For each entry and argument, whether the function is increasing, and whether decreasing."""
    signs, function = argument_signs(term), term.function
    if isinstance(function, Product):
        return signs[:, ::-1] > 0, signs[:, ::-1] < 0
    increasing, decreasing = np.zeros((2, *signs.shape), dtype=bool)
    for _, at in groups((signs + 1) @ 3 ** np.arange(signs.shape[1])):
        traits = function.traits(signs[at[0]].tolist())
        increasing[at], decreasing[at] = traits.increasing, traits.decreasing
        for j in function.nonneg_domain:
            # A convex function is infinite to the left of its domain, so it falls there.
            increasing[at, j] &= not traits.convex or signs[at[0], j] > 0
    inside = ~leaves_domain(term)[:, None]
    return increasing & inside, decreasing & inside
