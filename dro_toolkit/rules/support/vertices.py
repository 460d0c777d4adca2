"""Convex rows at every vertex of a polyhedral support."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from dro_toolkit.analysis.conic import support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import (
    largest_of,
    point_mass,
    tied,
    unbounded,
)
from dro_toolkit.rules.support.corners import Corners, vertex_counts
from dro_toolkit.rules.support.points import is_looped, numbers

_ALWAYS = 4
"""A row with no more vertices than this is never too large."""


class Vertices(Rule):
    """A convex function is largest at a vertex, if it grows along no ray. Exact.

    See Rockafellar (1970, Corollary 32.3.4). Only the coordinates that a row touches count. The
    size is the number of vertices times the coefficients in the row.
    """

    name = "vertices"
    reference = "Rockafellar (1970), Corollary 32.3.4"
    needs = "an expression that is convex in z on a polyhedral support"
    limit = SizeLimit(600_000, "coefficients at vertices", free=200)
    looped: ClassVar[float] = 2_000
    """What an atom without an axis, such as ``lambda_max``, counts for."""

    def applies(self, task: Task) -> Rows:
        usable = task.form.convex & (task.form.dimension > 0)
        if (rows := np.flatnonzero(usable)).size:
            usable[rows] = np.isfinite(vertex_counts(task.form.take(rows)))
        return usable

    def size(self, task: Task) -> Floats:
        counts = vertex_counts(task.form)
        return counts * _coefficients(task.form, self.looped) * (counts > _ALWAYS)

    def build(self, task: Task) -> Counterpart:
        corners = Corners(task.form)
        guard(corners.totals[corners.pattern] @ task.form.dimension)
        totals = corners.totals.astype(np.int64)
        counts = totals[corners.pattern]
        which = ranges(starts(totals)[corners.pattern], counts)
        values = Counterpart.of(at(task.form, owners(counts), corners.points(), which))
        infinite = np.bincount(owners(counts)[values.endless], minlength=task.size) > 0
        top = replace(values, value=largest_of(values.value, counts), infinite=infinite)
        return top + _along_rays(task.form, corners)


class VerticesOfNumbers(Vertices):
    """The same for rows without variables, which are only evaluated, so that many more fit."""

    limit = replace(Vertices.limit, most=500_000_000)
    looped = 50_000

    def applies(self, task: Task) -> Rows:
        fixed = task.form.without_offset.fixed
        return fixed.any() and fixed & super().applies(task)

    def size(self, task: Task) -> Floats:
        # A caller that will ask many times says so, and gets a lower limit.
        return super().size(task) * task.options.repeats

    def build(self, task: Task) -> Counterpart:
        varying = task.on(task.form.without_offset)
        return computed(_largest, varying, why=unbounded(task.space)) + task.form.offset

    def law(self, task: Task) -> Law:
        self.require_size(task)
        coordinates = task.form.touches.indices.astype(np.int64)
        value, vertex = _best_vertex(task.form)
        if np.isinf(value) and _along_rays(task.form, Corners(task.form)).endless.any():
            vertex = np.full(len(vertex), np.inf)
        return _with_tied(task, coordinates, vertex)


def _coefficients(form: Form, looped: float) -> Floats:
    """How many coefficients each row has at all depths; a looped atom adds ``looped``."""
    total = 1.0 + np.bincount(form.linear.entries[0], minlength=form.size)
    for weights, term in form.terms:
        inner = sum(_coefficients(a, looped).reshape(term.size, -1).sum(axis=1) for a in term.args)
        rows, entries, _ = weights.entries
        each = np.asarray(inner)[entries] + looped * is_looped(term.function)
        total += np.bincount(rows, each, form.size)
    return total


def _along_rays(form: Form, corners: Corners) -> Counterpart:
    """Zero, provided that no row grows along a ray."""
    pattern, rays = corners.rays()
    order, counts = np.argsort(pattern), np.bincount(pattern, minlength=len(corners.totals))
    rows = owners(counts[corners.pattern])
    infinite, slopes = np.zeros(form.size, dtype=bool), Slopes()
    if rows.size:
        which = order[ranges(starts(counts)[corners.pattern], counts[corners.pattern])]
        values, steep = slopes.along(form, rows, rays, which)
        infinite[rows[steep | slopes.nonpositive(values)]] = True
    zero = np.zeros(form.size)
    return Counterpart.of(zero, slopes.constraints, infinite=infinite, why=unbounded(form.space))


def _largest(task: Task) -> Floats:
    return np.array([_best_vertex(row.form)[0] for row in task.single_rows()])


def _best_vertex(row: Form) -> tuple[float, Floats]:
    """The worst value of a row of numbers, and its best vertex in the coordinates it touches."""
    row = row.frozen()
    coordinates, corners = row.touches.indices, Corners(row)
    if not len(coordinates):
        return float(numbers(row, coordinates, np.empty((1, 0)))[0, 0]), np.empty(0)
    best, vertex = -np.inf, np.empty(0)
    batch = int(np.clip(10_000_000 // _coefficients(row, 0)[0], 1, 20_000))
    for points in corners.batches(coordinates, batch):
        values = numbers(row, coordinates, points)[:, 0]
        if np.isnan(values).any():
            raise UnsupportedError(
                "The expression is not defined on the whole support; narrow the support."
            )
        if values.max() > best:
            best, vertex = float(values.max()), points[values.argmax()]
    return (np.inf if _along_rays(row, corners).endless.any() else best), vertex


def _with_tied(task: Task, coordinates: Ints, vertex: Floats) -> Law:
    """A vertex of a polyhedron's shadow, extended to a point of the polyhedron."""
    on_shadow, whole = point_mass(coordinates, vertex), tied(task.space, coordinates)
    others = ~np.isin(whole, coordinates)
    if not others.any():
        return on_shadow
    point = support(task.space, whole).nearest(np.flatnonzero(~others), vertex)
    return Product([on_shadow, point_mass(whole[others], point[others])])
