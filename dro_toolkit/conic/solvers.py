"""The package's own solves: choose the solver, check the status, never return a doubtful number."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from dro_toolkit.arrays import Floats
from dro_toolkit.conic.equilibration import equilibrate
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


def solve_rescaled(problem: cp.Problem, what: str, strict: bool = False) -> float:
    """`solve` for a continuous problem in unknown units. It gives no dual values.

    If ``strict``, a problem that is infeasible by however little counts as infeasible.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data(
            cp.CLARABEL, solver_opts={"use_quad_obj": False}
        )
    dims = data["dims"]
    sizes = [*dims.soc, *(n * (n + 1) // 2 for n in dims.psd), *[3] * (dims.exp + len(dims.p3d))]
    sizes = [1] * (dims.zero + dims.nonneg) + sizes + [len(alpha) + 1 for alpha in dims.pnd]
    if not sizes or not np.isfinite(data["b"]).all():
        return solve(problem, what)
    cone = np.repeat(np.arange(len(sizes)), sizes)
    rows, columns, costs = equilibrate(data["c"], data["A"], data["b"], cone)
    c, b = costs * columns * data["c"], rows * data["b"]
    A = (sp.diags_array(rows) @ data["A"] @ sp.diags_array(columns)).tocsr()

    infeasible = []

    def solutions() -> Iterator[Any]:
        if len(sizes) == dims.zero + dims.nonneg:
            k = dims.zero
            found = linprog(c, A[k:], b[k:], A[:k], b[:k], (None, None), options=_TIGHT_HIGHS)
            yield found.x if found.status == 0 else None
        for settings in (_TIGHT_CLARABEL, *(s for name, s in _CONIC if name == cp.CLARABEL)):
            scaled = {**data, "c": c, "A": A.tocsc(), "b": b}
            found = chain.solver.solve_via_data(scaled, False, False, dict(settings))
            infeasible.append(str(found.status) == "PrimalInfeasible")
            accurate = str(found.status) == "Solved" and _error(c, A, b, found) < _TRUSTED
            yield np.array(found.x) if accurate else None

    best = next((x for x in solutions() if x is not None), None)
    if best is None:
        return np.inf if strict and all(infeasible) else solve(problem, what)
    x, blank = columns * best, {"solve_time": 0, "iterations": 0, "z": np.zeros(len(b))}
    solution = SimpleNamespace(status="Solved", x=x, obj_val=data["c"] @ x, **blank)
    problem.unpack_results(solution, chain, inverse)
    return float(problem.value)


def _error(c: Floats, A: sp.sparray, b: Floats, found: Any) -> float:
    """The relative effect of the residuals on the objective.

    The solver measures them against the size of the solution, which can be far above that of the
    objective, and then reports success with a wrong optimum.
    """
    x, slack, prices = (np.array(part) for part in (found.x, found.s, found.z))
    effect = np.abs(prices) @ np.abs(A @ x + slack - b) + np.abs(x) @ np.abs(A.T @ prices + c)
    return float(effect / (abs(c @ x) + 1e-3))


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
