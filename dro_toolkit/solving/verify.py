"""`verify`: check a decision against the operators themselves, not against their counterparts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import CompiledProblem, Equality, Inequality
from dro_toolkit.analysis.domains import extended_value
from dro_toolkit.analysis.text import leaf_name, type_name
from dro_toolkit.arrays import Floats, as_floats
from dro_toolkit.atoms.atom import operators_in
from dro_toolkit.atoms.recourse import stray_variables
from dro_toolkit.atoms.sides import bounds_by_operators, unguarded
from dro_toolkit.conic.rescaling import Rescaler
from dro_toolkit.errors import InvalidArgumentError, SolveError
from dro_toolkit.solving.scales import Scales, dense

_SIZE_OF_ZERO = 1e-2
"""A variable at zero counts as this share of the unit that the data give it."""
_SHOWN, _WIDTH = 10, 70

Floors = Mapping[int, Floats]


class Check(NamedTuple):
    """The worst entry of one constraint, of a variable's attributes, or of the objective."""

    what: str
    subject: Any
    entry: tuple[int, ...]
    error: float
    """By how much it is broken, or differs from the reported value, in the user's units."""
    relative: float
    """The error over the scale of the data."""

    def __str__(self) -> str:
        text = " ".join(str(self.subject).split())
        text = text if len(text) <= _WIDTH else f"{text[: _WIDTH - 4]} ..."
        entry = f", entry {list(self.entry)}" if self.entry else ""
        return (
            f"{self.what} ({text}){entry} is off by {self.error:.3g}, "
            f"or {self.relative:.1e} of its scale"
        )


@dataclass(frozen=True, repr=False)
class Verification:
    """The result of `verify`."""

    checks: tuple[Check, ...]
    tolerance: float
    faults: tuple[str, ...] = ()
    """What is wrong besides the checks."""

    @property
    def worst(self) -> float:
        """The largest relative error."""
        return max((check.relative for check in self.checks), default=0.0)

    @property
    def ok(self) -> bool:
        return not self.faults and self.worst <= self.tolerance

    @property
    def findings(self) -> list[str]:
        """Why it is not ok, worst first."""
        failed = [check for check in self.checks if check.relative > self.tolerance]
        failed.sort(key=lambda check: -check.relative)
        more = [f"and {len(failed) - _SHOWN} more"] if len(failed) > _SHOWN else []
        return [*self.faults, *map(str, failed[:_SHOWN]), *more]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return (
                "Verified: the decision meets the constraints and has the reported objective, to "
                f"{self.worst:.1e} of the scale of the data (tolerance {self.tolerance:g})."
            )
        return "\n- ".join([f"Not verified (tolerance {self.tolerance:g}):", *self.findings])


def verify(problem: cp.Problem, *, tolerance: float = 1e-4) -> Verification:
    """Check the decision of a solved problem, however it was solved.

    Each operator is computed afresh at the values of the variables, without the solver's values
    for its counterpart. With those numbers every constraint must hold, and the objective must be
    ``problem.value``. The result prints as a report, and its ``.ok`` is a bool.

    It is not ok if the problem has no decision, or if a safe bound stands where its error loosens
    a constraint. It does not show that the decision is optimal; `solve` checks that too.

    Parameters
    ----------
    tolerance
        The error allowed in each entry, relative to the sizes of the terms in that entry.
    """
    require_problem(problem)
    allowed = as_floats("tolerance", tolerance)
    if allowed.shape or not 0 <= allowed < np.inf:
        raise InvalidArgumentError(f"tolerance is {tolerance!r}, but must be one number >= 0.")
    report = check_decision(problem, float(allowed), lambda: _floors_of(problem), float(allowed))
    return Verification(report.checks, report.tolerance, (*report.faults, *wrong_sides(problem)))


def require_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise InvalidArgumentError(
            f"problem is of type {type_name(problem)}, but must be a cp.Problem."
        )


def wrong_sides(problem: cp.Problem) -> list[str]:
    """A sentence on each safe bound whose error can loosen a constraint.

    A constraint that names a second-stage variable outside its stage is lost too, and gets one.
    """
    roots = [problem.objective, *problem.constraints]
    wrong, exprs = unguarded(roots), [atom.plan.request.expr for atom in operators_in(*roots)]
    return stray_variables(exprs, problem.variables()) + [
        f"Not safe here: {atom.name()} is a safe bound on the wrong side of a constraint, so the "
        "true value may break that constraint. Check it with method='exact'."
        for atom in (operators_in(*roots, *bounds_by_operators(roots)) if wrong else ())
        if id(atom.plan) in wrong
    ]


