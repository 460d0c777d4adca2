"""The Lipschitz bound over a Wasserstein ball with scales and labels, of order 1 or 2."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.reductions import dual_norms, largest
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.cases import SampleCases, steepest_moves
from dro_toolkit.rules.samples.empirical import by_radius
from dro_toolkit.rules.samples.laws import with_far_point
from dro_toolkit.rules.samples.lipschitz import TOO_STEEP
from dro_toolkit.set_data.transport import TransportData


class SteepestCase(Rule):
    """The sample average plus the radius times the largest Lipschitz constant over the labels.

    A constant is at most the dual norm of the steepest slopes along the axes that move. That is
    exact for order 1 on free support, with the 1-norm, for a separable function, and for a function
    of one aggregate, as in logistic regression. Otherwise it is safe, since a ball of order 2 lies
    in that of order 1.
    """

    name = "lipschitz"
    reference = "Shafieezadeh-Abadeh, Kuhn and Mohajerin Esfahani (2019)"
    needs = "a convex expression that grows at most linearly"
    exact_when = "for order 1 on an unbounded support, with the 1-norm or one linear aggregate"

    def applies(self, task: Task) -> Rows:
        cases = SampleCases.of(task)
        return cases.in_all(_everywhere(cases.form).convex)

    def is_exact(self, task: Task) -> Rows:
        ball, cases = task.set, SampleCases.of(task)
        separable = cases.form.every(lambda term: term.dimension == 1) | (ball.norm == 1)
        sharp = separable | Aggregate(cases.form).holds
        return cases.in_all(sharp & ~cases.form.touching(ball.walled)) & (ball.order == 1)

    def build(self, task: Task) -> Counterpart:
        ball, cases, slopes = task.set, SampleCases.of(task), Slopes()
        row, col = _moving_cells(cases.form, ball)
        values, steep = _along_axes(cases.form, row, col, slopes)
        if (steep.any() or slopes.constraints) and not np.all(self.is_exact(task)):
            raise UnsupportedError("The expression may grow faster than linearly.")
        # The two slopes of a convex function sum to at least zero, so the larger is nonnegative.
        steepest = largest(values, np.arange(values.size) // 2, len(row)).nonnegative()
        constants = dual_norms(steepest * ball.scale[col], row, cases.form.size, ball.norm)
        constant = Counterpart.of(
            largest(constants, np.arange(constants.size) // cases.total, task.size),
            slopes.constraints,
            infinite=np.bincount(np.repeat(row, 2)[steep] // cases.total, minlength=task.size) > 0,
            why=TOO_STEEP,
        )
        return by_radius(constant, ball) + cases.average(ball.weights)

    def law(self, task: Task) -> Law | None:
        """A little mass of the steepest case goes far along the best of a few directions."""
        if holding(task.form, Select).any():
            return None
        ball, cases = task.set, SampleCases.of(task)
        row, col = _moving_cells(cases.form, ball)
        rates = _along_axes(cases.form, row, col, Slopes())[0].value.reshape(-1, 2)
        by_axis = np.zeros((cases.total, ball.size))
        by_axis[row, col] = rates.max(axis=1) * (2.0 * rates.argmax(axis=1) - 1)
        aggregate = Aggregate(cases.form).direction.value.toarray()
        moves = steepest_moves(np.vstack([by_axis, aggregate, -aggregate]), ball)
        case = np.tile(np.arange(cases.total), 3)
        gains = Slopes().along(_everywhere(cases.form), case, moves)[0].value
        law, best = Discrete(np.arange(ball.size), ball.samples, ball.weights), gains.argmax()
        if gains[best] <= 0:
            return law
        source = int((ball.weights * (cases.case == case[best])).argmax())
        return with_far_point(law, moves[best] * ball.radius, ball, source)


def _everywhere(form: Form) -> Form:
    return form.rebuilt(form.space.unbounded())


def _moving_cells(form: Form, ball: TransportData) -> tuple[Ints, Ints]:
    row, col = form.cells
    return row[~ball.labels[col]], col[~ball.labels[col]]


def _along_axes(form: Form, row: Ints, col: Ints, slopes: Slopes) -> tuple[Vector, Mask]:
    """The slope far down and far up the axis of each cell, and where it is infinite."""
    signs: Floats = np.tile([-1.0, 1.0], len(row))
    entries = signs, np.repeat(col, 2), np.arange(len(signs) + 1)
    axes = sp.csr_array(entries, (len(signs), form.space.size))
    return slopes.along(_everywhere(form), np.repeat(row, 2), axes)
