"""A quantile through CVaR."""

from __future__ import annotations

from dro_toolkit.rules import dispatch
from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.counterpart import Counterpart


class QuantileByCVaR(Rule):
    """The quantile is at most the CVaR at the same level (Nemirovski and Shapiro 2006). Safe."""

    name = "cvar"
    reference = "Nemirovski and Shapiro (2006)"
    needs = "an expression that is convex in z"
    operators = ("quantile",)
    rank = Rank.REDUCE
    exact = False

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        return dispatch.counterpart(task.on(task.form, operator="cvar"))
