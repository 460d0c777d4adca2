"""Worst cases of one quadratic form that are themselves quadratic."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.quadratic_form import QuadraticForm, known_forms, signed_roots
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.matrix.definite import AffineMatrix, least_eigenvalue
from dro_toolkit.rules.matrix.lifting import is_plain_form
from dro_toolkit.rules.support.quadratic import ball_of

_ROUND = 1e-9
"""Relative to its axes, by how much an ellipsoid may differ from a ball."""


class MatrixInBox(Rule):
    """``x @ C @ x + abs(x) @ R @ abs(x)`` for ``abs(S - C) <= R`` (Tutuncu and Koenig 2004).

    If the signs of ``x`` are declared, that is one quadratic form. Otherwise a diagonal moves from
    ``C`` to ``R``, which changes nothing, until both terms are convex. Exact if they then are.
    Unless ``exact``, their negative eigenvalues are dropped, which is safe.
    """

    name = "matrix-box"
    reference = "Tutuncu and Koenig (2004)"
    needs = "one quadratic form whose matrix ranges over a box, entry by entry"

    def __init__(self, exact: bool = True) -> None:
        self.exact = exact

    def applies(self, task: Task) -> Rows:
        usable = _is_one_form(task.form)
        if usable.any():
            usable &= ~task.form.touching(~boxed(task.space))
            rows = np.flatnonzero(usable)
            usable[rows] = [_is_entrywise(matrix) for _, matrix in _forms(task.form.take(rows))]
        return usable

    def build(self, task: Task) -> Counterpart:
        bounds, values = UpperBounds(), []
        for x, matrix in _forms(task.form):
            low, high = matrix.ranges
            nonneg, nonpos = x.signs
            if (nonneg | nonpos).all():
                same = np.equal.outer(nonneg, nonneg)
                values.append(self._form(x, np.where(same, high, low)))
                continue
            middle, radius, units = (low + high) / 2, (high - low) / 2, matrix.units
            moved = -least_eigenvalue(radius / np.sqrt(np.outer(units, units))) * np.diag(units)
            sizes = bounds.affine(x.abs())
            moved *= bool(moved[0, 0] > 0)
            values.append(
                self._form(x, middle - moved) + known_forms(sizes, (radius + moved)[None])
            )
        return bounds.attach(Vector.stack(values) + task.form.offset)

    def _form(self, x: Vector, matrix: Floats) -> Vector:
        if not self.exact:
            (signs,), (roots,) = signed_roots(matrix[None])
            matrix = roots.T * (signs > 0) @ roots
        return known_forms(x, matrix[None])


class MatrixInBall(Rule):
    """``x @ (C + r I) @ x`` for ``norm(S - C, "fro") <= r``, by Cauchy and Schwarz. Exact.

    It may also be ``D @ (S - C) @ D`` that lies in the ball, for a diagonal ``D``.
    """

    name = "matrix-ball"
    reference = "the inequality of Cauchy and Schwarz"
    needs = "one quadratic form whose matrix ranges over a ball of the Frobenius norm"

    def applies(self, task: Task) -> Rows:
        usable = _is_one_form(task.form)
        rows = np.flatnonzero(usable)
        usable[rows] = [_worst_in_ball(m) is not None for _, m in _forms(task.form.take(rows))]
        return usable

    def build(self, task: Task) -> Counterpart:
        values = [known_forms(x, np.array([_worst_in_ball(m)])) for x, m in _forms(task.form)]
        return Counterpart.of(Vector.stack(values) + task.form.offset)


def _is_one_form(form: Form) -> Mask:
    """Which rows are an offset plus a number times one form."""
    if not any(isinstance(term.function, QuadraticForm) for _, term in form.terms):
        return np.zeros(form.size, dtype=bool)
    single = (form.summand_counts == 1) & (form.linear.counts == 0) & form.every(is_plain_form)
    return np.logical_and.reduce([single, *(weights.numeric for weights, _ in form.terms)])


def _forms(form: Form) -> Iterator[tuple[Vector, AffineMatrix]]:
    """For each such row, ``x`` and the matrix with the weight taken in."""
    for row in np.arange(form.size)[:, None]:
        ((weights, term),) = form.take(row).terms
        x, matrix = term.take(weights.cols).args
        yield x.offset, AffineMatrix.of(matrix * weights.vals[0])


def _upper_triangle(matrix: AffineMatrix) -> sp.csr_array:
    return matrix.slopes[np.flatnonzero(np.tri(matrix.order, dtype=bool).T)]


def _is_entrywise(matrix: AffineMatrix) -> bool:
    """Whether the entries have finite ranges, and no coordinate moves two of them."""
    alone = np.bincount(_upper_triangle(matrix).indices).max(initial=0) <= 1
    return bool(alone and np.isfinite(matrix.ranges).all())


def _worst_in_ball(matrix: AffineMatrix) -> Floats | None:
    """The matrix of the worst case, if the entries move as they do in a scaled ball."""
    if (ball := ball_of(matrix.space)) is None:
        return None
    moves = _upper_triangle(matrix) @ ball.basis
    gram, (row, column) = sp.csr_array(moves @ moves.T), np.triu_indices(matrix.order)
    radii = np.sqrt(gram.diagonal()[row == column])
    wanted = radii[row] * radii[column] / np.where(row == column, 1, 2)
    if not wanted.all():
        return None
    scale = sp.diags_array(1 / np.sqrt(wanted))
    if abs(scale @ gram @ scale - sp.eye_array(len(row))).max() > _ROUND:
        return None
    return matrix.at(ball.center) + np.diag(radii)
