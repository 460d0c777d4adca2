"""The value of a counterpart at the present values of the user's variables and parameters."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Equality, Inequality, store_value
from dro_toolkit.analysis.domains import extended_value
from dro_toolkit.analysis.inner_minimum import InnerMinimum, InnerVariable
from dro_toolkit.analysis.leaves import leaves_in, present_value
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.errors import SolveError, UnboundedError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.tolerances import FEASIBLE

_LAST_DIGIT = 1e-15
"""By how much an equation or inequality between numbers may fail through rounding."""


def evaluate(counterpart: Counterpart, given: Collection[cp.Variable] = ()) -> Floats | None:
    """Minimise over all variables but the ``given``. None if some row is infinite at them."""
    freeze = Freezer(given, counterpart)
    if counterpart.shortcut and freeze.knows(counterpart.shortcut[0]):
        return np.where(counterpart.endless, np.inf, counterpart.shortcut[1]())
    values = _minimise(counterpart, freeze)
    if values is None and given and counterpart.constraints:
        return _minimise(
            replace(counterpart, constraints=_loosened(counterpart, given)),
            Freezer(given, counterpart),
        )
    return values


def minimisers(counterpart: Counterpart, *variables: cp.Variable) -> list[Floats]:
    """The best values of some hidden variables, for a counterpart without any of the user's."""
    freeze = Freezer((), counterpart)
    if _minimise(counterpart, freeze) is None:
        raise UnboundedError("The worst case is infinite, so no law attains it.")
    return [present_value(freeze(variable)) for variable in variables]


def _minimise(counterpart: Counterpart, freeze: Freezer) -> Floats | None:
    """The rows at the optimum over the variables that ``freeze`` leaves; None if infeasible."""
    with np.errstate(all="ignore"):
        # What is left of an infinite row, such as the threshold of a CVaR, has no lower limit.
        finite = (
            counterpart.value * ~counterpart.endless
            if counterpart.endless.any()
            else counterpart.value
        )
        value = freeze(finite.expr())
        constraints = [c.copy([freeze(arg) for arg in c.args]) for c in counterpart.constraints]
        if any(
            not c.variables() and not np.all(c.violation() <= _rounding(c)) for c in constraints
        ):
            return None
        constraints = [c for c in constraints if c.variables()]
        if constraints or value.variables():
            if freeze.endless:
                return None
            problem = cp.Problem(cp.Minimize(cp.sum(value)), constraints)
            if not problem.is_dcp():
                raise UnsupportedError(
                    "The worst case is not convex in a quantity that its rule minimises over. Use "
                    "a loss that is convex in the uncertain data and in each DecisionRule, or a "
                    "set of finitely many points."
                )
            strict = all(isinstance(c, Inequality | Equality) for c in constraints)
            optimum = solvers.solve_rescaled(problem, "a worst-case value", strict)
            if optimum == np.inf:
                return None
            if optimum == -np.inf:
                raise SolveError("The worst case is -inf: no law fits the data of the set.")
        result = present_value(value).ravel()
    return np.where(counterpart.endless | np.isnan(result), np.inf, result)


def _rounding(constraint: cp.Constraint) -> float:
    """What a constraint between numbers may be broken by, if `_loosened` cannot widen it."""
    return _LAST_DIGIT if isinstance(constraint, Inequality | Equality) else FEASIBLE


def _loosened(counterpart: Counterpart, given: Collection[cp.Variable]) -> list[cp.Constraint]:
    """Widen each constraint by what a solver's error in the given variables can do to it.

    A fixed tolerance would let a true violation pass in small units, and fail noise in large ones.
    """
    rng, held = np.random.default_rng(0), [(v, v.value) for v in given if v.value is not None]
    plain = [c for c in counterpart.constraints if isinstance(c, Inequality | Equality)]

    def sides() -> list[Floats]:
        freeze = Freezer(given, counterpart)
        frozen = [freeze(c.expr) for c in plain]
        for variable in leaves_in(*frozen):
            store_value(variable, np.ones(variable.shape))
        return [extended_value(expr) for expr in frozen]

    centre, room = sides(), [np.zeros(c.shape) for c in plain]
    try:
        for _ in range(4):
            for variable, value in held:
                size = np.maximum(np.abs(present_value(cp.Constant(value))), 1)
                store_value(variable, value + FEASIBLE * size * rng.uniform(-2, 2, variable.shape))
            with np.errstate(invalid="ignore"):
                moves = [
                    np.nan_to_num(abs(a - b), posinf=0)
                    for a, b in zip(sides(), centre, strict=True)
                ]
            room = [old + move for old, move in zip(room, moves, strict=True)]
    finally:
        for variable, value in held:
            store_value(variable, value)
    loose = [c for c in counterpart.constraints if not isinstance(c, Inequality | Equality)]
    for c, margin in zip(plain, room, strict=True):
        loose += [c.expr <= margin, *([-c.expr <= margin] if isinstance(c, Equality) else [])]
    return loose


class Freezer:
    """Copies expressions with numbers for the given variables, and for all parameters."""

    def __init__(self, given: Collection[cp.Variable], counterpart: Counterpart) -> None:
        self.given = {id(variable) for variable in given}
        self.done: dict[int, Any] = {}
        self.alive: list[Any] = []
        self._opened: set[int] = set()
        self.endless = False
        """Whether the given values have left the domain of some convex expression."""
        for variable, source, best in counterpart.pins:
            if self.knows(source):
                self.done[id(variable)] = cp.Constant(best(source.value))

    def knows(self, vector: Vector) -> bool:
        """Whether a vector holds only given variables, and none that another rule added."""
        return all(id(v) in self.given for leaf in vector.used_leaves() for v in leaf.variables())

    def __call__(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self.done:
            self.alive.append(node)
            self.done[id(node)] = self._frozen(node)
        return self.done[id(node)]

    def _is_given(self, node: cp.Expression) -> bool:
        """A variable of an inner minimum needs no value, unless that has an input without one."""
        return all(
            id(v) in self.given or (isinstance(v, InnerVariable) and id(v) not in self._opened)
            for v in node.variables()
        )

    def _frozen(self, node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Constant):
            return node
        if isinstance(node, InnerMinimum) and not all(map(self._is_given, node.inputs)):
            self._opened.update(map(id, node.own_variables))
        if self._is_given(node):
            value = extended_value(node)
            self.endless |= bool((~(value < np.inf)).any())
            return cp.Constant(np.where(np.isnan(value), np.inf, value))
        if isinstance(node, cp.Variable):
            # A copy, so that the values which the user's own solve left stay as they are.
            kept = {name: value for name, value in node.attributes.items() if value}
            return cp.Variable(node.shape, **kept)
        return node.copy([self(arg) for arg in node.args])
