"""A Euclidean norm plus an uncertain linear term over one ellipsoid."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.trust_region import maximize_on_ball
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import point_mass
from dro_toolkit.rules.support.quadratic import BallRow, ball_of, is_norm
from dro_toolkit.tolerances import ROUNDING

_STEPS = 200
"""The most trust-region problems for one row of numbers."""


class TiltedNormOnEllipsoid(Rule):
    """``norm(H @ w) + c @ w <= t`` for all ``w = (1, u)`` with ``norm(u) <= 1``. Exact.

    It says that the matrix ``B`` with the rows ``t e_0 - c`` and ``H`` maps one second-order cone
    into another. That holds exactly if ``sum B[i, j] kron(W_i, W_j)``, plus some combination of
    Kronecker products of skew matrices, is positive semidefinite, where the ``W_i`` span the arrow
    matrices. A row of numbers takes a few trust-region problems instead.
    """

    name = "lorentz"
    reference = "Hildebrand (2011)"
    needs = "a 2-norm plus an uncertain linear term, on one ellipsoid"
    limit = SizeLimit(1_600, "entries of semidefinite constraints", free=144)

    def applies(self, task: Task) -> Rows:
        usable = is_norm(task.form.nonlinear_part) & (task.form.linear.counts > 0)
        if task.method == "auto" and usable.any() and task.has_integers:
            # Open solvers do not take integers beside semidefinite cones.
            usable &= task.form.without_offset.fixed
        return usable.any() and ball_of(task.space) is not None and usable

    def size(self, task: Task) -> Floats:
        form, legs = task.form, np.zeros(task.size)
        for weights, term in form.terms:
            legs[weights.rows] = term.function.widths[0]
        ball = ball_of(task.space)
        assert ball is not None
        order = np.maximum(legs, 2) * np.maximum(np.minimum(form.dimension, ball.basis.shape[1]), 2)
        return order**2 * ~form.without_offset.fixed

    def build(self, task: Task) -> Counterpart:
        varying = task.on(task.form.without_offset)
        counterparts = []
        if (rows := np.flatnonzero(varying.form.fixed)).size:
            counterparts.append((rows, computed(_largest, varying.take(rows))))
        for rows in np.flatnonzero(~varying.form.fixed)[:, None]:
            counterparts.append((rows, _counterpart(BallRow.of(varying.take(rows)))))
        return Counterpart.gather(task.size, counterparts) + task.form.offset

    def law(self, task: Task) -> Law:
        row = BallRow.of(task)
        point = row.ball.center + row.ball.basis @ _maximum(row)[1]
        return point_mass(np.arange(task.space.size), point)


def _split(row: BallRow) -> tuple[Matrix, Matrix]:
    """``H`` and ``c``. At a zero of a parameter either may be missing from the row."""
    count = row.left.size - row.tilted
    legs = row.left.take(np.arange(count))
    if row.factor is not None:
        legs = legs.times(row.factor.take(np.zeros(count, dtype=np.int64)))
    return legs, row.left.take(np.array([row.left.size - 1])) * float(row.tilted)


def _largest(task: Task) -> Floats:
    return np.array([_largest_of_row(row) for row in task.single_rows()])


def _largest_of_row(row: Task) -> float:
    if row.form.dimension.any():
        return _maximum(BallRow.of(row))[0]
    return float(at_point(row.form, np.zeros(row.space.size)).value[0])


def _maximum(row: BallRow) -> tuple[float, Floats]:
    """The largest value and its ``u``, for a row of numbers.

    Once ``t`` is at least the largest ``c @ w``, the row exceeds it exactly where the quadratic
    ``norm(H @ w)**2 - (t - c @ w)**2`` is positive. Its maximiser gives the next ``t``.
    """
    legs, (tilt,) = (matrix.value.toarray() for matrix in _split(row))
    slope, gram = tilt[1:], legs.T @ legs

    def gain(u: Floats) -> float:
        return float(np.linalg.norm(legs[:, 0] + legs[:, 1:] @ u) + slope @ u)

    if not len(slope):
        return gain(slope) + tilt[0], slope
    best = maximize_on_ball(slope, np.zeros_like(gram[1:, 1:]), 1.0)
    for _ in range(_STEPS):
        level = gain(best)
        room = np.append(level, -slope)
        excess = gram - np.outer(room, room)
        u = maximize_on_ball(excess[0, 1:], excess[1:, 1:], 1.0)
        u /= np.linalg.norm(u)
        if gain(u) <= level * (1 + ROUNDING):
            return level + tilt[0], best
        best = u
    raise SolveError("The largest value of a norm on an ellipsoid was not found; rescale the data.")


def _counterpart(row: BallRow) -> Counterpart:
    """The matrix inequality of `TiltedNormOnEllipsoid`, for a row with variables."""
    (legs, tilt), t = _split(row), cp.Variable()
    top = Matrix.of((1, tilt.width), np.zeros(1, np.int64), np.zeros(1, np.int64), t) - tilt
    whole = Matrix.stack([top, legs])
    # A cone in two dimensions has no such arrow matrix, so it is padded with a zero.
    p, q = max(whole.size - 1, 2), max(whole.width - 1, 2)
    rows, cols, values = whole.entries
    arrows = sp.csc_array(sp.kron(_arrows(p), _arrows(q)))[:, rows * (q + 1) + cols]
    skews = sp.csr_array(sp.kron(_skews(p), _skews(q)))
    flat = values.apply(sp.csr_array(arrows)) + Vector.of(cp.Variable(skews.shape[1])).apply(skews)
    order = np.arange(flat.size).reshape(p, p, q, q).transpose(0, 2, 1, 3).ravel()
    return Counterpart.of(t, [flat.take(order).expr((p * q, p * q)) >> 0])


def _arrows(order: int) -> sp.csr_array:
    """Maps ``x`` to the flat ``[[x[0] + x[1], x[2:]], [x[2:], (x[0] - x[1]) I]]``."""
    basis, rest = np.zeros((order, order, order + 1)), np.arange(1, order)
    basis[:, :, 0], basis[:, :, 1] = np.eye(order), -np.eye(order)
    basis[0, 0, 1] = basis[0, rest, rest + 1] = basis[rest, 0, rest + 1] = 1
    return sp.csr_array(basis.reshape(order**2, -1))


def _skews(order: int) -> sp.csr_array:
    """A basis of the flat skew-symmetric matrices, one a column."""
    i, j = np.triu_indices(order, 1)
    eye = sp.eye_array(order**2, format="csc")
    return sp.csr_array(eye[:, i * order + j] - eye[:, j * order + i])
