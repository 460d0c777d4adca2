"""A convex function of any growth over a Wasserstein ball, through its worst value."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.empirical import at_samples


class WorstChord(Rule):
    """``min over p >= 0 of radius p + mean_i max(f(z_i), M - p r_i)``. Safe.

    ``M`` bounds ``f`` on the support, and ``r_i`` is the distance from the sample ``z_i`` to the
    nearest end of a range. Along a ray from ``z_i``, ``f(z) - p |z - z_i|`` is convex. So it is
    largest at ``z_i``, or where the ray leaves the support, at least ``r_i`` away in every norm; on
    a ray that never leaves, a convex function below ``M`` does not rise. This bounds the inner
    supremum of the dual. The result is at most ``M``, and the sample average at radius 0.
    """

    name = "worst-chord"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 4.2, with convexity along each ray"
    needs = "a convex expression that is bounded on the support"
    exact = False

    def applies(self, task: Task) -> Rows:
        space = task.space
        return task.form.convex & task.form.touching(
            np.isfinite(space.lower) | np.isfinite(space.upper)
        )

    def build(self, task: Task) -> Counterpart:
        ball, form, count = task.set, task.form.without_offset, len(task.set.samples)
        worst = task.on(form, operator="value").counterpart()
        if worst.endless.any():
            raise UnsupportedError("The expression is not bounded on the support.")
        room = np.minimum(ball.samples - ball.lower, ball.upper - ball.samples)
        coordinates = np.split(form.touches.indices, form.touches.indptr[1:-1])
        distances = np.array([room[:, touched].min(axis=1) for touched in coordinates])
        unit = np.maximum(distances.max(axis=1), ball.radius)
        price, bounds = Vector.of(cp.Variable(task.size, nonneg=True)), UpperBounds()
        stay, row = at_samples(form, ball.samples)
        leave = bounds.affine(worst.value).take(row)
        leave -= price.take(row) * (distances / unit[:, None]).ravel()
        both = Vector.stack([stay, leave]).take(np.arange(2 * stay.size).reshape(2, -1).T.ravel())
        best = largest(both, np.arange(both.size) // 2, stay.size) * np.tile(
            ball.weights, task.size
        )
        value = best.add_up(np.arange(best.size) // count, task.size) + price * (ball.radius / unit)
        counterpart = replace(worst, value=value + task.form.offset)
        return counterpart.subject_to(bounds.constraints)
