"""A concave payoff over a described set; equally, the best case of a convex one."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.aggregate import at_variables
from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.conic.maximise import constraints_on
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import INFINITELY_FAVOURABLE, Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.payoffs import whole_event
from dro_toolkit.rules.eventwise.programme import Programme
from dro_toolkit.set_data.description import Exactness


class OnePointEach(Rule):
    """Each scenario may be replaced by its mean, by Jensen's inequality. Exact.

    With known probabilities that leaves a convex programme for given decisions, so the expression
    must not hold variables. The arguments give the result the name that it has for some set.
    """

    name = "jensen"
    reference = "Jensen's inequality in each scenario"
    needs = "a concave expression without variables"

    def __init__(self, *known_as: str) -> None:
        if known_as:
            self.name, self.reference = known_as

    def applies(self, task: Task) -> Rows:
        return task.set.is_described and task.form.concave & (task.form.fixed | task.value_only)

    def is_exact(self, task: Task) -> Rows:
        return ~task.form.touching(task.set.exactness() < Exactness.CONTINUOUS)

    def build(self, task: Task) -> Counterpart:
        return computed(_values, task)

    def law(self, task: Task) -> Law:
        return _best_points(task)[1]


def _values(task: Task) -> Floats:
    return np.array([_best_points(row)[0] for row in task.single_rows()])


def _best_points(task: Task) -> tuple[float, Law]:
    size, touched = task.space.size, task.form.touches.indices.astype(np.int64)
    cells = whole_event(task, Matrix.selector(touched, size), convex=False).in_every_scenario()
    description = cells.description
    if description.weights is None or description.shifts is None:
        raise UnsupportedError(
            "The probabilities of the scenarios are not known, so a concave expression has to be "
            "piecewise linear; write it as a minimum of affine pieces."
        )
    programme = Programme(cells)
    v = cp.Variable(programme.system.width)
    # A column of the programme is in units of its scenario's probability, so it is the point.
    named = np.flatnonzero(programme.entries.item >= 0)
    width = description.basis.shape[1]
    place = programme.entries.owner[named] * width + programme.entries.item[named]
    u = incidence(place, cells.size + named, (cells.size * width, v.size))
    moves = sp.csr_array(sp.kron(sp.eye_array(cells.size), description.basis) @ u)
    points = Vector.of(cells.center + description.shifts.toarray()) + Vector.of(v).apply(moves)
    values = at_variables(task.form.take(np.zeros(cells.size, dtype=np.int64)), points)
    mean = cp.Maximize(description.weights @ values.expr())
    best = solvers.solve_rescaled(
        cp.Problem(mean, constraints_on(programme.system, v)), "a best case"
    )
    if best == -np.inf:
        raise UnsupportedError(INFINITELY_FAVOURABLE)
    z = np.clip(points.value.reshape(cells.size, size), task.space.lower, task.space.upper)
    return best, Discrete(np.arange(size), z, description.weights)
