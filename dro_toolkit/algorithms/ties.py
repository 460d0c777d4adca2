"""`break_ties`: among the optima of a robust model, find the best on average."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.solving import Decision, Solver, checked_tolerance
from dro_toolkit.algorithms.substitution import checked_problem, outermost, substituted
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.atoms.expectation import inf_expectation, sup_expectation
from dro_toolkit.atoms.request import as_expression
from dro_toolkit.errors import InvalidArgumentError, SolveError, UnsupportedError
from dro_toolkit.set_data.supports import SupportData
from dro_toolkit.sets.base import data_of

_RETRY_SHARE = 1e-6
"""The least share of the optimum that is given up if the first solve among the optima fails."""
_RETRY_ROOM = 1e-7
"""What is given up then besides, for an optimum of 0."""


def break_ties(
    problem: cp.Problem,
    objective: Any = None,
    *,
    tolerance: float = 1e-7,
    solver: str | None = None,
    **settings: Any,
) -> cp.Problem:
    """Solve ``problem``, then solve again among its optima for the best worst-case expectation.

    A robust model often has many optima, which differ widely outside the worst case. This is the
    two-step procedure of Postek, Ben-Tal, den Hertog and Melenberg (2018, section 3.2). It returns
    the second problem, solved, and leaves its decision in the variables.

    Parameters
    ----------
    objective
        By default the problem's own, with `sup_expectation` for each `sup_value` and
        `inf_expectation` for each `inf_value`. Otherwise an uncertain cost (or gain, if the
        problem maximises) whose worst-case expectation is wanted, or a whole ``cp.Minimize`` or
        ``cp.Maximize``.
    tolerance
        The share of the first optimum that may be given up.
    solver, settings
        A CVXPY solver and its options. Every solve is verified, as by `solve`.
    """
    problem, tolerance = checked_problem(problem), checked_tolerance(tolerance)
    solve, second = Solver(solver, settings), _second_objective(problem, objective)
    if not second.is_dcp():
        raise UnsupportedError("The second objective does not follow the DCP rules; rewrite it.")
    optimum = solve(problem, "the robust optimum")
    if not np.isfinite(optimum):
        raise SolveError(f"problem is {problem.status}, so it has no optima to choose among.")
    first = Decision(problem)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    constraints = [substituted(c, lambda atom: atom) for c in problem.constraints]
    # Without room the optima form a set with no interior, which a solver may call empty.
    for room in (
        tolerance * abs(optimum),
        max(tolerance, _RETRY_SHARE) * abs(optimum) + _RETRY_ROOM,
    ):
        optimal = sign * problem.objective.expr <= sign * optimum + room
        among = cp.Problem(second, [*constraints, optimal])
        try:
            solve(among, "the best among the robust optima")
        except SolveError:
            continue
        if among.status == cp.OPTIMAL:
            return among
    first.restore()
    raise SolveError(
        f"The solve among the robust optima ended {among.status or 'in failure'}; the variables "
        "hold the first optimum. Raise tolerance, or bound the second objective."
    )


def _second_objective(problem: cp.Problem, objective: Any) -> cp.Minimize | cp.Maximize:
    if isinstance(objective, cp.Minimize | cp.Maximize):
        return objective
    if objective is None:
        if not any(map(_has_average, outermost(problem.objective))):
            raise InvalidArgumentError(
                "The problem's objective holds no sup_value or inf_value over a set that says more "
                "than a support, such as MeanMAD, so it has no average to improve. Give objective."
            )
        return substituted(problem.objective, _averaged)
    expr = as_expression(objective, "objective")
    if expr.size != 1:
        raise InvalidArgumentError(f"objective has shape {expr.shape}, but must be a scalar.")
    if isinstance(problem.objective, cp.Minimize):
        return cp.Minimize(sup_expectation(expr))
    return cp.Maximize(inf_expectation(expr))


def _has_average(atom: Operator) -> bool:
    request = atom.plan.request
    informed = any(not isinstance(data_of(z.set), SupportData) for z in request.uncertains)
    return request.operator == "value" and informed


def _averaged(atom: Operator) -> cp.Expression:
    request = atom.plan.request
    if not _has_average(atom):
        return atom
    return (sup_expectation if request.sense > 0 else inf_expectation)(request.expr)
