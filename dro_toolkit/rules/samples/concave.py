"""A concave function over a Wasserstein ball; equally, the best case of a convex one."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.aggregate import at_variables
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.laws import distances


class ConcaveTransport(Rule):
    """Move each sample to one new point, which suffices by Jensen's inequality. Exact.

    That is a convex programme for given decisions, so the expression must not hold variables.
    """

    name = "wasserstein"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 4.4"
    needs = "a concave expression without variables"

    def applies(self, task: Task) -> Rows:
        return task.form.concave & (task.form.fixed | task.value_only)

    def build(self, task: Task) -> Counterpart:
        return computed(_values, task)

    def law(self, task: Task) -> Law:
        return _solve(task)[1]


def _values(task: Task) -> Floats:
    return np.array([_solve(row)[0] for row in task.single_rows()])


def _solve(task: Task) -> tuple[float, Law]:
    own, n = task.set, len(task.set.samples)
    move = cp.Variable(own.samples.shape)
    points = Vector.of(own.samples) + Vector.of(move) * own.radius
    values = at_variables(task.form.take(np.zeros(n, dtype=np.int64)), points)
    constraints = [cp.sum(distances(move, own.norm)) <= n]
    for sign, ends in ((1, own.upper), (-1, own.lower)):
        if (at := np.flatnonzero(np.isfinite(ends))).size:
            constraints.append(
                sign * move[:, at] <= sign * (ends - own.samples)[:, at] / own.radius
            )
    best = solvers.solve_rescaled(
        cp.Problem(cp.Maximize(cp.mean(values.expr())), constraints), "a best case"
    )
    moved = np.clip(points.value.reshape(n, -1), own.lower, own.upper)
    return best, Discrete(np.arange(own.size), moved, np.full(n, 1 / n))
