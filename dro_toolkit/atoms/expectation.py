"""The operators for expectation and CVaR."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit.analysis.by_row import in_row_order
from dro_toolkit.atoms.atom import make_atom
from dro_toolkit.atoms.request import Request, as_conditions, as_expression, as_options
from dro_toolkit.atoms.settings import eps_by_entry


def sup_expectation(
    expr: Any,
    *,
    given: Any = None,
    method: str = "auto",
    max_size: int | None = None,
    accuracy: float | None = None,
) -> cp.Expression:
    """The largest expectation of ``expr`` over the sets of its `Uncertain` leaves, entry by entry.

    The result is convex in the variables if ``expr`` is. Its ``.value`` is the worst case at their
    present values; reading it may take one small solve. `explain` says whether it is exact or a
    safe upper bound.

    Parameters
    ----------
    given
        Linear constraints on the uncertain data: the expectation is conditional on them.
    method
        ``"auto"`` takes an exact rule where one is tractable, else a safe one. ``"exact"`` raises
        rather than approximate. The name of a rule forces that rule.
    max_size
        Replaces the size limit of a rule that enumerates, in that rule's unit.
    accuracy
        The relative error to aim for, where a safe rule can be refined.
    """
    return _operator("sup_expectation", 1, expr, None, given, method, max_size, accuracy)


def inf_expectation(
    expr: Any,
    *,
    given: Any = None,
    method: str = "auto",
    max_size: int | None = None,
    accuracy: float | None = None,
) -> cp.Expression:
    """The smallest expectation of ``expr``: ``-sup_expectation(-expr)``, with the same arguments.

    The result is concave in the variables if ``expr`` is. A safe one is a lower bound.
    """
    return _operator("inf_expectation", -1, expr, None, given, method, max_size, accuracy)


def sup_cvar(
    expr: Any,
    eps: Any,
    *,
    given: Any = None,
    method: str = "auto",
    max_size: int | None = None,
    accuracy: float | None = None,
) -> cp.Expression:
    """The largest mean of the worst ``eps`` share of the loss ``expr``, entry by entry.

    ``eps`` lies strictly between 0 and 1; it is one number, or one for each entry, and may be a
    ``cp.Parameter``. The other arguments are those of `sup_expectation`.
    """
    loss = as_expression(expr)
    levels = eps_by_entry(in_row_order("eps", eps, loss), loss.shape)
    return _operator("sup_cvar", 1, expr, levels, given, method, max_size, accuracy)


def _operator(
    name: str, sense: int, expr: Any, eps: Any, given: Any, method: str, *options: Any
) -> cp.Expression:
    level = {} if eps is None else {"eps": eps}
    request = Request(
        name,
        name.partition("_")[2],
        as_expression(expr),
        sense,
        method=method,
        given=as_conditions(given),
        options=as_options(*options),
        **level,
    )
    return make_atom(request)
