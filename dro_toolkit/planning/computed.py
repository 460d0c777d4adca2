"""Worst cases that are found by a computation on numbers instead of a counterpart."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import DROError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.planning.task import OPERATORS, Task

Computation = Callable[[Task], Floats]


def computed(function: Computation, task: Task, **more: Any) -> Counterpart:
    """The counterpart whose rows are ``function(task)``, given a task that holds numbers only.

    With parameters it is computed again when they change. With variables it has a value but cannot
    enter a problem, so a rule should take such rows only if ``task.value_only``. ``function`` must
    be picklable: a module-level function, or a ``functools.partial`` of one.
    """
    if task.form.numeric.all():
        return Counterpart.of(function(task), **more)
    if not task.form.fixed.all():
        decisions = {id(leaf) for leaf in task.decisions or ()}
        if any(isinstance(s, cp.Variable) and id(s) not in decisions for s in task.form.symbols):
            raise UnsupportedError(
                "The worst case is not convex in a quantity that the operator minimises over, such "
                "as the threshold of CVaR. Use a loss that is convex in the uncertain data."
            )
        more["refusal"] = (
            "its exact worst case is not convex in the variables. Read its .value after the solve, "
            "or use method='auto' if that gives a safe bound."
        )
    values = DerivedParameter(_Recomputed(function, task), (task.size,), task.form.symbols)
    return Counterpart.of(values, **more)


def fingerprint(leaves: list[cp.Expression]) -> tuple[bytes, ...] | None:
    """Changes whenever a value changes; None while one is missing."""
    values = [leaf.value for leaf in leaves]
    if any(value is None for value in values):
        return None
    return tuple(np.asarray(v.toarray() if sp.issparse(v) else v).tobytes() for v in values)


class _Recomputed:
    """The callback of the parameter: ``function`` at the present values, kept until they change."""

    def __init__(self, function: Computation, task: Task) -> None:
        self.function, self.task, self.inputs = function, task, task.form.symbols
        self.seen: list[Any] | None = None
        self.result: Floats | None = None

    def __call__(self) -> Floats | None:
        # The hidden variables of an operator inside the expression need no value.
        state = [fingerprint([leaf]) for leaf in self.inputs]
        if state != self.seen:
            try:
                frozen = self.task.on(self.task.form.frozen())
            except DROError:
                return None
            self.result, self.seen = self._values(frozen), state
        return self.result

    def _values(self, task: Task) -> Floats:
        """The value of each row. One whose coefficients of z are now all zero needs no rule."""
        certain = (task.form.dimension == 0) & (task.operator in OPERATORS)
        if not certain.any():
            return self.function(task)
        values, rows = np.empty(task.size), np.flatnonzero(~certain)
        plain = task.form.take(np.flatnonzero(certain))
        values[certain] = at_point(plain, np.zeros(task.space.size)).value
        if rows.size:
            values[rows] = self.function(task.take(rows))
        return values
