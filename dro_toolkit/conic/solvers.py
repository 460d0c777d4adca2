"""The package's own solves: choose the solver, check the status, never return a doubtful number."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from dro_toolkit._cvxpy import ClarabelResult, ConeProgram
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.equilibration import equilibrate
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.errors import SolveError

Attempt = tuple[str, dict[str, Any]]

_DECIDED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
_LINEAR: list[Attempt] = [(cp.HIGHS, {}), (cp.HIGHS, {"presolve": "off"})]
_CONIC: list[Attempt] = [
    (cp.CLARABEL, {}),
    (cp.CLARABEL, {"max_step_fraction": 0.9, "equilibrate_enable": False}),
    (cp.CLARABEL, {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7}),
    (cp.ECOS, {}),
    (cp.SCS, {"eps": 1e-8, "max_iters": 20_000, "time_limit_secs": 30}),
]
_TRUSTED = 1e-5
"""The largest relative effect of its residuals on the objective at which a solution is kept."""
_SMALL_OBJECTIVE = 1e-3
"""After equilibration, the error of an objective below this is judged absolutely."""
_TIGHT_HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_TIGHT_CLARABEL = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


def solve(problem: cp.Problem, what: str, solver: str | None = None, **settings: Any) -> float:
    """Solve ``problem`` and return its value, infinite if it is infeasible or unbounded.

    A linear problem goes to HiGHS and any other to Clarabel; other settings and solvers are tried
    if that one does not decide it. ``solver`` forces one solver, with ``settings``. ``what``
    names the purpose in the `SolveError` that is raised when every attempt fails or is inaccurate.
    """
    outcomes = []
    for name, options in [(solver, settings)] if solver else _attempts(problem, what):
        try:
            with warnings.catch_warnings(), threads_left_open():
                warnings.simplefilter("ignore")
                problem.solve(solver=name, **options)
        except (cp.SolverError, ValueError) as failure:
            if not _is_solver_failure(failure):
                raise
            outcomes.append(f"{name}: failed")
            continue
        if problem.status in _DECIDED:
            return float(problem.value)
        outcomes.append(f"{name}: {problem.status}")
    raise SolveError(
        f"The solve for {what} gave no accurate answer ({'; '.join(dict.fromkeys(outcomes))}). "
        "Rescale the data so that its numbers are closer to 1, and try again."
    )


def solve_rescaled(problem: cp.Problem, what: str, strict: bool = False) -> float:
    """`solve` for a continuous problem in unknown units. It gives no dual values.

    If ``strict``, a problem that is infeasible by however little counts as infeasible.
    """
    program = ConeProgram.with_linear_objective(problem)
    sizes = program.cone_sizes
    if not sizes or not np.isfinite(program.b).all():
        return solve(problem, what)
    cone = np.repeat(np.arange(len(sizes)), sizes)
    rows, columns, costs = equilibrate(program.c, program.A, program.b, cone)
    c, b = costs * columns * program.c, rows * program.b
    A = (sp.diags_array(rows) @ program.A @ sp.diags_array(columns)).tocsr()

    infeasible = []

    def solutions() -> Iterator[Any]:
        if len(sizes) == program.zero + program.nonneg:
            k = program.zero
            vertex = linprog(c, A[k:], b[k:], A[:k], b[:k], (None, None), options=_TIGHT_HIGHS)
            yield vertex.x if vertex.status == 0 else None
        for settings in (_TIGHT_CLARABEL, *(s for name, s in _CONIC if name == cp.CLARABEL)):
            result = program.run_clarabel(c, A, b, settings)
            infeasible.append(result.infeasible)
            yield result.x if result.solved and _error(c, A, b, result) < _TRUSTED else None

    best = next((x for x in solutions() if x is not None), None)
    if best is None:
        return np.inf if strict and all(infeasible) else solve(problem, what)
    program.unpack(columns * best)
    return float(problem.value)


def _error(c: Floats, A: sp.sparray, b: Floats, result: ClarabelResult) -> float:
    """The relative effect of the residuals on the objective.

    The solver measures them against the size of the solution, which can be far above that of the
    objective, and then reports success with a wrong optimum.
    """
    x, slack, prices = result.x, result.slack, result.prices
    effect = np.abs(prices) @ np.abs(A @ x + slack - b) + np.abs(x) @ np.abs(A.T @ prices + c)
    return float(effect / (abs(c @ x) + _SMALL_OBJECTIVE))


def _attempts(problem: cp.Problem, what: str) -> list[Attempt]:
    if not problem.is_mixed_integer():
        return _LINEAR[:1] + _CONIC if problem.is_lp() else _CONIC
    if problem.is_lp():
        return _LINEAR
    # ECOS_BB, CVXPY's default here, can call a wrong answer optimal.
    for name in (cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.SCIP):
        if name in cp.installed_solvers():
            return [(name, {})]
    raise SolveError(
        f"The solve for {what} has both integer variables and cones, and no reliable solver for "
        "that is installed. Install SCIP (pip install pyscipopt), or use a linear model."
    )


def _is_solver_failure(failure: Exception) -> bool:
    """CVXPY reports a solver's unknown status as a ValueError."""
    return isinstance(failure, cp.SolverError) or "invalid solution" in str(failure)
