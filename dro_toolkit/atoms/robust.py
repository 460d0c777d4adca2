"""The operators for the worst case over a support."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import Equality, Inequality
from dro_toolkit.analysis.text import type_name
from dro_toolkit.atoms.atom import make_atom
from dro_toolkit.atoms.equation import equation_atom
from dro_toolkit.atoms.request import Request, as_expression, as_options
from dro_toolkit.errors import InvalidArgumentError


def sup_value(
    expr: Any, *, method: str = "auto", max_size: int | None = None, eliminate: int | None = None
) -> cp.Expression:
    """The largest value of ``expr`` on the support, entry by entry.

    Parameters
    ----------
    expr
        An expression of `Uncertain` leaves. Several leaves range over the product of their
        supports, and each entry has a worst case of its own.
    method
        ``"auto"`` takes an exact rule where one is small enough, and else a safe one; ``"exact"``
        is exact or refused; the name of a rule forces it. `explain` tells which ran.
    max_size
        Replaces the size limit of the rules that enumerate.
    eliminate
        How many multipliers a safe rule removes by Fourier-Motzkin elimination.
    """
    options = as_options(max_size, eliminate=eliminate)
    return make_atom(
        Request("sup_value", "value", as_expression(expr), 1, method=method, options=options)
    )


def inf_value(
    expr: Any, *, method: str = "auto", max_size: int | None = None, eliminate: int | None = None
) -> cp.Expression:
    """The smallest value of ``expr`` on the support, entry by entry. See `sup_value`."""
    options = as_options(max_size, eliminate=eliminate)
    return make_atom(
        Request("inf_value", "value", as_expression(expr), -1, method=method, options=options)
    )


def robust(
    constraint: Any,
    *,
    method: str = "auto",
    max_size: int | None = None,
    eliminate: int | None = None,
) -> cp.Constraint:
    """One constraint which says that ``constraint`` holds on the whole support.

    ``constraint`` is written with ``<=``, ``>=``, ``==`` or ``>>``, or is a ``cp.SOC``. An equation
    must be affine in the uncertain data and in the rules, except over finitely many points, and for
    a price in a box times a rule in other coordinates. The keywords are those of `sup_value`.

    The ``dual_value`` of the result is the price of tightening each entry by one unit in every
    scenario. For ``>>`` it is one number, the price of asking for one more identity matrix.
    """
    options = as_options(max_size, eliminate=eliminate)
    if isinstance(constraint, Equality | cp.Zero):
        return equation_atom(as_expression(constraint.expr), method) == 0
    excess = as_expression(_excess(constraint), "constraint")
    return make_atom(Request("robust", "value", excess, method=method, options=options)) <= 0


def _excess(constraint: Any) -> cp.Expression:
    """An expression that is at most zero exactly where the constraint holds."""
    if isinstance(constraint, Inequality):
        return constraint.expr
    if isinstance(constraint, cp.NonNeg):
        return -constraint.expr
    if isinstance(constraint, cp.PSD) and constraint.expr.ndim == 2:
        return cp.lambda_max(-(constraint.expr + constraint.expr.T) / 2)
    if isinstance(constraint, cp.SOC):
        height, legs = constraint.args
        return cp.norm(legs, 2, axis=constraint.axis if legs.ndim == 2 else None) - height
    way_out = "one constraint, written with <=, >=, == or, for one matrix, >>."
    if isinstance(constraint, list | tuple):
        way_out = "one constraint; write [robust(c) for c in constraints]."
    elif isinstance(constraint, cp.Expression):
        way_out = "a constraint; for the worst case of an expression use sup_value or inf_value."
    raise InvalidArgumentError(
        f"constraint is of type {type_name(constraint)}, but must be {way_out}"
    )
