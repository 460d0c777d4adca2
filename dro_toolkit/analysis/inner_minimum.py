"""A function that is a minimum over variables of its own, as a convex CVXPY atom."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import (
    SelfValuedAtom,
    is_unpacking,
    register_canonical_form,
    register_smooth_form,
)
from dro_toolkit.analysis.functions import Function
from dro_toolkit.conic.cones import as_expressions


class InnerVariable(cp.Variable):
    """A variable of an `InnerMinimum`, which needs no value for that atom to have one."""


class InnerMinimum(SelfValuedAtom):
    """``function(*inputs)``, which is the least ``cost`` subject to ``g <= 0`` and ``h == 0``.

    The arguments are the inputs, the cost, each ``g`` and each ``h``. They hold the inner variables
    and the cones, so CVXPY sees those when it picks a solver.
    """

    def __init__(self, function: Function, inequalities: int, *args: cp.Expression) -> None:
        self.function, self.inequalities = function, inequalities
        self._last: tuple[list[bytes], Any] | None = None
        super().__init__(*args)

    @classmethod
    def of(
        cls,
        function: Function,
        inputs: Sequence[cp.Expression],
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
    ) -> InnerMinimum:
        below, zero = as_expressions(constraints)
        return cls(function, len(below), *inputs, cost, *below, *zero)

    @property
    def _cost(self) -> int:
        """The place of the cost among the arguments."""
        return len(self.function.widths)

    @property
    def inputs(self) -> list[cp.Expression]:
        return self.args[: self._cost]

    @property
    def own_variables(self) -> list[cp.Variable]:
        """Those that the minimum is over."""
        outer = {id(variable) for arg in self.inputs for variable in arg.variables()}
        return [variable for variable in self.variables() if id(variable) not in outer]

    def get_data(self) -> list[Any]:
        return [self.function, self.inequalities]

    def copy(self, args: Any = None, id_objects: Any = None) -> Self:
        return type(self)(*self.get_data(), *(self.args if args is None else args))

    def name(self) -> str:
        return "recourse(...)"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[self._cost].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.function.traits([0] * self._cost).nonneg, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return self._cost <= idx <= self._cost + self.inequalities

    def is_decr(self, idx: int) -> bool:
        return idx < self._cost and self.function.traits([0] * self._cost).decreasing[idx]

    def is_pwl(self) -> bool:
        return all(arg.is_pwl() for arg in self.args)

    def numeric(self, values: list[Any]) -> Any:
        return values[self._cost]

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(self.args)

    def compute_value(self) -> Any:
        if is_unpacking():
            return self.args[self._cost].value
        inputs = [arg.value for arg in self.inputs]
        if any(value is None for value in inputs):
            return None
        state = [np.asarray(value, dtype=float).tobytes() for value in inputs]
        if self._last is None or self._last[0] != state:
            self._last = state, self.function.numbers(inputs)
        return self._last[1].copy()

    def canonical(self, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
        cost, *rest = args[self._cost :]
        below, zero = rest[: self.inequalities], rest[self.inequalities :]
        return cost, [g <= 0 for g in below] + [h == 0 for h in zero]


register_canonical_form(InnerMinimum, InnerMinimum.canonical)
register_smooth_form(InnerMinimum, InnerMinimum.canonical)
