"""The operators for the worst case over a support."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit.atoms.atom import make_atom
from dro_toolkit.atoms.request import Request, as_expression, as_options
from dro_toolkit.errors import InvalidArgumentError


def sup_value(expr: Any, *, method: str = "auto", max_size: int | None = None) -> cp.Expression:
    """The largest value of ``expr`` on the support, entry by entry."""
    options = as_options(max_size)
    return make_atom(
        Request("sup_value", "value", as_expression(expr), 1, method=method, options=options)
    )


def inf_value(expr: Any, *, method: str = "auto", max_size: int | None = None) -> cp.Expression:
    """The smallest value of ``expr`` on the support, entry by entry."""
    options = as_options(max_size)
    return make_atom(
        Request("inf_value", "value", as_expression(expr), -1, method=method, options=options)
    )


def robust(constraint: Any, *, method: str = "auto", max_size: int | None = None) -> cp.Constraint:
    """One constraint which says that ``constraint`` holds on the whole support."""
    if not isinstance(constraint, cp.constraints.Inequality):
        raise InvalidArgumentError("constraint must be an inequality, written with <= or >=.")
    options = as_options(max_size)
    return (
        make_atom(Request("robust", "value", constraint.expr, method=method, options=options)) <= 0
    )
