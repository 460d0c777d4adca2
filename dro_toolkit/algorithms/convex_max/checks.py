"""Read and check the arguments of `maximize_convex`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import AtomKind, atom_kind
from dro_toolkit.algorithms.convex_max.starts import FAMILIES
from dro_toolkit.algorithms.substitution import substituted
from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.atoms.atom import Explicit, Operator
from dro_toolkit.errors import InvalidArgumentError, UnsupportedError


def convex_scalar(expr: Any) -> cp.Expression:
    if isinstance(expr, cp.Maximize):
        expr = expr.args[0]
    if not isinstance(expr, cp.Expression):
        raise InvalidArgumentError(
            f"expr is a {type(expr).__name__}, but must be the CVXPY expression to maximise."
        )
    if expr.size != 1 or expr.is_complex():
        kind = "is complex" if expr.size == 1 else f"has shape {expr.shape}"
        raise InvalidArgumentError(
            f"expr {kind}, but must be a real scalar; reduce it with cp.sum, cp.max or a norm."
        )
    _check_leaves("expr", expr, infinite_allowed=False)
    expr = substituted(expr, _written_out)
    if not expr.is_convex():
        if expr.is_concave():
            raise UnsupportedError(
                "expr is concave, not convex. CVXPY finds its global maximum directly: solve "
                "cp.Problem(cp.Maximize(expr), constraints)."
            )
        culprit = next(node for node in _subexpressions(expr) if not node.is_dcp())
        raise UnsupportedError(
            f"expr must be convex by CVXPY's DCP rules, but its part {_short(culprit)} is neither "
            "convex nor concave by them. Rewrite that part with convex atoms."
        )
    for node in _subexpressions(expr):
        if atom_kind(node) is AtomKind.INDICATOR:
            raise UnsupportedError(
                "expr contains an indicator, which is infinite where its constraints fail. "
                "Move them to the constraints."
            )
    return expr


def _written_out(atom: Operator) -> cp.Expression:
    """An operator as an ordinary expression of the user's variables."""
    if isinstance(atom, Explicit):
        return substituted(atom.args[0], _written_out)
    if not atom.plan.variables:
        return cp.Constant(atom.value)
    raise UnsupportedError(
        f"expr contains the worst case {_short(atom)}, whose counterpart can only be "
        "minimised. Maximise over the uncertain data and the variables together instead."
    )


def convex_constraints(constraints: Any) -> list[cp.Constraint]:
    if constraints is None:
        return []
    single = isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable)
    listed = [constraints] if single else list(constraints)
    for i, constraint in enumerate(listed):
        name = f"constraints[{i}]"
        if not isinstance(constraint, cp.Constraint):
            raise InvalidArgumentError(
                f"{name} is a {type(constraint).__name__}, but must be a CVXPY constraint; "
                "pass one flat list of them."
            )
        _check_leaves(name, constraint, infinite_allowed=True)
        if not constraint.is_dcp():
            raise UnsupportedError(
                f"{name}, {_short(constraint)}, is not convex by CVXPY's DCP rules. The feasible "
                "set must be convex, apart from integer variables; rewrite or relax it."
            )
    return listed


def families(starts: Any) -> list[str]:
    single = isinstance(starts, str) or not isinstance(starts, Iterable)
    names = [starts] if single else list(starts)
    for name in names:
        if not isinstance(name, str) or name not in FAMILIES:
            raise InvalidArgumentError(
                f"starts has {name!r}, but takes only {', '.join(map(repr, FAMILIES))}. "
                "Give starting points as initial=."
            )
    return list(dict.fromkeys(names))


def initial_points(initial: Any, variables: Sequence[cp.Variable]) -> list[Floats]:
    """Flatten points, each a mapping from variables to values or the value of a sole variable."""
    if initial is None:
        return []
    one_array = len(variables) == 1 and _shape(initial) == variables[0].shape
    if one_array or isinstance(initial, Mapping) or not np.iterable(initial):
        initial = [initial]
    return [_flat_point(f"initial[{i}]", point, variables) for i, point in enumerate(initial)]


def _flat_point(name: str, point: Any, variables: Sequence[cp.Variable]) -> Floats:
    if not isinstance(point, Mapping):
        if len(variables) > 1:
            raise InvalidArgumentError(
                f"{name} must be a dict from each variable of expr to its value, because expr "
                f"has {len(variables)} variables."
            )
        if _shape(point) not in (None, variables[0].shape):
            raise InvalidArgumentError(
                f"{name} has shape {_shape(point)}, but needs the shape {variables[0].shape} of "
                "the variable; give one point, or a list of points."
            )
        point = {variables[0]: point}
    pieces = []
    for variable in variables:
        if variable not in point:
            raise InvalidArgumentError(f"{name} has no value for {variable.name()}; add one.")
        layout = Layout(variable.shape)
        values = layout.align(name, point[variable])
        layout.require(np.isfinite(values), name, values, "must be finite.", InvalidArgumentError)
        pieces.append(values)
    return np.concatenate(pieces)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a regular array of numbers, or None for anything else."""
    try:
        return np.asarray(value, dtype=float).shape
    except (TypeError, ValueError):
        return None


def _check_leaves(name: str, node: Any, infinite_allowed: bool) -> None:
    for variable in node.variables():
        if variable.is_complex():
            raise UnsupportedError(
                f"{name} has the complex variable {variable.name()}; use two real variables."
            )
    for leaf in [*node.parameters(), *node.constants()]:
        if leaf.value is None:
            raise InvalidArgumentError(
                f"{name} has the parameter {leaf.name()}, which has no value; set its .value."
            )
        numbers = leaf.value.data if sp.issparse(leaf.value) else leaf.value
        if np.isnan(numbers).any() or (np.isinf(numbers).any() and not infinite_allowed):
            fault = "NaN" if np.isnan(numbers).any() else "an infinite number"
            raise InvalidArgumentError(f"{name} has {fault} in its data; use finite numbers.")


def _subexpressions(node: Any) -> Iterator[Any]:
    """Every subexpression, the inner ones first."""
    for arg in node.args:
        if isinstance(arg, cp.Expression):
            yield from _subexpressions(arg)
    yield node


def _short(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 80 else f"{text[:77]}..."
