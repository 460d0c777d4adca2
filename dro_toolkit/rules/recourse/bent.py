"""Rows that are piecewise linear in each coordinate, and what keeps them in a cone on a support."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.conic import support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rule_atoms import Hinge
from dro_toolkit.analysis.scenarios import at_point, linear_at
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import Cones, picker
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.rules.support.equation import along_hull


@dataclass(frozen=True, eq=False)
class Bent:
    """``level + slopes @ d + kinks @ pos(d)``, where ``d = z - knots[copy[i]]`` in row ``i``.

    The knots are points of the support's box. Each copy has its own, which a `Lifting` would share
    out among all rows.
    """

    space: Space
    knots: Floats
    copy: Ints
    level: Vector
    slopes: Matrix
    kinks: Matrix

    @classmethod
    def of(cls, form: Form, knots: Floats) -> Bent:
        """The affine part of a form, which has equally many rows for each knot."""
        rows = np.arange(form.size)
        copy = rows // (form.size // len(knots))
        level = form.offset + linear_at(form.linear, rows, knots, copy)
        flat = Matrix.zeros(len(rows), form.space.size)
        return cls(form.space, knots, copy, level, form.linear, flat)

    @classmethod
    def variable(
        cls, space: Space, knots: Floats, size: int, coordinates: sp.csr_array, bends: bool
    ) -> Bent:
        """``size`` rows for each knot, with new variables for the coordinates in its row."""
        copy = np.repeat(np.arange(len(knots)), size)
        rows, cols = (index.astype(np.int64) for index in coordinates[copy].tocoo().coords)
        knot = knots[copy[rows], cols]
        inside = bends & (space.lower[cols] < knot) & (knot < space.upper[cols])
        slopes = variable_slopes(space, len(copy), rows, cols)
        kinks = variable_slopes(space, len(copy), rows[inside], cols[inside])
        return cls(space, knots, copy, Vector.of(cp.Variable(len(copy))), slopes, kinks)

    @property
    def size(self) -> int:
        return len(self.copy)

    def _rowwise(self, copy: Ints, change: Callable[[Any], Any]) -> Bent:
        tables = map(change, (self.level, self.slopes, self.kinks))
        return Bent(self.space, self.knots, copy, *tables)

    def take(self, rows: Ints) -> Bent:
        """The given rows, which may repeat."""
        return self._rowwise(self.copy[rows], lambda table: table.take(rows))

    def apply(self, matrix: sp.csr_array) -> Bent:
        """Multiply the rows of each copy by a matrix."""
        count = len(self.knots)
        blocks = sp.csr_array(sp.kron(sp.eye_array(count), matrix, "csr"))
        copy = np.repeat(np.arange(count), matrix.shape[0])
        return self._rowwise(copy, lambda table: table.apply(blocks))

    def times(self, factor: Vector) -> Bent:
        """Multiply the rows by the entries of ``factor``, which repeat if there are fewer."""
        tiled = factor.take(np.arange(self.size) % factor.size)
        return self._rowwise(self.copy, lambda table: table.times(tiled))

    def __mul__(self, factor: float) -> Bent:
        return self._rowwise(self.copy, lambda table: table * factor)

    def __add__(self, other: Bent) -> Bent:
        tables = self.level + other.level, self.slopes + other.slopes, self.kinks + other.kinks
        return Bent(self.space, self.knots, self.copy, *tables)

    def __sub__(self, other: Bent) -> Bent:
        return self + other * -1.0

    @property
    def affine_part(self) -> Form:
        """``level + slopes @ d``."""
        at_knot = linear_at(self.slopes, np.arange(self.size), self.knots, self.copy)
        return Form(self.space, self.level - at_knot, self.slopes)

    @property
    def form(self) -> Form:
        """The rows, with a `Hinge` for each kink, as a `DecisionRule` with breakpoints has."""
        rows, cols, weights = self.kinks.entries
        if not len(rows):
            return self.affine_part
        copy, col, hinge = pairs(self.copy[rows], cols)
        knots = Vector.of(self.knots[copy, col])
        moves = Form(self.space, -knots, Matrix.selector(col, self.space.size))
        hinges = Form.call(Hinge(), [moves.add_up(2 * np.arange(len(col)), 2 * len(col))])
        return self.affine_part + hinges.take(hinge).times(weights).add_up(rows, self.size)

    def at_ends(self, rows: Ints, cols: Ints) -> Iterator[tuple[Vector, Mask]]:
        """What each listed coordinate adds to its row at its upper end, and then at its lower one.

        The cells must include all that are in use. The mask marks the finite ends; at the others
        the entry is the change over one spread.
        """
        key, space = rows * self.space.size + cols, self.space
        slopes, kinks = (
            values.add_up(np.searchsorted(key, i * space.size + j), len(key))
            for i, j, values in (self.slopes.entries, self.kinks.entries)
        )
        for sign, ends in ((1.0, space.upper), (-1.0, space.lower)):
            reach = sign * (ends[cols] - self.knots[self.copy[rows], cols])
            finite = np.isfinite(reach)
            rate = slopes + kinks if sign > 0 else -slopes
            yield rate * np.where(finite, reach, space.spread[cols]), finite

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The pairs of a row and a coordinate that it depends on, sorted."""
        rows, cols = (
            np.append(a, b)
            for a, b in zip(self.slopes.entries[:2], self.kinks.entries[:2], strict=True)
        )
        return pairs(rows, cols)[:2]


