"""The probability of an event without uncertainty."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.computed import computed
from dro_toolkit.rules.counterpart import Counterpart


class CertainEvent(Rule):
    """An event that does not depend on z has probability 0 or 1. Exact."""

    name = "nominal"
    reference = "no uncertainty"
    needs = "an event without uncertainty"
    operators = ("probability",)
    rank = Rank.PREPARE
    structural = True

    def applies(self, task: Task) -> Rows:
        return task.form.dimension == 0

    def build(self, task: Task) -> Counterpart:
        return computed(_holds, task)

    def law(self, task: Task) -> Law:
        return Product([])


def _holds(task: Task) -> Floats:
    values = at_point(task.form, np.zeros(task.space.size)).value
    return 1.0 * (values > 0 if task.options.get("strict") else values >= 0)
