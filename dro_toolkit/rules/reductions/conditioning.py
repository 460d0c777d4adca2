"""Events that do not matter, and sets of which only the support can be used."""

from __future__ import annotations

from dataclasses import replace

from dro_toolkit.analysis.space import Space
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.supports import SupportData


class Unaffected(Rule):
    """An event that is certain, or independent of a row, leaves its law as it is. Exact."""

    name = "unconditional"
    reference = "the definition of a conditional law"
    needs = "an event that is certain, or independent of the expression"
    structural = True

    def applies(self, task: Task) -> Rows:
        event = task.set.involved
        if task.set.base.independent:
            return ~task.form.touching(event)
        return not event.any()

    def build(self, task: Task) -> Counterpart:
        return _unconditional(task).counterpart()

    def law(self, task: Task) -> Law:
        return _unconditional(task).law()


class WorstPoint(Rule):
    """No conditional expectation, CVaR or quantile exceeds the largest value within the event.

    Exact for a set that states only a support. Safe otherwise, and the last resort.
    """

    name = "worst-point"
    reference = "the support"
    needs = "an expression with a finite worst case on the support within the event"

    def applies(self, task: Task) -> Rows:
        return True

    def is_exact(self, task: Task) -> Rows:
        return all(isinstance(factor, SupportData) for factor, _ in blocks(task.set.base))

    def build(self, task: Task) -> Counterpart:
        counterpart = task.on(task.form, operator="value").counterpart()
        if self.is_exact(task):
            return counterpart
        if counterpart.endless.any():
            raise UnsupportedError(
                f"No rule gives this conditional {task.operator}. Conditioning takes a maximum of "
                "affine pieces over a moment set; a piecewise polynomial of the one coordinate "
                "that the event is about, over Chebyshev, MeanMAD or Moments; or any expression "
                "over a Divergence. Rewrite the expression, use one of these sets, or bound the "
                "support."
            )
        return replace(counterpart, note="Uses only the support within the event.")

    def law(self, task: Task) -> Law:
        return task.on(task.form, operator="value").law()


def _unconditional(task: Task) -> Task:
    """The same task over the sets before conditioning."""
    return task.on(task.form.rebuilt(Space([factor for factor, _ in blocks(task.set.base)])))
