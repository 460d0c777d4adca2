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


class Solver:
    """The user's choice of solver, or the package's own."""

    def __init__(self, name: Any, settings: dict[str, Any]) -> None:
        self.name, self.settings = checked_solver(name, settings), settings

    def __call__(self, problem: cp.Problem, what: str, seconds: float = float("inf")) -> float:
        """The optimum. Only a mixed-integer linear solve, which can take any time, is cut off."""
        if self.name in (None, cp.HIGHS) and problem.is_mixed_integer() and problem.is_lp():
            settings = {"mip_rel_gap": _MIP_GAP, "mip_abs_gap": _MIP_GAP, "time_limit": seconds}
            return optimum(problem, what, cp.HIGHS, **{**settings, **self.settings})
        return optimum(problem, what, self.name, **self.settings)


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
