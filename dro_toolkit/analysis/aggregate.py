"""Find rows that depend on z only through one aggregate ``a(x) @ z``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Ints, Mask

Visit = Callable[[Form, Ints], tuple[Vector, Matrix]]


class Aggregate:
    """Row ``i`` is a function of ``direction[i] @ z`` wherever ``holds[i]``.

    That is so if each linear map in the row, at any depth, is a constant multiple of the first.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        slopes: list[tuple[Matrix, Ints]] = []

        def record(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
            slopes.append((inner.linear, owner))
            return inner.offset, inner.linear

        walk(form, np.arange(form.size), record)
        linear = Matrix.stack([matrix for matrix, _ in slopes])
        owner = np.concatenate([owner for _, owner in slopes])
        filled = np.flatnonzero(linear.counts)[::-1]
        first = np.arange(form.size)
        first[owner[filled]] = filled
        off_direction = np.isnan(linear.multiples(first[owner]))
        self.direction: Matrix = linear.take(first)
        self.holds: Mask = np.bincount(owner[off_direction], minlength=form.size) == 0

    def at(self, rows: Ints, values: Vector) -> Vector:
        """Row ``rows[j]`` when its aggregate takes ``values[j]``."""
        lead = np.append(self.direction.vals, 1.0)[self.direction.indptr[:-1]][rows]

        def substitute(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
            linear = inner.linear
            inner_lead = np.append(linear.vals, 0.0)[linear.indptr[:-1]] * (linear.counts > 0)
            offset = inner.offset + values.take(owner) * (inner_lead / lead[owner])
            return offset, Matrix.zeros(linear.size, linear.width)

        free = walk(self.form.take(rows), np.arange(len(rows)), substitute)
        return at_point(free, np.zeros(free.space.size))


def at_variables(form: Form, points: Vector) -> Vector:
    """Row ``i`` at the ``i``-th run of entries of ``points``, which may hold variables."""

    def substitute(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
        rows, cols, values = inner.linear.entries
        products = values.times(points.take(owner[rows] * form.space.size + cols))
        offset = inner.offset + products.add_up(rows, inner.size)
        return offset, Matrix.zeros(inner.size, form.space.size)

    return at_point(walk(form, np.arange(form.size), substitute), np.zeros(form.space.size))


def walk(form: Form, owner: Ints, visit: Visit) -> Form:
    """Replace the offset and the linear map at every depth by ``visit(inner, owner)``.

    ``owner[i]`` is the outermost row that row ``i`` of ``inner`` serves. A term entry that several
    rows share is copied, so that each copy has one owner.
    """
    offset, linear = visit(form, owner)
    terms = []
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        copies = term.take(entries)
        args = tuple(
            walk(arg, np.repeat(owner[rows], width), visit)
            for arg, width in zip(copies.args, copies.function.widths, strict=True)
        )
        diagonal = Matrix.of((form.size, copies.size), rows, np.arange(copies.size), values)
        terms.append((diagonal, Term(copies.function, args, copies.sources)))
    return Form(form.space, offset, linear, tuple(terms))
