"""One HiGHS model that answers every question by new bounds and costs, from its last basis."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from dro_toolkit.applications.linear_program._counterpart import (
    Scaling,
    compile_counterpart,
    typical,
)
from dro_toolkit.applications.linear_program._data import Data
from dro_toolkit.applications.linear_program._face import Optimum
from dro_toolkit.applications.linear_program._uncertainty import Uncertainty
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.errors import InvalidArgumentError, SolveError

COST, VIOLATION = 0, 1
"""The two goals. The cost is the objective without its constant, negated if that is maximised."""

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    # Without a fresh factorisation at its end, a warm start passes on its rounding errors.
    "no_unnecessary_rebuild_refactor": False,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
}
_TOLERANCE = 1e-9
_USUAL = {
    "solver": "choose",
    "presolve": "choose",
    "simplex_strategy": 0,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
}
_LOOSE = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    _LOOSE,
    {**_LOOSE, "solver": "ipm"},
    {**_LOOSE, "presolve": "off"},
)
_SLACKS = (0.0, 1e-10, 1e-8, 1e-7, 1e-6)
"""By what share an optimal value is relaxed, in turn, when it becomes a constraint."""
_BINDING = 1e-7
"""A budget with a larger dual value binds, so that the other goal has no ties to break."""


class Solver:
    """Minimises the cost or the violation under budgets on both."""

    def __init__(self, data: Data, uncertainty: Uncertainty, time_limit: float) -> None:
        self.data, self.uncertainty, self.time_limit = data, uncertainty, time_limit
        self.scaling = Scaling.of(data)
        self.tolerance = _TOLERANCE / self.scaling.row
        """By how much a solution may miss each row."""
        self.highs = highspy.Highs()
        self._set(_OPTIONS)
        cost = data.sense * data.c * self.scaling.column
        self._load_program(cost / typical(cost))
        self.optimum = Optimum.of(self.highs) if self._run() else None
        """The nominal optimum; None if the program is infeasible."""

        added = compile_counterpart(data, uncertainty, self.scaling)
        self.exact, self.unit = added.exact, added.unit
        self.v = len(cost) + np.arange(len(added.unit))
        self.units = np.array([typical(cost), typical(added.unit)])
        self.goals = np.zeros((2, added.matrix.shape[1]))
        self.goals[COST, : len(cost)], self.goals[VIOLATION, self.v] = cost, added.unit
        self.goals /= self.units[:, None]
        self._check(self.highs.addVars(len(added.lower), added.lower, added.upper))
        self._add_rows(added.matrix, added.row_lower, added.row_upper)
        self.goal_rows = self.highs.getNumRow() + np.arange(2)
        self._add_rows(sp.csr_array(self.goals), np.full(2, -np.inf), np.full(2, np.inf))

    def minimize(
        self, goal: int, budget: float, per_row: Floats | None, nominal_feasibility: bool
    ) -> Floats | None:
        """The ``x`` with the least ``goal`` within a budget on the other; None if there is none.

        Ties go to the other goal, so that no solution is better in one and as good in the other.
        """
        self._restrict(per_row, nominal_feasibility)
        other = 1 - goal
        self._aim(goal, budget / self.units[other])
        if not self._run():
            return None
        solution = self.highs.getSolution()
        binding = solution.dual_valid and abs(solution.row_dual[self.goal_rows[other]]) > _BINDING
        return self._x() if binding else self._among_optima(other, Optimum.of(self.highs))

    def nominal(self) -> Floats | None:
        """The nominal optimum of least violation; None if the program is infeasible."""
        if self.optimum is None:
            return None
        self._restrict(None, nominal_feasibility=True)
        return self._among_optima(VIOLATION, self.optimum)

    def most_robust(self, nominal_feasibility: bool) -> tuple[Floats | None, bool]:
        """The best ``x`` of least violation, and whether that violation is known to be zero."""
        self._restrict(np.zeros(len(self.v)), nominal_feasibility)
        self._aim(COST, np.inf)
        basis = self.highs.getBasis()
        if self._attempt({}) == _Status.kOptimal:
            return self._x(), True
        self._resume(basis)
        return self.minimize(VIOLATION, np.inf, None, nominal_feasibility), False

    def _among_optima(self, goal: int, optimum: Optimum) -> Floats:
        """The least ``goal`` among the optima of the other goal."""
        basis, other = self.highs.getBasis(), 1 - goal
        size = max(abs(optimum.value), 1)
        if optimum.face is not None:
            # A budget at the optimum would leave a sliver whose width depends on tolerances.
            self._aim(goal, np.inf)
            with optimum.face.held(self.highs):
                if self._attempt({}) == _Status.kOptimal:
                    reached = self.highs.getSolution().row_value[self.goal_rows[other]]
                    if reached <= optimum.value + _TOLERANCE * size:
                        return self._x()
            self._resume(basis)
        for slack in _SLACKS:
            self._aim(goal, optimum.value + slack * size)
            if self._attempt({}) == _Status.kOptimal:
                return self._x()
            self._resume(basis)
        if not self._run():
            raise self._failure("it lost an optimum that it had found")
        return self._x()

    def _resume(self, basis: Any) -> None:
        """Leave the basis of a failed solve, which may be far from any solution."""
        self.highs.clearSolver()
        if basis.valid:
            self.highs.setBasis(basis)

    def _aim(self, goal: int, budget: float) -> None:
        size = self.goals.shape[1]
        self.highs.changeColsCost(size, np.arange(size), self.goals[goal])
        self.highs.changeRowBounds(self.goal_rows[goal], -np.inf, np.inf)
        self._check(self.highs.changeRowBounds(self.goal_rows[1 - goal], -np.inf, budget))

    def _restrict(self, per_row: Floats | None, nominal_feasibility: bool) -> None:
        most = np.full(len(self.v), np.inf) if per_row is None else per_row / self.unit
        self.highs.changeColsBounds(len(self.v), self.v, np.zeros(len(self.v)), most)
        row, is_lower = self.uncertainty.row, self.uncertainty.is_lower
        lower, upper = (
            end * self.scaling.row for end in (self.data.row_lower, self.data.row_upper)
        )
        if not nominal_feasibility:
            lower[row[is_lower]], upper[row[~is_lower]] = -np.inf, np.inf
        for i in row.tolist():
            self.highs.changeRowBounds(i, lower[i], upper[i])

    def _load_program(self, cost: Floats) -> None:
        data, row, column = self.data, self.scaling.row, self.scaling.column
        self._check(self.highs.addVars(len(cost), data.lower / column, data.upper / column))
        self.highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        if (integer := np.flatnonzero(data.integer)).size:
            kinds = np.full(integer.size, highspy.HighsVarType.kInteger.value, np.uint8)
            self._check(self.highs.changeColsIntegrality(integer.size, integer, kinds))
        matrix = sp.csr_array(sp.diags_array(row) @ data.A @ sp.diags_array(column))
        self._add_rows(matrix, data.row_lower * row, data.row_upper * row)

    def _add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> None:
        entries = (matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        self._check(self.highs.addRows(len(lower), lower, upper, *entries))

    def _run(self) -> bool:
        """Solve: True if optimal, False if infeasible. A warm start is trusted only if optimal."""
        status = self._attempt({})
        for options in _RETRIES:
            if status == _Status.kOptimal:
                break
            self.highs.clearSolver()
            status = self._attempt(options)
            if status == _Status.kInfeasible:
                return False
        if status == _Status.kOptimal:
            return True
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            kind = "unbounded" if status == _Status.kUnbounded else "unbounded or infeasible"
            raise InvalidArgumentError(
                f"{self.data.name} is {kind}; check its bounds, and whether to maximise."
            )
        raise self._failure(self.highs.modelStatusToString(status))

    def _attempt(self, options: dict[str, Any]) -> Any:
        # The clock of the simplex method runs on over all solves; that of the MIP solver restarts.
        spent = 0.0 if self.data.integer.any() else self.highs.getRunTime()
        self._set({**_USUAL, **options, "time_limit": spent + self.time_limit})
        if self.data.integer.any():
            # Any other choice would drop the integrality.
            self._set({"solver": "choose"})
        with threads_left_open():
            self.highs.run()
        if self.highs.getModelStatus() == _Status.kTimeLimit:
            raise SolveError(
                f"A solve of {self.data.name} passed time_limit={self.time_limit:g} s; raise it."
            )
        return self.highs.getModelStatus()

    def _x(self) -> Floats:
        data = self.data
        x = np.array(self.highs.getSolution().col_value[: len(data.c)]) * self.scaling.column
        return np.where(data.integer, x.round(), x.clip(data.lower, data.upper)) + 0.0

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def _check(self, status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise self._failure("it refused the size of a number")

    def _failure(self, cause: str) -> SolveError:
        return SolveError(
            f"HiGHS gave no accurate answer for {self.data.name} ({cause}). Rescale the data and "
            "the weights so that their numbers are closer to 1, and try again."
        )
