"""The atom that carries a counterpart into a CVXPY problem.

CVXPY picks its solver and reductions from the atoms that it sees before canonicalisation. So the
arguments of `WorstCase` are its value and then every hidden constraint, each as a stock expression
``g <= 0`` or ``h == 0``; the canonicaliser only returns those as constraints. ``indicator``,
``partial_optimize`` and a canonicaliser that creates the cones itself all hide the cones from that
choice, and fail beside quadratic objectives or integer variables.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import (
    ATOMS_BY_CONE,
    SelfValuedAtom,
    Wrap,
    afresh,
    is_unpacking,
    kept_expressions,
    register_canonical_form,
    register_smooth_form,
    with_numbers,
    without_smooth_form,
)
from dro_toolkit.analysis.domains import extended_value
from dro_toolkit.analysis.inner_minimum import InnerVariable
from dro_toolkit.analysis.leaves import Named
from dro_toolkit.analysis.read import leaves_in
from dro_toolkit.arrays import Layout
from dro_toolkit.atoms.plan import Plan
from dro_toolkit.atoms.recourse import with_recourse
from dro_toolkit.atoms.request import Request
from dro_toolkit.atoms.settings import for_every_value
from dro_toolkit.conic.cones import as_expressions
from dro_toolkit.errors import DROError, UnboundedError, UnsupportedError
from dro_toolkit.labels.axes import Axes
from dro_toolkit.labels.expressions import LabelledOperators
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.planning.settings import parameter_of
from dro_toolkit.units.decisions import enlarged
from dro_toolkit.units.weights import without_tiny_weights


class Operator(LabelledOperators, SelfValuedAtom):
    """What every operator returns. ``plan`` has the request and its counterpart."""

    plan: Plan
    _wraps_results = False

    @property
    def _axes(self) -> Axes:  # type: ignore[override]
        request = self.plan.stated
        return (request.axes or ()) if request.expr.shape == self.shape else ()

    def name(self) -> str:
        return str(self.plan.stated)

    def is_bound(self) -> bool:
        return not all(operator.plan.counterpart.exact for operator in operators_in(self))

    def sign_from_args(self) -> tuple[bool, bool]:
        # An upper bound on something nonnegative is nonnegative, and the other way round.
        request, value = self.plan.stated, self.args[0]
        same = request.operator in ("expectation", "cvar", "quantile", "value")
        nonneg, nonpos = value.is_nonneg(), value.is_nonpos()
        with suppress(RecursionError):
            nonneg = nonneg or (same and request.sense > 0 and request.expr.is_nonneg())
            nonpos = nonpos or (same and request.sense < 0 and request.expr.is_nonpos())
        return nonneg, nonpos

    # solve(nlp=True) asks these first: later, CVXPY fails in the counterpart or misreads it.
    def is_linearizable_convex(self) -> bool:
        _require_smooth_form(self)
        return bool(super().is_linearizable_convex())

    def is_linearizable_concave(self) -> bool:
        _require_smooth_form(self)
        return bool(super().is_linearizable_concave())

    def copy(self, args: Any = None, id_objects: Any = None) -> Operator:
        data = self.get_data() or []
        copy = type(self)(*data, *(self.args if args is None else args))
        copy.plan = self.plan
        return copy


class Explicit(Operator, Wrap):
    """A worst case that is an ordinary expression of the user's variables, with its curvature."""

    def compute_value(self) -> Any:
        if any(leaf.value is None for leaf in self.plan.inputs):
            return None
        if self.plan.settings and not is_unpacking():
            return self.plan.value()
        value = extended_value(self.args[0])
        return np.where(np.isnan(value), self.plan.request.sense * np.inf, value)[()]

    def sign_from_args(self) -> tuple[bool, bool]:
        if self.plan.inputs:
            return super().sign_from_args()
        return bool(np.all(self.value >= 0)), bool(np.all(self.value <= 0))


