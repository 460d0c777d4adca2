"""A few scenarios that no decision can serve together."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.bracket.model import Model, holds_recourse
from dro_toolkit.algorithms.bracket.relaxations import complete_decision
from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.scenario.finder import Finder
from dro_toolkit.algorithms.scenario.worst import Scenario, is_worst_value
from dro_toolkit.algorithms.solving import Solver
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.scenarios import at_point, values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.tolerances import FEASIBLE

MAX_SCENARIOS = 200
"""The most scenarios that the search collects."""


class _Case(NamedTuple):
    """One row of one atom at one point."""

    atom: int
    row: int
    point: Floats


def conflict(
    problem: cp.Problem, solve: Solver, clock: Clock, rng: np.random.Generator
) -> tuple[Scenario, ...] | None:
    """Scenarios whose second stages alone make the problem infeasible; None if none are found.

    While there is time, each is shown to be needed. There are none if the first stage is
    infeasible by itself.
    """
    search = _Search(problem, solve, clock, rng)
    cases: list[_Case] = []
    while search.is_feasible(cases):
        new = search.violated(thorough=False) or search.violated(thorough=True)
        if not new or len(cases) > MAX_SCENARIOS or clock.remaining == 0:
            return None
        cases += new
    for case in list(cases):
        others = [other for other in cases if other is not case]
        if clock.remaining > 0 and not search.is_feasible(others):
            cases = others
    return tuple(map(search.scenario, cases))


class _Search:
    """Each atom becomes a level, above its rows at some points if it is a worst value.

    An expectation only needs its rows to be finite at those points.
    """

    def __init__(
        self, problem: cp.Problem, solve: Solver, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.problem, self.solve, self.clock = problem, solve, clock
        self.model = Model(problem, holds_recourse)
        self.tasks = [atom.plan.request.task() for atom in self.model.atoms]
        self.finders = [Finder(task.space, rng, repeats=10 * task.size) for task in self.tasks]
        self.levels = [cp.Variable(task.size) for task in self.tasks]
        self.capped = [
            is_worst_value(task) and self.model.is_guarded(atom)
            for atom, task in zip(self.model.atoms, self.tasks, strict=True)
        ]

    def is_feasible(self, cases: list[_Case]) -> bool:
        _, constraints = self.model.relaxed([Counterpart.of(level) for level in self.levels])
        for atom, row, point in cases:
            value = at_point(self.tasks[atom].form.take(np.array([row])), point).expr()
            constraints.append(
                value <= (self.levels[atom][row] if self.capped[atom] else cp.Variable())
            )
        feasibility = cp.Problem(cp.Minimize(0), constraints)
        return self.solve(feasibility, "a scenario of infeasibility") < np.inf

    def violated(self, thorough: bool) -> list[_Case]:
        """For each row, a point at which the present decision fails, if one is found."""
        complete_decision(self.problem)
        cases = []
        for atom, task in enumerate(self.tasks):
            levels = self.levels[atom].value if self.capped[atom] else None
            for row in map(int, np.flatnonzero(holding(task.form, SecondStage))):
                point, value = self._worst(atom, row, thorough)
                above = levels is not None and value - levels[row] > FEASIBLE * abs(levels[row])
                if value == np.inf or above:
                    cases.append(_Case(atom, row, point))
        return cases

    def scenario(self, case: _Case) -> Scenario:
        atom = self.model.atoms[case.atom]
        request, index = atom.plan.request, np.unravel_index(case.row, atom.shape)
        value = request.sense * np.inf
        return Scenario(case.point, request.uncertains, value, True, tuple(map(int, index)))

    def _worst(self, atom: int, row: int, thorough: bool) -> tuple[Floats, float]:
        """The worst point that is found among those which the operator cannot overlook."""
        task = self.tasks[atom]
        if is_worst_value(task) or _weighs_whole_support(task):
            worst = self.finders[atom].find(task.form, row, self.clock, thorough)
            return worst.points[0], worst.values[0]
        if _is_average(task) and len(task.space.sets) == 1 and isinstance(task.set, BallData):
            values = values_at(task.form.take(np.array([row])), task.set.samples)[:, 0]
            return task.set.samples[values.argmax()], values.max()
        return task.space.center, -np.inf


def _is_average(task: Task) -> bool:
    return task.operator in ("expectation", "cvar")


def _weighs_whole_support(task: Task) -> bool:
    """Whether a convex row that is infinite anywhere on the support has an infinite supremum."""
    spread_out = (
        isinstance(s, MeanMADData) or (isinstance(s, BallData) and not s.on_samples)
        for s in task.space.sets
    )
    return _is_average(task) and all(spread_out) and bool(task.form.convex.all())
