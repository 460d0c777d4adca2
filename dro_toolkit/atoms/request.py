"""What the user asked of an operator, kept so that it can be planned again at any time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.read import read, uncertains_in
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.text import shown, type_name
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Shape, as_floats, count
from dro_toolkit.atoms.conditioning import conditioned
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.labels.axes import Axes
from dro_toolkit.labels.expressions import aligned, aligned_constraint
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Options, Task
from dro_toolkit.routes import PLANNER
from dro_toolkit.set_data.setting import Setting
from dro_toolkit.sets.base import data_of, family_of


@dataclass(frozen=True, eq=False)
class Request:
    """The supremum (``sense=1``) or infimum (``sense=-1``) of ``operator``, entry by entry.

    It holds CVXPY objects and numbers only, so it can be copied and pickled. An operator whose
    result is not one row an entry overrides `shape` and `counterpart`.
    """

    name: str
    """The operator's public name."""
    operator: str
    expr: cp.Expression
    sense: int = 1
    eps: Any = field(default_factory=lambda: np.empty(0))
    """One number a row. A `Setting` moves to ``eps_setting``, and leaves its stand-in here."""
    method: str = "auto"
    given: tuple[cp.Constraint, ...] = ()
    options: Options = field(default_factory=Options)
    axes: Axes | None = None
    """The labels of ``expr``, which is aligned when they are found."""
    eps_setting: Setting | None = None
    data: Literal["present", "typical", "every"] = "present"
    """At which value of its settings the task is; see `Family`."""

    def __post_init__(self) -> None:
        if isinstance(self.eps, Setting):
            object.__setattr__(self, "eps_setting", self.eps)
            object.__setattr__(self, "eps", self.eps.stand_in)
        if self.axes is None:
            expr, axes = aligned(self.expr)
            object.__setattr__(self, "expr", expr)
            object.__setattr__(self, "axes", axes)

    @property
    def shape(self) -> Shape:
        return self.expr.shape

    @property
    def uncertains(self) -> list[Uncertain]:
        """The random arrays, in the order of their coordinates."""
        return uncertains_in(self.expr, *(arg for c in self.given for arg in c.args))

    @property
    def settings(self) -> list[Setting]:
        """Its ``eps``, and the ``radius`` or ``gamma`` of its sets, where those are parameters."""
        families = filter(None, (family_of(z.set) for z in self.uncertains))
        return [*filter(None, [self.eps_setting]), *(family.setting for family in families)]

    def task(self) -> Task:
        """The supremum to find; that of ``-expr`` for an infimum."""
        uncertains = self.uncertains
        sets = [
            getattr(family, self.data) if self.data != "present" and family else data_of(z.set)
            for z, family in zip(uncertains, (family_of(z.set) for z in uncertains), strict=True)
        ]
        form = read(self.expr, uncertains, Space(sets), self.method not in ("auto", "exact"))
        if self.given:
            form = conditioned(form, self.given, self.uncertains)
        form = form if self.sense > 0 else -form
        task = Task(PLANNER, self.operator, form, self.eps, self.method, self.options)
        if self.data == "every" and (setting := self.eps_setting) is not None:
            return replace(task, eps=setting.stand_in, eps_setting=setting)
        return task

    def counterpart(self) -> Counterpart:
        """The counterpart of `task`, with one row for each entry of `shape`."""
        return self.task().plan()

    def __str__(self) -> str:
        return f"{self.name}({shown(self.expr)})"


def as_expression(expr: Any, name: str = "expr") -> cp.Expression:
    """Read an operator's argument: an expression, numbers, or a list of expressions."""
    if isinstance(expr, cp.Constraint):
        raise InvalidArgumentError(
            f"{name} is a constraint, but must be an expression. For a constraint use chance or "
            "robust, or bound the operator: sup_expectation(expr) <= limit."
        )
    if isinstance(expr, list | tuple) and any(isinstance(item, cp.Expression) for item in expr):
        raise InvalidArgumentError(f"{name} is a list of expressions; join them with cp.hstack.")
    result = expr if isinstance(expr, cp.Expression) else cp.Constant(as_floats(name, expr))
    if result.size == 0:
        raise InvalidArgumentError(f"{name} has shape {result.shape}, so it has no entries.")
    return result


def as_conditions(given: Any) -> tuple[cp.Constraint, ...]:
    """Read ``given``: None, a constraint, or a list of constraints."""
    items = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for k, item in enumerate(items):
        if not isinstance(item, cp.Constraint):
            raise InvalidArgumentError(
                f"given[{k}] is of type {type_name(item)}, but must be a constraint such as z >= 0."
            )
    return tuple(map(aligned_constraint, items))


def as_options(max_size: Any = None, accuracy: Any = None, eliminate: Any = None) -> Options:
    """Check the keywords that the operators share."""
    if accuracy is not None:
        value = as_floats("accuracy", accuracy)
        if value.shape or not 0 < value < 1:
            raise InvalidArgumentError(f"accuracy is {accuracy!r}, but must be a number in (0, 1).")
        accuracy = float(value)
    return Options(
        max_size=None if max_size is None else count("max_size", max_size),
        accuracy=accuracy,
        eliminate=0 if eliminate is None else count("eliminate", eliminate, least=0),
    )
