"""Copy a model with other expressions in the place of its operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import AtomKind, atom_kind
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError


def substituted(
    root: Any, replacement: Callable[[Any], cp.Expression], kind: Any = Operator
) -> Any:
    """A copy of an expression, constraint or objective, with the outermost operators replaced.

    ``kind`` names other classes of atoms to replace. A constraint is always a new object, so that
    solving with it leaves the old dual value.
    """
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            if isinstance(node, kind):
                done[id(node)] = replacement(node)
            elif atom_kind(node) is AtomKind.INDICATOR:
                done[id(node)] = type(node)([visit(arg) for arg in node.args], node.err_tol)
            elif isinstance(node, cp.Problem):
                done[id(node)] = _without_operators(node)
            else:
                args = [visit(arg) for arg in node.args]
                same = all(new is old for new, old in zip(args, node.args, strict=True))
                kept = same and not isinstance(node, cp.Constraint)
                done[id(node)] = node if kept else node.copy(args)
        return done[id(node)]

    return visit(root)


def _without_operators(inner: cp.Problem) -> cp.Problem:
    if outermost(inner.objective, *inner.constraints):
        raise UnsupportedError(
            "A worst-case operator lies inside partial_optimize, where it cannot be reached. "
            "Move the inner problem's variables and constraints to the model itself."
        )
    return inner


def outermost(*roots: Any) -> list[Operator]:
    """The distinct operators that lie in no other."""
    operators: dict[int, Operator] = {}
    for root in roots:
        substituted(root, lambda atom: operators.setdefault(id(atom.plan), atom))
    return list(operators.values())


def checked_problem(problem: Any) -> cp.Problem:
    """Require a CVXPY problem that follows the DCP rules."""
    if not isinstance(problem, cp.Problem):
        raise InvalidArgumentError(
            f"problem is of type {type(problem).__name__}, but must be a cp.Problem."
        )
    if not problem.is_dcp():
        raise InvalidArgumentError(
            "problem does not follow the DCP rules; problem.solve() shows which part breaks them."
        )
    return problem
