"""The hinges of piecewise-linear rules as coordinates of their own.

A rule bends along an *axis* ``u``, which is a coordinate of z or a linear function of z, at *knots*
``b``. With a *lifted* coordinate ``h = pos(u - b)`` for each knot the rule is affine again
(Georghiou, Wiesemann and Kuhn 2015). As ``u`` runs through its range, ``(u, h)`` follows a broken
line. Its convex hull is a simplex, whose *nodes* are the knots and the two ends.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, pairs, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rewriting import holding, terms_of, widened
from dro_toolkit.analysis.rule_atoms import Hinge, Select
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.set_data.supports import SupportData
from dro_toolkit.tolerances import ROUNDING


class Nodes(NamedTuple):
    """The ends and the knots of each axis in turn. An infinite end stands for a ray."""

    axis: Ints
    position: Floats
    lifted: sp.csr_array
    """For each, the lifted coordinates of its axis; for a ray, their change in one spread."""

    def of(self, axes: Ints) -> tuple[Ints, Ints]:
        """All pairs of a place in ``axes`` and a node of that axis."""
        return _members(self.axis, axes)


class Curves(NamedTuple):
    """Linear rows split by axis: row ``row[i]`` has the summand ``linear[i]`` along ``axis[i]``."""

    row: Ints
    axis: Ints
    linear: Matrix


def can_lift(form: Form) -> Mask:
    """Which rows are free of events, and bend only along known linear functions of z."""

    def is_plain(inner: Form) -> Mask:
        return inner.every(
            lambda term: term.every(
                (lambda arg: arg.is_affine & arg.numeric)
                if isinstance(term.function, Hinge)
                else is_plain
            )
        )

    return is_plain(form) & ~holding(form, Select)


class Lifting:
    """``lifted`` is a form whose rows `can_lift`, over z and then one coordinate for each knot.

    The first axes are the coordinates of z. With ``centred``, each of those that has a knot gets
    one at its center too. Knots that are not strictly inside the range are left out.
    """

    def __init__(self, form: Form, centred: bool = False) -> None:
        self.space = space = form.space
        form, size = form.rebuilt(space), space.size
        terms = list(terms_of(form, Hinge))
        coordinates = Form(space, Vector.zeros(size), Matrix.selector(np.arange(size), size))
        arguments = (term.args[0].take(2 * np.arange(term.size)) for term in terms)
        rows = Form.stack([coordinates, *arguments])
        first, factor = rows.linear.representatives()
        distinct, axis = np.unique(first, return_inverse=True)
        self.axes = Form(space, Vector.zeros(len(distinct)), rows.linear.take(distinct))
        """One row for each axis."""
        directions = self.axes.linear.value
        self.center, self.spread = directions @ space.center, abs(directions) @ space.spread
        self.lower, self.upper = -_largest(-directions, space), _largest(directions, space)

        # Hinge i is pos(factor[i] * (u - at[i])) on the axis u.
        axis, factor = axis[size:], factor[size:]
        at, center = -rows.offset.constant[size:] / factor, self.center[axis]
        near = np.abs(at - center) <= ROUNDING * (np.abs(center) + self.spread[axis])
        at = np.where(near, center, at)
        inside = (self.lower[axis] < at) & (at < self.upper[axis])
        anchored = np.unique(axis[inside & (axis < size) & centred])
        anchored = anchored[((self.lower < self.center) & (self.center < self.upper))[anchored]]
        listed = [np.append(axis[inside], anchored), np.append(at[inside], self.center[anchored])]
        knots, knot = np.unique(np.column_stack(listed), axis=0, return_inverse=True)
        self.axis, self.knots = knots[:, 0].astype(np.int64), knots[:, 1]
        """The axis and the position of each knot, sorted."""

        heights = SupportData.box(np.zeros(len(knots)), self.upper[self.axis] - self.knots)
        wider = Space(
            [*space.sets, heights],
            np.append(space.lower, heights.lower),
            np.append(space.upper, heights.upper),
        )
        straight = (at <= self.lower[axis]) * np.abs(factor) + np.minimum(factor, 0)
        lines = widened(self.axes.take(axis) - Vector.of(at), wider, lambda _: None) * straight
        bent = np.flatnonzero(inside)
        lifted = size + knot.ravel()[: len(bent)]
        bends = Matrix.of((len(at), wider.size), bent, lifted, np.abs(factor[bent]))
        hinges = lines + Form(wider, Vector.zeros(len(at)), bends)
        places = np.split(np.arange(len(at)), np.cumsum([term.size for term in terms]))
        replaced = {id(term): hinges.take(p) for term, p in zip(terms, places, strict=False)}
        self.lifted = widened(form, wider, lambda term: replaced.get(id(term)))

    @cached_property
    def column_axis(self) -> Ints:
        """The axis of each coordinate of ``lifted``."""
        return np.append(np.arange(self.space.size), self.axis)

    @property
    def at_center(self) -> Mask:
        """Which knots lie at the center of a coordinate."""
        return (self.knots == self.center[self.axis]) & (self.axis < self.space.size)

    @property
    def along_coordinates(self) -> Mask:
        """Which rows bend along coordinates of z only."""
        return ~self.bends_at(self.axis >= self.space.size)

    def columns_of(self, knots: Mask) -> Mask:
        """Marks the coordinates of ``lifted`` that belong to the marked knots."""
        return np.append(np.zeros(self.space.size, dtype=bool), knots)

    def bends_at(self, knots: Mask) -> Mask:
        """Which rows depend on at least one of the marked knots."""
        return self.lifted.touching(self.columns_of(knots))

    def knots_of(self, axes: Ints) -> tuple[Ints, Ints]:
        """All pairs of a place in ``axes`` and a knot of that axis."""
        return _members(self.axis, axes)

    def heights(self, points: Floats) -> Floats:
        """The lifted coordinates of each point of z, one a row."""
        return np.maximum((points @ self.axes.linear.value.T)[:, self.axis] - self.knots, 0)

    def hinges(self, knots: Ints) -> Form:
        """``pos(u - b)`` as a function of z, for each of these knots."""
        gaps = self.axes.take(self.axis[knots]) - Vector.of(self.knots[knots])
        return Form.call(Hinge(), [gaps.add_up(2 * np.arange(gaps.size), 2 * gaps.size)])

    def curves(self, linear: Matrix) -> Curves:
        """Split rows over the coordinates of ``lifted`` by axis."""
        rows, cols, values = linear.entries
        row, axis, curve = pairs(rows, self.column_axis[cols])
        return Curves(row, axis, Matrix.of((len(row), linear.width), curve, cols, values))

    @cached_property
    def nodes(self) -> Nodes:
        each = np.arange(self.axes.size)
        axis = np.concatenate([each, self.axis, each])
        order = np.argsort(axis, kind="stable")
        axis, position = axis[order], np.concatenate([self.lower, self.knots, self.upper])[order]
        ray = np.isinf(position)
        u = np.where(ray, np.sign(position) * self.spread[axis], position)
        node, knot = self.knots_of(axis)
        heights = np.maximum(u[node] - self.knots[knot] * ~ray[node], 0)
        plain = np.flatnonzero(axis < self.space.size)
        cells = np.append(plain, node), np.append(axis[plain], self.space.size + knot)
        shape = len(axis), self.lifted.space.size
        return Nodes(axis, position, sp.csr_array((np.append(u[plain], heights), cells), shape))


def _members(owner: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    counts = np.bincount(owner, minlength=wanted.max(initial=0) + 1)
    return owners(counts[wanted]), ranges(starts(counts)[wanted], counts[wanted])


def _largest(directions: sp.csr_array, space: Space) -> Floats:
    entries = directions.tocoo()
    ends = np.where(entries.data > 0, space.upper[entries.col], space.lower[entries.col])
    return np.bincount(entries.row, entries.data * ends, directions.shape[0])
