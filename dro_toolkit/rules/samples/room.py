"""A support that the worst law of a CVaR never reaches."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.space import Space
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task


class RoomToMove(Rule):
    """The CVaR of an affine row is that on free support, if no end is within ``radius / eps``.

    On free support a worst law moves the worst ``eps`` of the mass by ``radius / eps``, along the
    steepest direction. With that much room it lies in the box too, so the rule is exact. It spares
    the multipliers of the ends, which each sample has under the norms 2 and infinity.
    """

    name = "lipschitz"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 6.3"
    needs = "an affine expression, and a support far from the samples"
    structural = True

    def applies(self, task: Task) -> Rows:
        ball, (rows, cols, _) = task.set, task.form.linear.entries
        room = np.minimum(
            ball.upper - ball.samples.max(axis=0), ball.samples.min(axis=0) - ball.lower
        )
        if ball.norm == 1 or task.settings or np.isinf(room).all():
            return False
        cramped = room[cols] * task.eps[rows] < ball.radius
        return task.form.is_affine & (np.bincount(rows[cramped], minlength=task.size) == 0)

    def build(self, task: Task) -> Counterpart:
        endless = np.full(task.space.size, np.inf)
        free = Space([task.set.changed(lower=-endless, upper=endless)])
        return task.on(task.form.rebuilt(free)).counterpart()
