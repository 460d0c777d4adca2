"""The base of the rules that compute on numbers."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rule
from dro_toolkit.planning.task import Task


class NumericRule(Rule):
    """A rule for piecewise-linear rows, whose `values` need numbers.

    Rows with parameters or variables are planned again at their values. A coefficient that turns
    out to be zero then only makes a row simpler, and the exact rules are still tried first.
    """

    def values(self, task: Task) -> Floats:
        """The worst case of rows that hold numbers only."""
        raise NotImplementedError

    def build(self, task: Task) -> Counterpart:
        return computed(self.values if task.form.numeric.all() else solved, task)


def solved(task: Task) -> Floats:
    """The worst case of rows that hold numbers only, by whichever rules take them."""
    values = evaluate(task.counterpart())
    return np.full(task.size, np.inf) if values is None else values


def without_offset(task: Task) -> Task:
    """The task less its offset, which only shifts the result unless that is a probability."""
    if task.operator == "probability":
        return task
    return task.on(task.form.without_offset)


def offset_of(task: Task) -> Vector:
    """What `without_offset` leaves out."""
    return task.form.offset * float(task.operator != "probability")
