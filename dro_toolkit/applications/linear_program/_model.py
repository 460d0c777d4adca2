"""A linear program with uncertain data, and the questions that it answers."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dro_toolkit.applications.linear_program._data import Data, number
from dro_toolkit.applications.linear_program._frontier import ViolationFrontier
from dro_toolkit.applications.linear_program._solution import ViolationSolution
from dro_toolkit.applications.linear_program._solver import COST, VIOLATION, Solver
from dro_toolkit.applications.linear_program._uncertainty import Uncertainty
from dro_toolkit.arrays import Floats, count
from dro_toolkit.errors import InvalidArgumentError

_SAME = 1e-9
"""Two figures that differ by less than this share are taken for one."""


class ViolationModel:
    """Made by `LinearProgram.with_uncertainty`. It is compiled once, at the first question.

    Every solution is efficient: none is better in objective or violation and as good in the other.
    """

    def __init__(
        self, data: Data, uncertainty: Uncertainty, nominal_feasibility: bool, time_limit: float
    ) -> None:
        self._data, self._uncertainty = data, uncertainty
        self._nominal_feasibility, self._time_limit = nominal_feasibility, time_limit
        self._rows = np.unique(uncertainty.row)

    @property
    def uncertain_rows(self) -> list[Any]:
        """The names of the rows that have an uncertain entry and a positive weight."""
        return [self._data.rows.names[i] for i in self._rows]

    @cached_property
    def nominal(self) -> ViolationSolution:
        """The baseline: of all optima of the nominal program, one with the least violation."""
        x = self._solver.nominal()
        if x is None:
            raise self._infeasible()
        return self._at(x)

    @property
    def most_robust(self) -> ViolationSolution:
        """The best of the solutions with the least violation; the robust optimum if that is 0."""
        return self._most_robust[0]

    @property
    def robust_feasible(self) -> bool:
        """Whether some solution has no violation: whether the robust counterpart is feasible."""
        return self._most_robust[1]

    def best_objective(self, violation: Any = None, *, per_row: Any = None) -> ViolationSolution:
        """The best solution whose worst-case expected violation is within the budgets.

        ``violation`` bounds the total. ``per_row`` bounds each row's weighted violation: one
        number for all, one for each row, or a dict by name that leaves other rows unbounded.
        """
        if violation is None and per_row is None:
            raise InvalidArgumentError("There is no budget; give violation, per_row or both.")
        budget = np.inf if violation is None else number("violation", violation)
        if budget < 0:
            raise InvalidArgumentError(f"violation is {budget:g}, but must be >= 0.")
        limits = self._limits(per_row)
        if (x := self._minimize(COST, budget, limits)) is not None:
            return self._at(x)
        least = self.least_violation(per_row=per_row)
        if least.violation <= budget * (1 + _SAME):
            return least
        raise InvalidArgumentError(
            f"violation is {budget:.10g}, but no solution of {self._data.name} has less than "
            f"{least.violation:.10g}; raise the budget, or take most_robust."
        )

    def least_violation(self, objective: Any = None, *, per_row: Any = None) -> ViolationSolution:
        """The solution of least violation whose objective is at least as good as ``objective``.

        ``objective`` includes the constant. ``per_row`` is as in `best_objective`.
        """
        if objective is None and per_row is None:
            return self.most_robust
        data, limits = self._data, self._limits(per_row)
        goal = data.sense * np.inf if objective is None else number("objective", objective)
        budget = data.sense * (goal - data.constant)
        if budget > -1e19 and (x := self._minimize(VIOLATION, budget, limits)) is not None:
            return self._at(x)
        if (x := self._minimize(COST, np.inf, limits)) is None:
            raise InvalidArgumentError(
                f"No solution of {data.name} keeps every row within per_row; raise it. "
                f"At the least total violation one row has {self.most_robust._of_row.max():.6g}."
            )
        best = self._at(x)
        if data.sense * (best.objective - goal) <= _SAME * abs(best.objective):
            return best
        raise InvalidArgumentError(
            f"objective is {goal:.10g}, but no solution of {data.name} is better than "
            f"{best.objective:.10g}; ask for less."
        )

    def evaluate(self, x: Any) -> ViolationSolution:
        """The objective and violation of any ``x``. Certain rows and bounds are not checked."""
        values = self._data.columns.read("x", x)
        self._data.columns.require(np.isfinite(values), "x", values, "must be finite.")
        return ViolationSolution(
            self._data, self._uncertainty, values, np.zeros(len(self._data.rows))
        )

    def frontier(self, points: int = 10) -> ViolationFrontier:
        """Solve for ``points`` even violation budgets, from the baseline's to the least there is.

        Budgets that give the same solution, as with integer columns, count once.
        """
        points = count("points", points, 2)
        first = self.nominal
        highest = first.violation
        if not self._nominal_feasibility:
            first = self.best_objective(highest)
        last = self.most_robust
        if first.violation - last.violation <= _SAME * highest:
            return ViolationFrontier(self, [first])
        solutions = [last]
        for budget in np.linspace(last.violation, highest, points)[1:-1]:
            solutions.append(self.best_objective(budget))
        solutions.append(first)
        steps = np.diff([solution.violation for solution in solutions], prepend=-np.inf)
        distinct = np.flatnonzero(steps > _SAME * highest)
        return ViolationFrontier(self, [solutions[i] for i in distinct[::-1]])

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._data, self._uncertainty, self._time_limit)

    @cached_property
    def _most_robust(self) -> tuple[ViolationSolution, bool]:
        x, robust = self._solver.most_robust(self._nominal_feasibility)
        if x is None:
            raise self._infeasible()
        solution = self._at(x)
        return solution, robust or solution.violation == 0

    def _minimize(self, goal: int, budget: float, limits: Floats | None = None) -> Floats | None:
        return self._solver.minimize(goal, budget, limits, self._nominal_feasibility)

    def _at(self, x: Floats) -> ViolationSolution:
        return ViolationSolution(self._data, self._uncertainty, x, self._solver.tolerance)

    def _limits(self, per_row: Any) -> Floats | None:
        if per_row is None:
            return None
        limits = self._data.rows.read("per_row", per_row, np.inf)
        self._data.rows.require(limits >= 0, "per_row", limits, "must be >= 0.")
        return limits[self._rows]

    def _infeasible(self) -> InvalidArgumentError:
        return InvalidArgumentError(
            f"{self._data.name} is infeasible at its nominal data; check its rows and bounds. If "
            "only uncertain rows conflict, least_violation works with nominal_feasibility=False."
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy compiles its own solver, since that of HiGHS cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def __repr__(self) -> str:
        return f"<ViolationModel of {self._data.name}: {len(self._rows):,} uncertain rows>"
