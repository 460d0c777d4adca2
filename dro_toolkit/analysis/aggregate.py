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
    """Row ``i`` is a function of ``direction[i] @ z`` wherever ``holds[i]``."""

    def __init__(self, form: Form) -> None:
        self.form = form
        found: list[tuple[Matrix, Ints]] = []

        def record(part: Form, owner: Ints) -> tuple[Vector, Matrix]:
            found.append((part.linear, owner))
            return part.offset, part.linear

        walk(form, np.arange(form.size), record)
        linear = Matrix.stack([matrix for matrix, _ in found])
        owner = np.concatenate([owner for _, owner in found])
        filled = np.flatnonzero(linear.counts)[::-1]
        first = np.arange(form.size)
        first[owner[filled]] = filled
        other = np.isnan(linear.multiples(first[owner]))
        self.direction: Matrix = linear.take(first)
        self.holds: Mask = np.bincount(owner[other], minlength=form.size) == 0

    def at(self, rows: Ints, values: Vector) -> Vector:
        """Row ``rows[j]`` when its aggregate takes ``values[j]``."""
        lead = np.append(self.direction.vals, 1.0)[self.direction.indptr[:-1]][rows]

        def substitute(part: Form, owner: Ints) -> tuple[Vector, Matrix]:
            linear = part.linear
            own = np.append(linear.vals, 0.0)[linear.indptr[:-1]] * (linear.counts > 0)
            offset = part.offset + values.take(owner) * (own / lead[owner])
            return offset, Matrix.zeros(linear.size, linear.width)

        free = walk(self.form.take(rows), np.arange(len(rows)), substitute)
        return at_point(free, np.zeros(free.space.size))


def at_variables(form: Form, points: Vector) -> Vector:
    """Row ``i`` at the ``i``-th run of entries of ``points``, which may hold variables."""

    def substitute(part: Form, owner: Ints) -> tuple[Vector, Matrix]:
        rows, cols, values = part.linear.entries
        products = values.times(points.take(owner[rows] * form.space.size + cols))
        offset = part.offset + products.add_up(rows, part.size)
        return offset, Matrix.zeros(part.size, form.space.size)

    return at_point(walk(form, np.arange(form.size), substitute), np.zeros(form.space.size))


def walk(form: Form, owner: Ints, visit: Visit) -> Form:
    """Replace the affine parts at every depth, after giving each row its own term entries."""
    offset, linear = visit(form, owner)
    terms = []
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        own = term.take(entries)
        args = tuple(
            walk(arg, np.repeat(owner[rows], width), visit)
            for arg, width in zip(own.args, own.function.widths, strict=True)
        )
        diagonal = Matrix.of((form.size, own.size), rows, np.arange(own.size), values)
        terms.append((diagonal, Term(own.function, args, own.sources)))
    return Form(form.space, offset, linear, tuple(terms))
