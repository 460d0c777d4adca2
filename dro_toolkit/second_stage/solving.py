"""Solve a second stage for many right-hand sides, each from the basis of the one before."""

from __future__ import annotations

from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import Any, NamedTuple

import cvxpy as cp
import highspy
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.errors import SolveError, TooLargeError, UnboundedError
from dro_toolkit.extras import optional
from dro_toolkit.second_stage.copies import stacked
from dro_toolkit.second_stage.stage import Arguments, Stage

MAX_WORK = 500_000_000
"""The most scenarios times coefficients of the stage that one evaluation may solve."""
_LEAST_WORK = 1000
"""What one solve counts at least."""
_PATIENCE = 2.0
"""Seconds after which a progress bar appears."""
_HIGHS = {"output_flag": False, "mip_rel_gap": 1e-9, "infinite_bound": np.inf}
"""By default HiGHS rejects a demand past 1e20, and then keeps that of the scenario before."""
_STATUS = highspy.HighsModelStatus


class Solution(NamedTuple):
    """The optimum of one scenario. Where that is infinite, there is no ``y``."""

    value: float
    y: Floats | None = None


def optimal_values(stage: Stage, arguments: Floats) -> Floats:
    """``Q`` for each row of ``arguments``; inf where the stage is infeasible."""
    # Sorting also puts like scenarios next to each other, which keeps the bases warm.
    distinct, position = np.unique(arguments, axis=0, return_inverse=True)
    if len(distinct) * max(stage.size, _LEAST_WORK) > MAX_WORK:
        raise TooLargeError(
            f"The second stage would be solved in {len(distinct):,} scenarios, with "
            f"{stage.size:,} coefficients each, past the limit of {MAX_WORK:,} for their product. "
            "Use fewer uncertain coordinates, or sample them with bracket or simulate."
        )
    solver, scenarios = solver_for(stage), iter(distinct)
    if find_spec("tqdm") and len(distinct) > 1:
        shown = {"desc": "second stages", "delay": _PATIENCE, "leave": False, "disable": None}
        scenarios = optional("tqdm", "data", "A progress bar").tqdm(distinct, **shown)
    with threads_left_open():
        values = [solver.solve(scenario).value for scenario in scenarios]
    return np.array(values)[position.ravel()]


def solver_for(stage: Stage) -> Solver:
    """A new solver that suits the cones of the stage."""
    return (LinearSolver if stage.system.cones.polyhedral else ConicSolver)(stage)


