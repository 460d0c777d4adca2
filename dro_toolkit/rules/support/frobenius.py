"""A residual norm over a ball in the Frobenius norm around its matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.conic import product
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Norm, Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.reductions import norms
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.quadratic import ball_of, is_norm


class _Residual(NamedTuple):
    """The legs ``nominal + U @ slopes`` of a norm, for all ``U`` in the unit Frobenius ball."""

    nominal: Vector
    slopes: Vector


class FrobeniusBall(Rule):
    """``max |r + U v| = |r| + |v|`` over the matrices ``U`` of Frobenius norm at most 1. Exact.

    ``U v`` ranges over the ball of radius ``|v|``. So ``|(A + E) x - b|`` is at worst
    ``|A x - b| + radius |x|``, and a sum of squares is the square of that.
    """

    name = "frobenius"
    reference = "El Ghaoui and Lebret (1997)"
    needs = "a 2-norm or a sum of squares, each leg with the same slopes in its own part of a ball"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = is_norm(form) | (
            form.every(
                lambda t: t.every(lambda arg: arg.is_affine) & isinstance(t.function, Square)
            )
            & ~form.is_affine
        )
        rows &= form.convex & (form.linear.counts == 0) & ~form.without_offset.numeric
        if not rows.any() or ball_of(task.space) is None:
            return False
        for i in np.flatnonzero(rows):
            rows[i] = _residual(form.take(np.array([i]))) is not None
        return rows

    def build(self, task: Task) -> Counterpart:
        values = []
        for row in task.single_rows():
            residual, ((weights, term),) = _residual(row.form), row.form.terms
            assert residual is not None
            lengths = [norms(legs, np.zeros(legs.size, np.int64), 1, 2) for legs in residual]
            length = Form.free(task.space, Vector.sum(lengths))
            if isinstance(term.function, Norm):
                values.append(length.offset.times(weights.entries[2]))
            else:
                values.append(at_point(Form.call(Square(), [length]), task.space.center))
        return Counterpart.of(Vector.stack(values) + task.form.offset)


def _residual(row: Form) -> _Residual | None:
    """The structure of one row, if it has it."""
    ball, ((weights, term),) = ball_of(row.space), row.terms
    assert ball is not None
    (legs,) = term.take(weights.entries[1]).args
    if isinstance(term.function, Square):
        if not weights.numeric.all():
            return None
        legs = legs * np.sqrt(weights.vals)
    leg, cols, slopes = product(legs.linear, ball.basis).entries
    counts = np.bincount(leg, minlength=legs.size)
    if legs.size < 2 or not counts[0] or np.ptp(counts) or len(np.unique(cols)) < len(cols):
        return None
    first = np.arange(slopes.size) % counts[0]
    if (slopes - slopes.take(first)).counts.any():
        return None
    return _Residual(at_point(legs, ball.center), slopes.take(np.arange(counts[0])))