def variable_slopes(space: Space, size: int, rows: Ints, cols: Ints, **signs: bool) -> Matrix:
    """A matrix with a new variable in each listed cell, in units of the coordinate's spread."""
    if not len(rows):
        return Matrix.zeros(size, space.size)
    values = Vector.of(cp.Variable(len(rows), **signs)) * (1 / space.spread[cols])
    return Matrix.of((size, space.size), rows, cols, values)


class Requirements:
    """Collects what makes rows hold on the whole support, as a counterpart of the value 0."""

    def __init__(self, task: Task) -> None:
        self.task, self.counterpart = task, Counterpart.of(np.zeros(1))

    def at_most_zero(self, bent: Bent, rest: Form | None = None) -> None:
        """``bent + rest <= 0``, where ``rest`` is any form.

        Over a box each coordinate is worst at an end or at its knot. There ``rest`` has a worst
        value of its own, together with a share of the slopes that the solver picks.
        """
        if not bent.size:
            return
        space, (rows, cols) = bent.space, bent.cells
        rest = Form.free(space, Vector.zeros(bent.size)) if rest is None else rest
        if not boxed(space)[cols].all():
            return self.worst_at_most_zero(bent.form + rest)
        straight = bent.kinks.counts == 0
        shared = (~straight & ~rest.is_affine)[rows]
        share = variable_slopes(space, bent.size, rows[shared], cols[shared])
        share += bent.slopes * straight
        on_box = replace(bent, slopes=bent.slopes - share)
        rows, cols = on_box.cells
        if len(rows):
            gains = Vector.of(cp.Variable(len(rows), nonneg=True))
            for change, finite in on_box.at_ends(rows, cols):
                self._require((change - gains * finite).expr() <= 0)
            rest = rest + gains.add_up(rows, bent.size)
        return self.worst_at_most_zero(replace(bent, slopes=share).affine_part + rest)

    def worst_at_most_zero(self, form: Form) -> None:
        """``form <= 0``, by the rules for a worst value."""
        worst = self.task.on(form, operator="value", loosest=Tier.LOOSE).counterpart()
        self.counterpart += replace(worst, value=worst.value * 0.0).add_up(
            np.zeros(form.size, dtype=np.int64), 1
        )
        self._require(worst.value.expr() <= 0)

    def zero(self, bent: Bent) -> None:
        """``bent == 0``."""
        self.straight(bent)
        space, used = bent.space, np.unique(bent.slopes.cols)
        if boxed(space)[used].all():
            self._zero(bent.level)
            self._zero(_per_spread(bent.slopes, space))
            return
        point = np.zeros(space.size)
        point[used] = support(space, used).center
        self._zero(at_point(bent.affine_part, point))
        self._zero(along_hull(bent.slopes, space).entries[2] * float(space.spread.max()))

    def straight(self, bent: Bent) -> None:
        """The rows do not bend."""
        self._zero(_per_spread(bent.kinks, bent.space))

    def in_cones(self, bent: Bent, cones: Cones) -> None:
        """The rows of each copy lie in the cones on the support's box, by a reserve a coordinate.

        If ``r_j``, and ``r_j`` plus the change at either end, are in a cone, then so is ``r_j``
        plus any change in between. What is left of the level must be in it too.
        """
        rows, cols = bent.cells
        copy, used, _ = pairs(bent.copy[rows], cols)
        rows = (cones.size * copy[:, None] + np.arange(cones.size)).ravel()
        cols = np.repeat(used, cones.size)
        order, vectors = np.lexsort((cols, rows)), [bent.level]
        if len(used):
            rows, cols, reserves = rows[order], cols[order], Vector.of(cp.Variable(len(rows)))
            ends = [change + reserves * finite for change, finite in bent.at_ends(rows, cols)]
            vectors = [bent.level - reserves.add_up(rows, bent.size)]
            vectors += [v.take(np.argsort(order)) for v in (reserves, *ends)]
        every = Vector.stack(vectors)
        self._require(*cones.repeated(every.size // cones.size).constraints(picker(every.expr())))

    def _zero(self, vector: Vector) -> None:
        if (used := np.flatnonzero(vector.counts)).size:
            self._require(vector.take(used).expr() == 0)

    def _require(self, *constraints: cp.Constraint) -> None:
        self.counterpart = self.counterpart.subject_to(constraints)


def _per_spread(matrix: Matrix, space: Space) -> Vector:
    _, cols, values = matrix.entries
    return values * space.spread[cols]