def check_decision(
    problem: cp.Problem, tolerance: float, floors: Callable[[], Floors], aim: float
) -> Verification:
    """`verify` apart from the sides. ``floors`` is called only if an error is above ``aim``."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if fault := _no_decision(problem):
            return Verification((), tolerance, (fault,))
        try:
            errors = [error for error in _errors(problem) if np.any(error.amounts)]
        except SolveError as failure:
            return Verification((), tolerance, (f"an operator has no value here: {failure}",))
        scales = Scales()
        report = Verification(tuple(error.judged(scales) for error in errors), tolerance)
        if aim < report.worst and all(np.isfinite(c.error) for c in report.checks):
            scales = Scales(floors())
            report = Verification(tuple(error.judged(scales) for error in errors), tolerance)
    return report


def floors_from(compiled: CompiledProblem, units: Floats) -> Floors:
    """The least size of each variable, from the units of the columns of its cone programme."""
    # The way back projects on a variable's attributes, such as its sign.
    up, down = (compiled.by_variable(sign * _SIZE_OF_ZERO * units) for sign in (1, -1))
    return {key: np.maximum(abs(dense(up[key])), abs(dense(down[key]))) for key in up}


def _floors_of(problem: cp.Problem) -> Floors:
    if not problem.variables() or not problem.is_dcp():
        return {}
    try:
        compiled = CompiledProblem(problem, getattr(problem.solver_stats, "solver_name", None))
    except cp.SolverError:
        return {}
    rescaler = Rescaler(compiled.data, compiled.layout, compiled.integer)
    return floors_from(compiled, rescaler.balanced_units())


def _no_decision(problem: cp.Problem) -> str:
    if problem.status is None:
        return "the problem has not been solved; call dro.solve(problem) first"
    if problem.value is None or np.isinf(problem.value):
        return f"the problem is {problem.status} with value {problem.value}, so it has no decision"
    for leaf in (*problem.variables(), *problem.parameters()):
        if not isinstance(leaf, cp.CallbackParam) and leaf.value is None:
            return f"{leaf_name(leaf)} has no value; solve the problem again"
    return ""


class _Error(NamedTuple):
    """``amounts`` are compared with the scale of ``sides``: by entry, if they have its shape."""

    what: str
    subject: Any
    amounts: Floats
    sides: list[cp.Expression]

    def judged(self, scales: Scales) -> Check:
        amounts = np.where(np.isnan(self.amounts), np.inf, self.amounts)
        each = [scales(side) for side in self.sides]
        scale = sum(s if s.shape == amounts.shape else s.max(initial=0.0) for s in each)
        relative = np.where(amounts > 0, amounts / scale, 0.0)
        entry = tuple(map(int, np.unravel_index(np.argmax(relative), relative.shape)))
        return Check(self.what, self.subject, entry, float(amounts[entry]), float(relative[entry]))


def _errors(problem: cp.Problem) -> Iterator[_Error]:
    objective = problem.objective.expr
    difference = np.abs(_value(objective) - problem.value)
    yield _Error("the objective", objective, difference, [objective])
    for k, constraint in enumerate(problem.constraints):
        plain = isinstance(constraint, Inequality | Equality)
        sides = [constraint.expr] if plain else constraint.args
        yield _Error(f"constraint {k}", constraint, np.asarray(_violation(constraint)), sides)
    hidden = _hidden_variables(problem)
    for variable in problem.variables():
        if variable.id not in hidden and variable.sparse_idx is None:
            outside = np.abs(dense(variable.value) - dense(variable.project(variable.value)))
            yield _Error("an attribute of the variable", variable, outside, [variable])


def _hidden_variables(problem: cp.Problem) -> set[int]:
    """The ids of the variables that the counterparts add."""
    operators = operators_in(problem.objective, *problem.constraints)
    decisions = {leaf.id for atom in operators for leaf in atom.plan.inputs}
    return {v.id for atom in operators for v in atom.variables()} - decisions


def _violation(constraint: cp.Constraint) -> Any:
    if isinstance(constraint, Inequality):
        return np.maximum(_value(constraint.expr), 0)
    if isinstance(constraint, Equality | cp.Zero):
        return np.abs(_value(constraint.expr))
    if isinstance(constraint, cp.NonNeg):
        return np.maximum(-_value(constraint.expr), 0)
    return constraint.residual


def _value(expr: cp.Expression) -> Any:
    return np.asarray(expr.value) if expr.is_complex() else extended_value(expr)
