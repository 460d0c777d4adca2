"""The package's own solves: choose the solver, check the status, never return a doubtful number."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp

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


def solve(problem: cp.Problem, what: str, solver: str | None = None, **settings: Any) -> float:
    """Solve ``problem`` and return its value, infinite if it is infeasible or unbounded.

    A linear problem goes to HiGHS and any other to Clarabel; other settings and solvers are tried
    if that one does not decide it. ``solver`` forces one solver, with ``settings``. ``what``
    names the purpose in the `SolveError` that is raised when every attempt fails or is inaccurate.
    """
    outcomes = []
    for name, options in [(solver, settings)] if solver else _attempts(problem, what):
        try:
            with warnings.catch_warnings():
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
