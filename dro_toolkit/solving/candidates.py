"""Which solvers suit a problem, in which order, and with which settings."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp

from dro_toolkit.errors import InvalidArgumentError

Settings = dict[str, Any]

_COMMERCIAL = (cp.GUROBI, cp.MOSEK, cp.CPLEX, cp.COPT, cp.XPRESS)
_SCS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000}
_SCS_AS_LAST_RESORT = {"time_limit_secs": 15}
_CLARABEL = {"accept_unknown": True, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
"""Where it stops short of these tolerances, the duality gap decides."""
_CAUTIOUS_CLARABEL = {
    "max_step_fraction": 0.8,
    "min_switch_step_length": 1e-4,
    "min_terminate_step_length": 1e-6,
    "static_regularization_constant": 1e-7,
    "equilibrate_enable": False,
    "max_iter": 400,
}
_HIGHS = {"mip_rel_gap": 1e-6, "mip_abs_gap": 1e-9}
_TIGHT_HIGHS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_SETTINGS: dict[str, list[Settings]] = {
    cp.HIGHS: [_HIGHS, _HIGHS | _TIGHT_HIGHS | {"presolve": "off"}],
    cp.CLARABEL: [
        _CLARABEL,
        _CLARABEL | _CAUTIOUS_CLARABEL,
        _CLARABEL | {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-12, "tol_feas": 1e-12},
    ],
    cp.ECOS: [{"max_iters": 300}],
    cp.SCS: [_SCS],
    cp.OSQP: [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000}],
    cp.SCIP: [{}, {"numerics/feastol": 1e-9}],
}


class Candidate(NamedTuple):
    solver: Any
    settings: list[Settings]
    """To be tried in turn."""


def checked_solver(solver: Any, settings: Settings) -> Any:
    """Read ``solver``: None, the name of an installed solver, or a solver object of CVXPY's."""
    if solver is None:
        if settings:
            raise InvalidArgumentError(
                f"{next(iter(settings))} is not a keyword of this function. If it is a setting of "
                "a solver, name the solver too."
            )
        return None
    if hasattr(solver, "solve_via_data"):
        return solver
    name = str(solver).upper()
    if name not in _installed():
        _installed.cache_clear()
    if name not in _installed():
        raise InvalidArgumentError(
            f"solver is {solver!r}, but must be None or one of {_installed()}."
        )
    if name == cp.ECOS_BB:
        raise InvalidArgumentError(
            "solver is ECOS_BB, which can call a wrong answer optimal. Use HiGHS for a linear "
            "model, and else SCIP: pip install 'dro_toolkit[scip]'."
        )
    return name


def candidates(problem: cp.Problem, solver: Any, settings: Settings) -> Iterator[Candidate]:
    """The named solver alone, with ``settings`` above the package's; else all that may suit."""
    if solver is not None:
        merged = [default | settings for default in _SETTINGS.get(solver, [{}])]
        yield Candidate(solver, [s for k, s in enumerate(merged) if s not in merged[:k]])
        return
    finite_sets = any(isinstance(c, cp.FiniteSet) for c in problem.constraints)
    if finite_sets or problem.is_lp():  # CVXPY calls no problem with a FiniteSet linear.
        yield Candidate(cp.HIGHS, _SETTINGS[cp.HIGHS])
    if finite_sets or problem.is_mixed_integer():
        others = [*_COMMERCIAL, cp.SCIP]
    else:
        yield Candidate(cp.CLARABEL, _SETTINGS[cp.CLARABEL])
        others = [cp.ECOS, *_COMMERCIAL, cp.SCS]
    for name in others:
        if name in _installed():
            tries = [_SCS | _SCS_AS_LAST_RESORT] if name == cp.SCS else _SETTINGS.get(name, [{}])
            yield Candidate(name, tries)


def has_deadline(settings: Settings) -> bool:
    """Whether the settings limit the time, which further attempts would then exceed."""
    return any("time" in name.lower() for name in settings)


@cache
def _installed() -> list[str]:
    return list(cp.installed_solvers())
