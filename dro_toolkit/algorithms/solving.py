"""Solves of a user's whole model, and the decision that they leave behind."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import store_value
from dro_toolkit.algorithms.variables import value_of
from dro_toolkit.arrays import as_floats
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.solving.candidates import checked_solver
from dro_toolkit.solving.solve import optimum

_MIP_GAP = 1e-9
"""With HiGHS's default gap the value would bound the optimum on one side only."""
_TIME_LIMITS = {
    cp.HIGHS: "time_limit",
    cp.CLARABEL: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.GUROBI: "TimeLimit",
}


class Solver:
    """The user's choice of solver, or the package's own."""

    def __init__(self, name: Any, settings: dict[str, Any]) -> None:
        self.name, self.settings = checked_solver(name, settings), settings

    def __call__(
        self, problem: cp.Problem, what: str, seconds: float = float("inf"), timed: bool = False
    ) -> float:
        """The optimum. A mixed-integer linear solve, which can take any time, is cut off.

        So is any other if ``timed``, for which only the first choice of solver is tried.
        """
        name, settings, integers = self.name, {}, problem.is_mixed_integer()
        if name in (None, cp.HIGHS) and integers and problem.is_lp():
            name = cp.HIGHS
            settings = {"mip_rel_gap": _MIP_GAP, "mip_abs_gap": _MIP_GAP, "time_limit": seconds}
        elif timed and seconds < float("inf"):
            name = name or (None if integers else cp.HIGHS if problem.is_lp() else cp.CLARABEL)
            settings = {_TIME_LIMITS[name]: seconds} if name in _TIME_LIMITS else {}
        return optimum(problem, what, name, **{**settings, **self.settings})


class Decision:
    """The present values of a problem's variables."""

    def __init__(self, problem: cp.Problem) -> None:
        self._values = [(variable, value_of(variable)) for variable in problem.variables()]

    def restore(self) -> None:
        for variable, value in self._values:
            store_value(variable, value)

    def blend_in(self, share: float) -> None:
        """Move the variables this share of the way from their present values to these."""
        for variable, value in self._values:
            store_value(variable, share * value + (1 - share) * value_of(variable))


def checked_tolerance(tolerance: Any) -> float:
    """Read a relative tolerance."""
    value = as_floats("tolerance", tolerance)
    if value.shape or not 0 <= value < float("inf"):
        raise InvalidArgumentError(f"tolerance is {tolerance!r}, but must be one number >= 0.")
    return float(value)