class WorstCase(Operator):
    """``sense * min(sense * value)`` over hidden variables, subject to hidden constraints.

    ``sense`` is 1 for a convex atom, -1 for a concave one, and 0 for an affine one.
    """

    def __init__(self, sense: int, inequalities: int, *args: cp.Expression) -> None:
        self.sense, self.inequalities = sense, inequalities
        super().__init__(*args)

    def get_data(self) -> list[Any]:
        return [self.sense, self.inequalities]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def is_atom_convex(self) -> bool:
        return self.sense >= 0

    def is_atom_concave(self) -> bool:
        return self.sense <= 0

    def is_incr(self, idx: int) -> bool:
        return idx == 0 or (idx <= self.inequalities and self.sense > 0)

    def is_decr(self, idx: int) -> bool:
        return 0 < idx <= self.inequalities and self.sense < 0

    def is_pwl(self) -> bool:
        return all(arg.is_pwl() for arg in self.args)

    def numeric(self, values: list[Any]) -> Any:
        return values[0]

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(self.args)

    def compute_value(self) -> Any:
        # Right after a solve CVXPY reads the objective, where the hidden variables are optimal.
        # At any other time they may be slack or stale.
        return self.args[0].value if is_unpacking() else self.plan.value()

    def canonical(self, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
        split = 1 + self.inequalities
        return args[0], [g <= 0 for g in args[1:split]] + [h == 0 for h in args[split:]]


class Refused(WorstCase):
    """A worst case that has a value but cannot enter a problem. It passes for affine until then."""

    def canonical(self, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
        raise _refusal(self.plan)


class Replanned(WorstCase):
    """A worst case whose counterpart differs in kind with its ``radius``, ``gamma`` or ``eps``.

    It is not DPP, so before each solve CVXPY copies it with numbers for the parameters. That copy
    is the operator as it would be built from those numbers. The arguments only show CVXPY the
    shape, the cones and the variables, from which it picks a solver once.
    """

    def copy(self, args: Any = None, id_objects: Any = None) -> Any:
        if args is None or args[-1].parameters():
            return super().copy(args, id_objects)
        if any(a is not b for a, b in zip(args, self.args, strict=True) if b.variables()):
            raise self._cannot_follow()
        counterpart = self.plan.counterpart
        atom = _wrapped(self.plan, counterpart, affine=self.sense == 0)
        if isinstance(atom, Refused):
            raise _refusal(self.plan)
        if not _needs(atom) <= _needs(self) or not (atom * self.sense).is_convex():
            raise self._cannot_follow()
        return with_numbers(atom) + 0 * cp.sum(cp.hstack([cp.sum(v) for v in self.variables()]))

    def compute_value(self) -> Any:
        return afresh(self.plan.value)

    def canonical(self, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
        raise self._cannot_follow()

    def _cannot_follow(self) -> DROError:
        names = " and ".join(dict.fromkeys(setting.name for setting in self.plan.settings))
        return UnsupportedError(
            f"{self.name()} cannot follow its {names} here: that changes the kind of problem. "
            f"Call the operator again at this value, or pass {names} as a number."
        )


_IN_CONE = {
    "second-order": lambda w: cp.norm(cp.hstack([w, 1])),
    "power": lambda w: cp.power(w, 1.5, approx=False),
    "exponential": cp.exp,
    "semidefinite": lambda w: cp.lambda_max(w * np.eye(2)),
}
"""For each cone, a convex function that needs it."""


def _needs(atom: Operator) -> set[str]:
    """The cones that a solver must have for the atom, and whether integer variables."""
    used, given = set(atom.atoms()), set(map(id, atom.plan.variables))
    cones = {name for name, atoms in ATOMS_BY_CONE.items() if used.intersection(atoms)}
    hidden = (v for v in atom.variables() if id(v) not in given)
    return cones | ({"integer"} if any(v.attributes["boolean"] for v in hidden) else set())


def _replanned(plan: Plan, affine: bool) -> Operator:
    request, stub = plan.request, cp.Variable()
    needs = _needs(_wrapped(plan, plan.counterpart, affine))
    if plan.settings != [request.eps_setting]:
        with suppress(DROError):
            typical = replace(request, data="typical").counterpart()
            needs |= _needs(_wrapped(plan, typical, affine))
    cones = [] if affine else [cp.abs(stub), *(f(stub) for c, f in _IN_CONE.items() if c in needs)]
    leaves = {id(leaf): leaf for leaf in (*plan.variables, *plan.inputs)}
    atom = Replanned(
        0 if affine else request.sense,
        len(cones),
        cp.Variable(request.shape),
        *cones,
        *[cp.Variable(boolean=True)] * ("integer" in needs),
        *leaves.values(),
        *map(cp.abs, _checks(plan)),  # Not affine in the parameters, so not DPP.
    )
    atom.plan = plan
    return atom


def _checks(plan: Plan) -> list[cp.Expression]:
    """Parameters through which a solve refuses a bad value of a setting."""
    return [parameter_of(s, s.present, np.size(s.stand_in)) for s in plan.settings]


def make_atom(request: Request, affine: bool = False, kind: type[Plan] = Plan) -> Operator:
    """Plan a request and wrap its counterpart.

    ``affine`` is for a counterpart with an affine value and hidden equalities only.
    """
    plan = kind(replace(request, expr=with_recourse(request.expr)))
    counterpart: Counterpart | None = plan.counterpart
    if plan.settings:
        counterpart = None if affine else for_every_value(plan)
    return _replanned(plan, affine) if counterpart is None else _wrapped(plan, counterpart, affine)


def _wrapped(plan: Plan, counterpart: Counterpart, affine: bool) -> Operator:
    request = plan.stated
    value = counterpart.value if request.sense > 0 else -counterpart.value
    below, zero = as_expressions(counterpart.constraints)
    value, below, zero = enlarged(value, below, zero, counterpart.magnitudes, plan.request.expr)
    value = without_tiny_weights(value)
    present = {id(leaf): leaf for leaf in leaves_in(*value.used_leaves(), *below, *zero)}
    decisions = {id(variable) for variable in plan.variables}
    for key, leaf in present.items():
        if isinstance(leaf, cp.Variable) and key not in decisions:
            # Problem.backward takes a gradient of ones for a variable that has none.
            leaf.gradient = np.broadcast_to(0.0, leaf.shape)
    hidden = counterpart.constraints or any(
        id(v) not in decisions
        for v in leaves_in(*value.used_leaves())
        if isinstance(v, cp.Variable) and not isinstance(v, InnerVariable)
    )
    convex, concave = counterpart.value.curvature
    usable = counterpart.disciplined and (convex.all() or (concave.all() and not hidden))

    atom: Operator
    if counterpart.endless.any() or not usable:
        atom = Refused(0, 0, cp.Variable(request.shape), *plan.variables)
    elif hidden and not affine and not plan.inputs:
        # A plain bound is a constant, as any atom of constants is. It is found when first read.
        atom = Explicit(DerivedParameter(plan.value, request.shape))
    else:
        # A variable that cancels, or meets only certain data, still gets a value from the solve.
        # A parameter that only a callback reads is still listed in the problem.
        expr = value.expr(request.shape)
        leaves = {id(leaf): leaf for leaf in (*plan.variables, *plan.inputs, *_checks(plan))}
        if dropped := [cp.sum(leaf) for key, leaf in leaves.items() if key not in present]:
            expr = expr + 0 * cp.sum(cp.hstack(dropped))
        sense = 0 if affine else request.sense
        atom = WorstCase(sense, len(below), expr, *below, *zero) if hidden else Explicit(expr)
    atom.plan = plan
    return atom


def operators_in(*roots: Any) -> list[Operator]:
    """The distinct operators in expressions, constraints or objectives, outermost first."""
    operators: dict[int, Operator] = {}
    seen, stack = set(), list(reversed(roots))
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, Operator):
                operators.setdefault(id(node.plan), node)
                stack += [*node.plan.request.given, node.plan.request.expr]
            else:
                stack += kept_expressions(node)
                stack.extend(reversed(node if isinstance(node, list) else node.args))
    return list(operators.values())


def _refusal(plan: Plan) -> DROError:
    request, counterpart = plan.request, plan.counterpart
    name = str(request)
    if counterpart.endless.any():
        entry = Layout(request.shape).entry(name, int(np.argmax(counterpart.endless)))
        what = "is infinite" if counterpart.exact else "has no finite safe bound"
        return UnboundedError(f"{entry} {what} whatever the decision: {counterpart.why}")
    return UnsupportedError(
        f"{name} has a .value but cannot be used in a problem: {_why_not(counterpart)}"
    )


def _why_not(counterpart: Counterpart) -> str:
    return counterpart.refusal or (
        "it is not convex in the variables by the DCP rules. A worst case is convex when the "
        "expression is convex in the variables, and a best case is concave when it is concave."
    )


def _defined_by_equation(
    atom: Named, args: list[cp.Expression]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    name = cp.Variable(atom.shape)
    return name, [name == args[0]]


def _require_smooth_form(atom: Operator) -> None:
    if missing := without_smooth_form(atom.args):
        raise UnsupportedError(
            f"{atom.name()} cannot be solved with nlp=True: its counterpart holds "
            f"{' and '.join(missing)}, which CVXPY cannot pass to a nonlinear solver. Leave nlp "
            "out, or choose a set or a method whose counterpart is linear; explain shows the cones."
        )


register_smooth_form(Explicit, lambda atom, args: (args[0], []))
register_smooth_form(Named, lambda atom, args: (args[0], []))
register_smooth_form(WorstCase, WorstCase.canonical)
register_smooth_form(Refused, Refused.canonical)
register_canonical_form(WorstCase, WorstCase.canonical)
register_canonical_form(Replanned, Replanned.canonical)
register_smooth_form(Replanned, Replanned.canonical)
register_canonical_form(Refused, Refused.canonical)
register_canonical_form(Named, _defined_by_equation)
