"""A problem with its safe atoms taken out, so that bounds or numbers can stand in for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Atom, Inequality
from dro_toolkit.algorithms.substitution import outermost, substituted
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.atoms.recourse import Recourse
from dro_toolkit.atoms.sides import monotonicity
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart

_MANY_VARIABLES = 5_000
"""A model of second stages with more scalar variables than this is not solved whole by choice."""


class Model:
    """A problem read as the minimum of ``cost``, in which each safe atom is a supremum.

    Both sides of a bracket rest on this: a higher supremum never makes the model easier.
    ``also`` picks exact atoms to be treated like the safe ones.
    """

    def __init__(
        self, problem: cp.Problem, also: Callable[[Operator], bool] = lambda atom: False
    ) -> None:
        self.sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self.cost = problem.objective.expr if self.sign > 0 else -problem.objective.expr
        self.constraints = list(problem.constraints)
        atoms = outermost(self.cost, *self.constraints)
        for atom in atoms:
            _require_exact_inside(atom)
        self.atoms = [atom for atom in atoms if not atom.plan.counterpart.exact or also(atom)]
        self.has_recourse = any(map(holds_recourse, atoms))
        self._place = {id(atom.plan): k for k, atom in enumerate(self.atoms)}
        self._guarded = [
            c for c in self.constraints if any(id(a.plan) in self._place for a in outermost(c))
        ]
        self._require_monotone()

    @property
    def has_guards(self) -> bool:
        """Whether some safe atom is in a constraint."""
        return bool(self._guarded)

    def is_guarded(self, atom: Operator) -> bool:
        return any(other.plan is atom.plan for other in outermost(*self._guarded))

    @property
    def is_sum_of_atoms(self) -> bool:
        """Whether the safe atoms are in the cost alone, and that is affine in them."""

        def is_affine(node: cp.Expression) -> bool:
            if isinstance(node, Operator) or not any(
                id(atom.plan) in self._place for atom in outermost(node)
            ):
                return True
            return (
                isinstance(node, Atom) and node.is_atom_affine() and all(map(is_affine, node.args))
            )

        return not self._guarded and is_affine(self.cost)

    def relaxed(self, bounds: Sequence[Counterpart]) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The cost and the constraints with a bound from below for each supremum."""
        stand_ins = []
        for atom, bound in zip(self.atoms, bounds, strict=True):
            expr = bound.value.expr(atom.shape)
            stand_ins.append(cp.pos(expr) if _is_nonneg(atom) and not expr.is_nonneg() else expr)
        cost, *constraints = self._with(stand_ins, [self.cost, *self.constraints])
        constraints += [c for bound in bounds for c in bound.constraints]
        if not (cost.is_convex() and all(c.is_dcp() for c in constraints)):
            raise UnsupportedError(
                "bracket cannot bound this model from the other side, because it is not convex "
                "with scenarios in the place of its safe atoms. Use method='exact' for them."
            )
        return cost, constraints

    def cost_with(self, suprema: Sequence[Floats]) -> float:
        """The cost of the present decision if the suprema have these values."""
        return float(present_value(self._with(self._constants(suprema), [self.cost])[0]).item())

    def excess_with(self, suprema: Sequence[Floats]) -> Floats:
        """By how much it then breaks the constraints that hold safe atoms; negative for room."""
        constraints = self._with(self._constants(suprema), self._guarded)
        excesses = (-c.expr if isinstance(c, cp.NonNeg) else c.expr for c in constraints)
        with np.errstate(all="ignore"):
            return np.concatenate([np.empty(0), *(present_value(e).ravel() for e in excesses)])

    def _constants(self, suprema: Sequence[Floats]) -> list[cp.Expression]:
        return [
            cp.Constant(np.maximum(values, 0 if _is_nonneg(atom) else -np.inf).reshape(atom.shape))
            for atom, values in zip(self.atoms, suprema, strict=True)
        ]

    def _with(self, suprema: Sequence[cp.Expression], roots: Sequence[Any]) -> list[Any]:
        """Copies of ``roots`` with these expressions for the suprema of the safe atoms."""

        def replacement(atom: Operator) -> cp.Expression:
            if id(atom.plan) not in self._place:
                return atom
            supremum = suprema[self._place[id(atom.plan)]]
            return supremum if atom.plan.request.sense > 0 else -supremum

        return [substituted(root, replacement) for root in roots]

    def _require_monotone(self) -> None:
        """Refuse a model that a higher supremum can make easier.

        The DCP rules do not rule that out for an atom whose counterpart is affine or constant.
        """
        marks = [cp.Variable(atom.shape, nonneg=_is_nonneg(atom)) for atom in self.atoms]
        cost, *constraints = self._with(marks, [self.cost, *self._guarded])
        stack = [(cost, 1)]
        for c in constraints:
            plain = isinstance(c, Inequality)
            nonneg = isinstance(c, cp.NonNeg)
            stack += [(c.expr, 1)] if plain else [(arg, -nonneg) for arg in c.args]
        atom_of = {id(mark): atom for mark, atom in zip(marks, self.atoms, strict=True)}
        seen = set()
        while stack:
            node, sign = stack.pop()
            if id(node) in atom_of and sign != 1:
                raise UnsupportedError(
                    f"{short_name(atom_of[id(node)])} is a safe bound, but the model may gain "
                    "from a worse value of it, so neither side of a bracket would hold. Minimise "
                    "or cap a supremum, maximise or floor an infimum, or use method='exact'."
                )
            if (id(node), sign) not in seen and not isinstance(node, Operator | cp.Problem):
                seen.add((id(node), sign))
                stack += [(arg, sign * monotonicity(node, k)) for k, arg in enumerate(node.args)]


def holds_recourse(atom: Operator) -> bool:
    seen, stack = set(), [atom.plan.request.expr]
    while stack:
        if isinstance(node := stack.pop(), Recourse):
            return True
        if id(node) not in seen:
            seen.add(id(node))
            stack += [node.plan.request.expr] if isinstance(node, Operator) else node.args
    return False


def is_large(model: cp.Problem | Operator) -> bool:
    return variable_count(model) > _MANY_VARIABLES


def variable_count(model: cp.Problem | Operator) -> int:
    return sum(variable.size for variable in model.variables())


def _is_nonneg(atom: Operator) -> bool:
    """Whether the true supremum is known to be nonnegative."""
    request = atom.plan.request
    signed = request.expr.is_nonneg() if request.sense > 0 else request.expr.is_nonpos()
    return signed and request.operator != "probability"


def _require_exact_inside(atom: Operator) -> None:
    for inner in operators_in(atom.plan.request.expr):
        if not inner.plan.counterpart.exact:
            raise UnsupportedError(
                f"{short_name(inner)} is a safe bound inside another operator, where bracket "
                "cannot reach it. Bound it by a variable in a constraint of its own, and use that."
            )


def short_name(atom: Operator) -> str:
    text = " ".join(atom.name().split())
    return text if len(text) <= 80 else f"{atom.plan.request.name}(...)"