class Solver(ABC):
    """Holds one stage, and solves it for one scenario after the other."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self._cost_unit = stage.cost_unit

    def solve(self, arguments: Floats, scenario: Any = None) -> Solution:
        """The optimum for the arguments, side by side.

        A first stage from a solver may leave this one infeasible by that solver's error. So a stage
        counts as infeasible only if it still is with every row loosened by that share of its own
        right-hand side.
        A solver may start a named ``scenario`` from where it last left that one.
        """
        given = self.stage.split(arguments)
        unlimited = (given.limits == np.inf) & self.stage.system.cones.polyhedral
        sides = np.append(np.where(unlimited, 0, given.limits), given.offsets)
        if not np.isfinite(np.append(sides, given.coefficients)).all():
            return Solution(np.inf)
        sizes = np.maximum(np.abs(sides), 1)
        y = self._minimiser(given, 0 * sizes)
        if y is None:
            y = self._minimiser(given, tolerances.FEASIBLE * sizes)
        return Solution(np.inf) if y is None else Solution(float(self.stage.cost @ y), y)

    @abstractmethod
    def slopes(self) -> Floats:
        """A subgradient in the right-hand sides at the last finite optimum, padded with zeros."""

    @abstractmethod
    def _minimiser(self, given: Arguments, room: Floats) -> Floats | None:
        """The best ``y`` with each varying row loosened by its ``room``, if there is one."""


class LinearSolver(Solver):
    """HiGHS, which keeps its basis between scenarios."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        matrix, offset, cones = stage.system
        self._equation = cones.rows_of(Kind.ZERO)
        self._rows = np.append(stage.limit_rows, stage.offset_rows).astype(np.int32)
        self.highs = highspy.Highs()
        for option, value in _HIGHS.items():
            self.highs.setOptionValue(option, value)
        if not stage.integer.any():
            self.highs.setOptionValue("presolve", "off")
            # Devex pricing: exact edge weights cost more at each new basis than they save.
            self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        width, columns = matrix.shape[1], np.arange(matrix.shape[1], dtype=np.int32)
        self.highs.addVars(width, np.where(stage.nonneg, 0, -np.inf), np.full(width, np.inf))
        self.highs.changeColsCost(width, columns, stage.cost / self._cost_unit)
        if stage.integer.any():
            self.highs.changeColsIntegrality(width, columns, stage.integer.astype(np.uint8))
        lower = np.where(self._equation, offset, -np.inf)
        sparse = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self.highs.addRows(len(offset), lower, offset, *sparse)
        self._bases: dict[Any, highspy.HighsBasis] = {}

    def solve(self, arguments: Floats, scenario: Any = None) -> Solution:
        if scenario in self._bases:
            self.highs.setBasis(self._bases[scenario])
        solution = super().solve(arguments)
        if scenario is not None and solution.y is not None:
            self._bases[scenario] = self.highs.getBasis()
        return solution

    def slopes(self) -> Floats:
        prices = np.array(self.highs.getSolution().row_dual)[self._rows] * self._cost_unit
        return np.append(prices, np.zeros(self.stage.coefficient_count))

    def _minimiser(self, given: Arguments, room: Floats) -> Floats | None:
        rows, products = self._rows, self.stage.products
        sides = self.stage.system.offset[rows] + np.append(given.limits, given.offsets)
        lower = np.where(self._equation[rows], sides - room, -np.inf)
        self.highs.changeRowsBounds(len(rows), rows, lower, sides + room)
        if products.row.size:
            values = products.value * given.coefficients[products.coefficient]
            row, column, place = pairs(products.row, products.column)
            for entry in zip(row, column, np.bincount(place, values), strict=True):
                self.highs.changeCoeff(*entry)
        status = self._status()
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            self.highs.clearSolver()
            status = self._status()
        if status == _STATUS.kUnboundedOrInfeasible:
            self.highs.setOptionValue("presolve", "off")
            status = self._status()
        if status == _STATUS.kOptimal:
            return np.array(self.highs.getSolution().col_value)
        if status == _STATUS.kInfeasible:
            return None
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            raise _unbounded()
        raise SolveError(
            f"The solve for a second stage ended with {self.highs.modelStatusToString(status)!r}. "
            "Rescale the data so that its numbers are closer to 1, and try again."
        )

    def _status(self) -> Any:
        with threads_left_open():
            self.highs.run()
        return self.highs.getModelStatus()


class ConicSolver(Solver):
    """CVXPY, which compiles the stage once with its arguments as parameters."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._given = Arguments(*(cp.Parameter(n) if n else None for n in stage.widths))
        first, sides = stage.widths.limits, stage.widths.limits + stage.widths.offsets
        self._room = cp.Parameter(sides, nonneg=True) if sides else None
        room: Any = self._room
        limits, offsets, coefficients = self._given
        constraints, self._priced = [], []
        if limits is not None:
            loosened, limits = limits + room[:first], cp.Variable(limits.size)
            self._priced.append(limits == loosened)
        if offsets is not None:
            moves = cp.Variable(offsets.size)
            loosened = offsets + cp.multiply(room[first:], moves)
            offsets = cp.Variable(offsets.size)
            self._priced.append(offsets == loosened)
            constraints = [moves <= 1, moves >= -1]
        self._copy = stacked(stage, Arguments(limits, offsets, coefficients), 1)
        objective = cp.Minimize(self._copy.costs[0] / self._cost_unit)
        self._problem = cp.Problem(objective, self._copy.constraints + self._priced + constraints)

    def slopes(self) -> Floats:
        prices = [-self._cost_unit * equation.dual_value for equation in self._priced]
        return np.concatenate([*prices, np.zeros(self.stage.coefficient_count)])

    def _minimiser(self, given: Arguments, room: Floats) -> Floats | None:
        for parameter, value in zip((*self._given, self._room), (*given, room), strict=True):
            if parameter is not None:
                parameter.value = value
        try:
            optimum = solvers.solve(self._problem, "a second stage")
        except SolveError:
            if room.any():
                raise
            return None  # On the edge of feasibility there is no interior.
        if optimum == -np.inf:
            raise _unbounded()
        y = np.zeros(self.stage.system.width)
        for columns, variable in self._copy.variables:
            y[columns] = 0 if variable.value is None else variable.value
        return None if optimum == np.inf else y


def _unbounded() -> UnboundedError:
    return UnboundedError(
        "The second stage of a recourse is unbounded in one of the scenarios: its objective has no "
        "best value. Add the constraint or the bound that its variables lack."
    )
