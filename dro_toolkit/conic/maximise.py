"""Maximise a linear function over a conic system that is in standard units."""

from __future__ import annotations

from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import ConicSystem, Kind, picker
from dro_toolkit.errors import SolveError

_ACCURATE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
"""Clarabel's settings for a first attempt; a system in standard units mostly allows them."""
_ACCURATE_SIMPLEX = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def maximiser(system: ConicSystem, gains: Floats, what: str) -> Floats | None:
    """A ``v`` that maximises ``gains @ v``; None if that has no upper limit.

    It is accurate to nine digits if the solver can be, and else to its usual accuracy. ``what``
    names the purpose in the `SolveError` for a system without a solution.
    """
    matrix, offset, equal = system.matrix, system.offset, system.cones.rows_of(Kind.ZERO)
    if system.cones.polyhedral:
        rows = matrix[~equal], offset[~equal], matrix[equal], offset[equal]
        result = linprog(-gains, *rows, bounds=(None, None), options=_ACCURATE_SIMPLEX)
        if result.status == 0:
            return result.x
    v, value = cp.Variable(system.width), None
    objective, constraints = cp.Maximize(gains @ v), constraints_on(system, v)
    if not system.cones.polyhedral:
        with suppress(SolveError):
            value = solvers.solve(
                cp.Problem(objective, constraints), what, cp.CLARABEL, **_ACCURATE
            )
    if value is None or value == -np.inf:
        value = solvers.solve(cp.Problem(objective, constraints), what)
    if value == -np.inf:
        raise SolveError(
            f"The solve for {what} found no law that fits the data of the set. Rescale the data so "
            "that its numbers are closer to 1, and try again."
        )
    return None if value == np.inf else v.value


def constraints_on(system: ConicSystem, v: cp.Expression) -> list[cp.Constraint]:
    """The system as CVXPY constraints."""
    return system.cones.constraints(picker(system.offset - system.matrix @ v))
