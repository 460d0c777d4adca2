"""The operators for the probability of an event, and for a quantile."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind, Equality, Inequality, atom_kind
from dro_toolkit.analysis.by_row import in_row_order
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.text import shown, type_name
from dro_toolkit.arrays import Floats, flag
from dro_toolkit.atoms.atom import Explicit, make_atom
from dro_toolkit.atoms.plan import Plan
from dro_toolkit.atoms.request import Request, as_conditions, as_expression, as_options
from dro_toolkit.atoms.settings import eps_by_entry
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.threshold import curve


def sup_probability(
    event: Any,
    *,
    given: Any = None,
    strict: bool = False,
    method: str = "auto",
    max_size: int | None = None,
) -> cp.Expression:
    """The largest probability of ``event`` over the sets of its `Uncertain` leaves.

    Read the result's ``.value``. Variables in the event count at their present values; to choose
    them, use `chance`. `explain` says whether the value is exact or a safe upper bound.

    Parameters
    ----------
    event
        A constraint, which gives one probability for each of its entries: ``z >= thresholds`` is a
        curve. Or a list of constraints, which gives the one probability that all of them hold.
    given
        Linear constraints on the uncertain data: the probability is conditional on them.
    strict
        Read ``<=`` as ``<`` and ``>=`` as ``>``, which CVXPY cannot write.
    method, max_size
        As for `sup_expectation`.
    """
    return _probability("sup_probability", 1, event, given, strict, method, max_size)


def inf_probability(
    event: Any,
    *,
    given: Any = None,
    strict: bool = False,
    method: str = "auto",
    max_size: int | None = None,
) -> cp.Expression:
    """The smallest probability of ``event``, with the arguments of `sup_probability`.

    A safe one is a lower bound.
    """
    return _probability("inf_probability", -1, event, given, strict, method, max_size)


def sup_quantile(
    expr: Any,
    eps: Any,
    *,
    given: Any = None,
    method: str = "auto",
    max_size: int | None = None,
    accuracy: float | None = None,
) -> cp.Expression:
    """The least ``t`` with ``P(expr > t) <= eps`` for every law, entry by entry.

    This is the worst-case value-at-risk of the loss ``expr``. ``eps`` lies strictly between 0 and
    1; it is one number, or one for each entry. A single loss with an array of ``eps`` gives a
    curve. It may be a ``cp.Parameter``. The other arguments are those of `sup_expectation`.
    """
    loss = as_expression(expr)
    eps = in_row_order("eps", eps, loss)
    if loss.shape == () and np.ndim(eps) > 0 and np.size(eps) > 0:
        loss = loss + np.zeros(np.shape(eps))
    request = Request(
        "sup_quantile",
        "quantile",
        loss,
        eps=eps_by_entry(eps, loss.shape),
        method=method,
        given=as_conditions(given),
        options=as_options(max_size, accuracy),
    )
    return make_atom(request)


@dataclass(frozen=True, eq=False)
class ProbabilityRequest(Request):
    """The probability that ``expr`` is nonnegative, or positive.

    An infimum is one minus the supremum for the complement, whose strictness is the opposite.
    """

    event: tuple[cp.Constraint, ...] = ()

    def task(self) -> Task:
        return replace(super().task(), value_only=True)

    def counterpart(self) -> Counterpart:
        supremum = self.task().plan()
        if self.sense < 0:
            supremum = replace(
                supremum, value=supremum.value + Vector.of(np.full(supremum.value.size, -1.0))
            )
        if self.expr.variables():
            refusal = (
                "a probability is not convex in the variables. Constrain it with "
                "chance(constraint, eps), or read its .value after the solve."
            )
            supremum = replace(supremum, refusal=refusal)
        return supremum

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(shown, self.event))})"


def _probability(
    name: str, sense: int, event: Any, given: Any, strict: bool, method: str, max_size: int | None
) -> cp.Expression:
    strict, listed = flag("strict", strict, InvalidArgumentError), isinstance(event, list | tuple)
    constraints = tuple(event) if listed else (event,)
    if not constraints:
        raise InvalidArgumentError("event is an empty list, but must hold at least one constraint.")
    excesses = [
        _excess(f"event[{k}]" if listed else "event", constraint, strict)
        for k, constraint in enumerate(constraints)
    ]
    excess = excesses[0]
    if listed:
        joined = cp.hstack([cp.vec(each, order="C") for each in excesses])
        excess = cp.max(joined) if joined.size > 1 else cp.sum(excess)
    request = ProbabilityRequest(
        name,
        "probability",
        -excess,
        sense,
        method=method,
        given=as_conditions(given),
        options=replace(as_options(max_size), strict=strict == (sense > 0)),
        event=constraints,
    )
    values = None if listed else _curve(request)
    if values is None:
        return make_atom(request)
    atom = Explicit(cp.Constant(values))
    atom.plan = Plan(request)
    return atom


def _curve(request: ProbabilityRequest) -> Floats | None:
    """The values for one expression against many thresholds, which is then read only once."""
    if request.given or request.method != "auto" or request.expr.size == 1 or request.settings:
        return None
    rows, levels = [], np.zeros(request.shape)
    for factor, summand in _summands(request.expr, request.sense):
        if summand.size == 1:
            rows.append(factor * cp.sum(summand))
        elif summand.variables() or summand.parameters():
            return None
        else:
            levels -= factor * present_value(summand)
    if not rows or not np.isfinite(levels).all():
        return None
    values = curve(read(sum(rows[1:], rows[0])), levels.ravel(), request.options.strict)
    if values is None:
        return None
    return (values if request.sense > 0 else 1 - values).reshape(request.shape)


def _summands(expr: cp.Expression, factor: float) -> Iterator[tuple[float, cp.Expression]]:
    """Numbers and expressions whose products broadcast and add up to ``factor * expr``."""
    if expr.size > 1 and atom_kind(expr) in (AtomKind.ADD, AtomKind.NEGATE, AtomKind.BROADCAST):
        for arg in expr.args:
            yield from _summands(arg, -factor if atom_kind(expr) is AtomKind.NEGATE else factor)
        return
    if expr.size > 1 and atom_kind(expr) in (AtomKind.MULTIPLY, AtomKind.DIVIDE):
        divides = atom_kind(expr) is AtomKind.DIVIDE
        for rest, scale in [expr.args] if divides else [expr.args, expr.args[::-1]]:
            if (
                atom_kind(scale) is AtomKind.BROADCAST
                and scale.args[0].size == 1
                and isinstance(scale.args[0], cp.Constant)
                and scale.is_real()
            ):
                number = present_value(scale.args[0]).item()
                if 0 < abs(number) < np.inf:
                    yield from _summands(rest, factor / number if divides else factor * number)
                    return
    yield factor, expr


def _excess(name: str, constraint: Any, strict: bool) -> cp.Expression:
    """The expression that is at most zero exactly where the constraint holds."""
    if isinstance(constraint, Inequality):
        return as_expression(constraint.expr, name)
    if isinstance(constraint, cp.NonNeg):
        return as_expression(-constraint.expr, name)
    if not isinstance(constraint, Equality | cp.Zero):
        raise InvalidArgumentError(
            f"{name} is of type {type_name(constraint)}, but must be a constraint written "
            "with <=, >= or ==, such as z >= 3, or a list of these."
        )
    if strict:
        raise InvalidArgumentError(f"{name} is an equality, which cannot be strict; drop strict.")
    return cp.abs(as_expression(constraint.expr, name))
