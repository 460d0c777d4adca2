"""A request with its counterpart, and the value of that at the present decision."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import SelfValuedAtom, next_id, reserve_ids
from dro_toolkit.analysis.read import leaves_in
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.request import Request
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import fingerprint
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.set_data.setting import Setting


class Plan:
    """Everything but the request is derived, so a copy or a pickle holds the request alone."""

    def __init__(self, request: Request) -> None:
        self.stated = request
        self._planned: tuple[Any, Counterpart] | None = None
        self._last: tuple[tuple[bytes, ...], Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.stated, next_id())

    @property
    def request(self) -> Request:
        """The request with the present value of ``eps``."""
        setting = self.stated.eps_setting
        return self.stated if setting is None else replace(self.stated, eps=setting.present())

    @cached_property
    def settings(self) -> list[Setting]:
        return self.stated.settings

    @property
    def counterpart(self) -> Counterpart:
        """The counterpart at the present values of the settings."""
        state = [fingerprint([setting.source]) for setting in self.settings]
        if self._planned is None or self._planned[0] != state:
            self._planned = state, self._plan()
        return self._planned[1]

    def _plan(self) -> Counterpart:
        try:
            return self.request.counterpart()
        except RecursionError:
            raise UnsupportedError(
                f"The expression of {self.request.name} is nested too deeply; write its recursion "
                "with cp.sum, cp.cumsum, cp.max or a matrix."
            ) from None

    @cached_property
    def inputs(self) -> list[cp.Expression]:
        """The variables and parameters that the value depends on."""
        return _inputs(self.stated.expr, *(setting.source for setting in self.settings))

    @cached_property
    def variables(self) -> list[cp.Variable]:
        """The variables of the user's expression, as opposed to those that the rules add."""
        return [leaf for leaf in leaves_in(self.stated.expr) if isinstance(leaf, cp.Variable)]

    def value(self) -> Any:
        """The worst case at the present values; None while a variable or parameter has none.

        It may take one solve over the hidden variables, whose result is kept until a value changes.
        """
        state = fingerprint(self.inputs)
        if state is None:
            return None
        if self._last is None or self._last[0] != state:
            self._last = state, self.request.sense * self._evaluate() + 0.0
        return self._last[1].reshape(self.request.shape).copy()[()]

    def _evaluate(self) -> Floats:
        counterpart = self.counterpart
        size = counterpart.value.size
        values = None if counterpart.endless.all() else evaluate(counterpart, self.variables)
        if values is not None or size == 1 or counterpart.endless.all():
            return np.full(size, np.inf) if values is None else values
        # Some entry is infinite at this decision; take them one by one to see which.
        task = self.request.task()
        rows = (task.take(np.array([i])).plan() for i in range(size))
        by_row = (evaluate(row, self.variables) for row in rows)
        return np.array([np.inf if value is None else value[0] for value in by_row])


def _restored(kind: type[Plan], request: Request, ids_in_use: int) -> Plan:
    # CVXPY tells variables apart by number, and another process starts counting afresh.
    reserve_ids(ids_in_use)
    return kind(request)


def _inputs(*exprs: cp.Expression) -> list[cp.Expression]:
    """The leaves that need a value: not the hidden variables of operators inside them."""
    leaves, seen, stack = [], set(), list(reversed(exprs))
    while stack:
        node = stack.pop()
        if id(node) in seen or isinstance(node, Uncertain | cp.Constant):
            continue
        seen.add(id(node))
        if isinstance(node, SelfValuedAtom):
            stack += [*(setting.source for setting in node.plan.settings), node.plan.stated.expr]
        elif isinstance(node, cp.Variable | cp.Parameter):
            leaves.append(node)
        else:
            data = [d for d in node.get_data() or [] if isinstance(d, cp.Parameter)]
            stack.extend([*node.args, *data])
    return leaves
