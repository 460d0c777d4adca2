"""Read the functions of ``z`` that define a set: a dispersion, or an event."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Equality, Inequality
from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.errors import DROError, InvalidSetError
from dro_toolkit.labels.expressions import aligned, with_labels
from dro_toolkit.set_data.conditional import largest_on
from dro_toolkit.set_data.formula import Formula, domain_of


def require_defined(formula: Formula, lower: Floats, upper: Floats) -> None:
    """Refuse a dispersion whose domain would silently cut the support."""
    for condition in domain_of(formula.expr):
        if isinstance(condition, Inequality) and condition.expr.is_affine():
            rows, limits = _half_spaces(condition.expr, formula.z)
            most, rounding = largest_on(rows, lower, upper)
            if (most - rounding <= limits).all():
                continue
        raise InvalidSetError(
            f"dispersion is defined only where {condition!s:.120}, which the support does not "
            "ensure; set lower and upper, or put cp.abs or cp.pos inside a power."
        )


def called(name: str, function: Callable[[Any], Any], z: cp.Expression, example: str) -> Any:
    """The result of the user's function for a variable that stands for the random array."""
    if not callable(function):
        raise InvalidSetError(
            f"{name} is of type {type(function).__name__}, but must be a function, as {example}."
        )
    try:
        return function(z)
    except DROError:
        raise
    except Exception as failure:
        raise InvalidSetError(
            f"{name} failed on a CVXPY expression of shape {z.shape}: {failure!r:.200}. Write it "
            f"with CVXPY's operations, as in {example}."
        ) from failure


def _require_only_z(name: str, expr: cp.Expression, z: cp.Variable) -> None:
    """Refuse anything but ``z`` and finite numbers: a set cannot follow a changing value."""
    for leaf in (*expr.variables(), *expr.parameters()):
        if leaf is not z:
            raise InvalidSetError(
                f"{name} holds the {type(leaf).__name__} {leaf.name()}, but may hold only its "
                "argument and numbers. Pass numbers, and build a new set when they change."
            )
    for constant in expr.constants():
        values = constant.value
        if (
            expr.is_complex()
            or not np.isfinite(values.data if sp.issparse(values) else values).all()
        ):
            raise InvalidSetError(f"{name} holds a number that is not real and finite.")


def read_dispersion(dispersion: Callable[[Any], Any], layout: Layout) -> Formula:
    """A convex expression of ``z``; a list is laid end to end."""
    z = cp.Variable(layout.shape, name="z")
    expr = called("dispersion", dispersion, with_labels(z, layout), "lambda z: cp.abs(z - mean)")
    items = list(expr) if isinstance(expr, list | tuple) else [expr]
    if not items or not all(isinstance(item, cp.Expression) for item in items):
        raise InvalidSetError(
            f"dispersion returned a {type(expr).__name__}, but must return a CVXPY expression of "
            "its argument, or a list of these."
        )
    if isinstance(expr, list | tuple):
        expr = cp.hstack([cp.vec(item, order="C") for item in items])
    expr = aligned(expr).expr
    _require_only_z("dispersion", expr, z)
    if not expr.is_convex():
        raise InvalidSetError(
            f"dispersion gives {expr!s:.200}, which is not convex by the DCP rules; write it from "
            "convex atoms such as cp.abs, cp.pos, cp.square, cp.norm and cp.huber."
        )
    return Formula(z, expr)


def read_event(event: Callable[[Any], Any], layout: Layout) -> tuple[Floats, Floats]:
    """``A`` and ``b`` such that the event is ``A @ z.ravel() <= b``."""
    z = cp.Variable(layout.shape, name="z")
    result = called("event", event, with_labels(z, layout), "lambda z: [z >= 0]")
    items = list(result) if isinstance(result, list | tuple) else [result]
    half_spaces = [(np.empty((0, z.size)), np.empty(0))]
    for k, item in enumerate(items):
        name = f"event(z)[{k}]"
        for expr in excesses(name, item, InvalidSetError):
            expr = aligned(expr).expr
            _require_only_z(name, expr, z)
            if not expr.is_affine():
                raise InvalidSetError(
                    f"{name} is {item!s:.200}, but must be linear. Write abs(u) <= c as the two "
                    "constraints u <= c and -u <= c."
                )
            half_spaces.append(_half_spaces(expr, z))
    return np.vstack([rows for rows, _ in half_spaces]), np.concatenate(
        [ends for _, ends in half_spaces]
    )


def _half_spaces(expr: cp.Expression, z: cp.Variable) -> tuple[Floats, Floats]:
    """``expr <= 0`` as ``A @ z.ravel() <= b``."""
    z.value = np.zeros(z.shape)
    flat, order = cp.vec(expr, order="C"), np.arange(z.size).reshape(z.shape, order="F").ravel()
    slopes = flat.grad.get(z, sp.csr_array((z.size, flat.size)))
    slopes = slopes.toarray() if sp.issparse(slopes) else np.reshape(slopes, (z.size, -1))
    return slopes.T[:, order], -np.ravel(flat.value)


def excesses(name: str, constraint: Any, error: type[DROError]) -> list[cp.Expression]:
    """Expressions that are all at most zero exactly where the constraint holds."""
    if isinstance(constraint, Inequality):
        return [constraint.expr]
    if isinstance(constraint, cp.NonNeg):
        return [-constraint.expr]
    if isinstance(constraint, Equality | cp.Zero):
        return [constraint.expr, -constraint.expr]
    raise error(
        f"{name} is of type {type(constraint).__name__}, but must be a linear constraint written "
        "with <=, >= or ==, such as z >= 0."
    )
