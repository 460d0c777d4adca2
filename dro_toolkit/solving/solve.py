"""`solve`: one call that picks the solver, rescales, and verifies."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import clear_solution
from dro_toolkit.errors import InvalidArgumentError, SolveError
from dro_toolkit.solving.attempts import Answer, Search
from dro_toolkit.solving.candidates import candidates, checked_solver
from dro_toolkit.solving.verify import require_problem, verify, wrong_sides

_COMPILER_OPTIONS = ("enforce_dpp", "ignore_dpp", "canon_backend")
_OTHER_GRAMMARS = ("gp", "qcp", "nlp", "requires_grad")


class LimitReached(SolveError):
    """A limit in the user's settings stopped the solver, perhaps at a feasible ``incumbent``."""

    def __init__(self, message: str, incumbent: Answer | None = None) -> None:
        super().__init__(message)
        self.incumbent = incumbent

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args


def solve(problem: cp.Problem, solver: str | None = None, **settings: Any) -> float:
    """Solve ``problem`` as ``problem.solve()`` does, and verify the answer before returning it.

    It returns the optimal value, and fills in the status, the variables, the duals and
    ``solver_stats``. The status is ``"optimal"``, ``"infeasible"`` or ``"unbounded"``.
    ``problem.solve(method="dro")`` is the same call.

    The problem is rescaled, so its units do not matter. An optimum must pass `verify` and have a
    small duality gap, and any other verdict must be given again in other units. Until then other
    units, settings and solvers are tried. If no attempt verifies, a `SolveError` lists them and the
    variables hold no values. A safe bound on the wrong side of a constraint gives a warning.

    Parameters
    ----------
    solver
        The only solver to use. By default HiGHS takes a linear problem and Clarabel any other,
        with the other installed solvers to fall back on. Integers with cones need SCIP or a
        commercial solver.
    settings
        ``verbose``, CVXPY's other keywords, and the options of the named solver, which apply to
        the rescaled problem. If one of them stops a mixed-integer solve at a decision that
        verifies, that is returned with the status ``"user_limit"``.
    """
    require_problem(problem)
    try:
        optimum(problem, "the problem", solver, **settings)
    except LimitReached as stop:
        if stop.incumbent is None:
            raise
        stop.incumbent.compiled.unpack(stop.incumbent.result._replace(status=cp.USER_LIMIT))
    for sentence in wrong_sides(problem):
        warnings.warn(sentence, UserWarning, stacklevel=2)
    return float(problem.value)


def optimum(problem: cp.Problem, what: str, solver: Any = None, **settings: Any) -> float:
    """`solve` without the warning. ``what`` names the problem in the `SolveError`."""
    grammars = {key: True for key in _OTHER_GRAMMARS if settings.pop(key, False)}
    if grammars or not problem.variables():
        return _solved_by_cvxpy(problem, what, solver, settings | grammars)
    options = {key: settings.pop(key) for key in _COMPILER_OPTIONS if key in settings}
    verbose = bool(settings.pop("verbose", False))
    settings.pop("warm_start", None)  # Each solve has units of its own.
    solver = checked_solver(solver, settings)
    if "use_quad_obj" in settings:
        options["solver_opts"] = {"use_quad_obj": settings.pop("use_quad_obj")}
    for parameter in problem.parameters():
        if not isinstance(parameter, cp.CallbackParam) and parameter.value is None:
            raise InvalidArgumentError(f"The parameter {parameter.name()} has no value; set it.")

    if not problem.is_dcp():
        raise InvalidArgumentError(
            "problem does not follow the DCP rules; problem.solve() shows which part breaks them."
        )

    search = Search(problem, verbose, options)
    try:
        answer = search.run(candidates(problem, solver, settings))
    finally:
        clear_solution(problem)
    if answer is None:
        tried = "".join(f"\n- {line}" for line in search.log) or " no solver suits it."
        message = f"No solve of {what} could be verified:{tried}\n{_way_out(problem, solver)}"
        if settings and (search.limited or search.incumbent):
            raise LimitReached(message, search.incumbent)
        raise SolveError(message)
    answer.compiled.unpack(answer.result)
    return float(problem.value)


def _solved_by_cvxpy(
    problem: cp.Problem, what: str, solver: Any, settings: dict[str, Any]
) -> float:
    """One plain solve, for a problem that is not one cone programme. A decision is verified."""
    problem.solve(solver=solver, **settings)
    if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return float(problem.value)
    findings = [f for f in verify(problem).findings if f not in wrong_sides(problem)]
    if findings or problem.status != cp.OPTIMAL:
        reason = "; ".join(findings) or f"it ended {problem.status}"
        clear_solution(problem)
        raise SolveError(
            f"The solve of {what} could not be verified: {reason}. Try another solver."
        )
    return float(problem.value)


def _way_out(problem: cp.Problem, solver: Any) -> str:
    if solver is not None:
        return "Check the solver's settings, or leave out solver so that others are tried."
    if problem.is_mixed_integer() and not problem.is_lp():
        return (
            "It has both integer variables and cones. SCIP takes second-order cones (pip install "
            "'dro_toolkit[scip]', or pyscipopt), and MOSEK exponential ones; or use a linear model."
        )
    return (
        "The optimum may not be attained, or the constraints may leave no room. Bound the "
        "variables, loosen constraints that can only just be met, or centre data far from zero."
    )


cp.Problem.register_solve("dro", solve)
