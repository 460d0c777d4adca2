"""The package's own solves: choose the solver, check the status, never return a doubtful number."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from dro_toolkit._cvxpy import ClarabelResult, ConeData, ConeProgram
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.equilibration import equilibrate
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.conic.rescaling import Rescaler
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
_PLAINLY = 1e-3
"""Beside its terms and every right-hand side, a row broken by this much is no solver's error."""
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
        except Exception as failure:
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
    """`solve` for a problem in unknown units. It gives no dual values.

    If ``strict``, a problem that is infeasible by however little counts as infeasible.
    """
    if problem.is_mixed_integer():
        return solve(problem, what)
    program = ConeProgram.with_linear_objective(problem)
    if not program.cone_sizes or not np.isfinite(program.b).all():
        return solve(problem, what)
    infeasible = True
    for A, b in _spellings(program):
        x, refuted = _equilibrated_optimum(program, A, b)
        if x is not None and _is_broken(program, x):
            return solve(problem, what)
        if x is not None:
            program.unpack(x)
            return float(problem.value)
        infeasible &= refuted
    return np.inf if strict and infeasible else solve(problem, what)


def _is_broken(program: ConeProgram, x: Floats) -> bool:
    """Whether a linear row plainly fails: entries that are noise can scale it out of sight."""
    rows = slice(program.zero + program.nonneg)
    excess = (program.A @ x - program.b)[rows]
    excess[: program.zero] = np.abs(excess[: program.zero])
    terms = (abs(program.A) @ np.abs(x) + np.abs(program.b))[rows]
    return bool((excess > _PLAINLY * np.maximum(terms, np.abs(program.b).max(initial=1))).any())


def _spellings(program: ConeProgram) -> Iterator[tuple[sp.sparray, Floats]]:
    """``A`` and ``b`` with the axes of each cone brought to one size, and then as they are."""
    if len(program.cone_sizes) > program.zero + program.nonneg:
        size = len(program.c)
        no_squares, no_cost = sp.csr_array((size, size)), np.zeros(size)
        data = ConeData(
            no_squares, no_cost, 0.0, program.A, program.b, program.lower, program.upper
        )
        rescaler = Rescaler(data, program.layout, np.zeros(size, dtype=bool))
        if rescaler.has_axes:
            rescaling = rescaler.with_units(rescaler.balanced_units())
            balanced = rescaling._replace(units=np.ones(size)).applied_to(data)
            yield balanced.A, balanced.b
    yield program.A, program.b


def _equilibrated_optimum(
    program: ConeProgram, A: sp.sparray, b: Floats
) -> tuple[Floats | None, bool]:
    """An accurate optimum or None, and whether every attempt called the problem infeasible."""
    sizes = program.cone_sizes
    rows, columns, costs = equilibrate(program.c, A, b, np.repeat(np.arange(len(sizes)), sizes))
    c, b = costs * columns * program.c, rows * b
    A = (sp.diags_array(rows) @ A @ sp.diags_array(columns)).tocsr()
    if len(sizes) == program.zero + program.nonneg:
        k = program.zero
        vertex = linprog(c, A[k:], b[k:], A[:k], b[:k], (None, None), options=_TIGHT_HIGHS)
        if vertex.status == 0:
            return columns * vertex.x, False
    infeasible = True
    for settings in (_TIGHT_CLARABEL, *(s for name, s in _CONIC if name == cp.CLARABEL)):
        result = program.run_clarabel(c, A, b, settings)
        if result.solved and _error(c, A, b, result) < _TRUSTED:
            return columns * result.x, False
        infeasible &= result.infeasible
    return None, infeasible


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
    installed = cp.installed_solvers()
    if names := [name for name in (cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.SCIP) if name in installed]:
        return [(name, {}) for name in names]
    raise SolveError(
        f"The solve for {what} has both integer variables and cones, and no reliable solver for "
        "that is installed. Install SCIP (pip install pyscipopt), or use a linear model."
    )


def _is_solver_failure(failure: Exception) -> bool:
    """CVXPY reports a solver's unknown status as a ValueError, and passes on a licence's error."""
    of_vendor = type(failure).__module__.startswith(("gurobipy", "mosek", "cplex"))
    return of_vendor or isinstance(failure, cp.SolverError) or "invalid solution" in str(failure)
