"""Convex functions of one linear aggregate."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.conic import boxed
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import largest_of

_SIDES = np.array([1.0, -1.0])


class Interval(Rule):
    """A convex ``f(a @ z)`` is largest at an end of the range of ``a @ z``. Exact.

    If ``a`` holds variables, the ends are variables too, which enclose that range: a wider
    interval can only raise the maximum. The support must be bounded.
    """

    name = "interval"
    reference = "convexity on an interval"
    needs = "a convex function of one linear aggregate on a bounded support"

    def applies(self, task: Task) -> Rows:
        form, space = task.form, task.space
        usable = form.convex & ~form.is_affine & ~form.touching(np.isinf(space.upper - space.lower))
        if task.method != self.name:  # The two ends of one coordinate are vertices.
            usable &= (form.dimension > 1) | form.touching(~boxed(space))
        return usable.any() and usable & Aggregate(form).holds

    def build(self, task: Task) -> Counterpart:
        at_ends = _at_ends(task)
        return replace(
            at_ends, value=largest_of(at_ends.value, np.full(task.size, 2)), infinite=None
        )

    def law(self, task: Task) -> Law:
        values = evaluate(_at_ends(task))
        side = 0 if values is None else int(np.argmax(values))
        return _reaches(task).take(np.array([side])).law()


def _reaches(task: Task) -> Task:
    """The aggregate of each row, and its negative."""
    both = Aggregate(task.form).direction.take(np.repeat(np.arange(task.size), 2))
    return task.on(Form(task.space, Vector.zeros(both.size), both * np.tile(_SIDES, task.size)))


def _at_ends(task: Task) -> Counterpart:
    """Each row at the upper and at the lower end of its aggregate."""
    reaches = _reaches(task).exactly().counterpart()
    ends, open_rows = reaches.value, np.flatnonzero(~reaches.value.numeric)
    if open_rows.size:
        outer = cp.Variable(len(open_rows))
        reaches = reaches.subject_to([ends.take(open_rows).expr() <= outer])
        ends = ends * ends.numeric + Vector.of(outer).add_up(open_rows, ends.size)
    rows = np.repeat(np.arange(task.size), 2)
    values = Aggregate(task.form).at(rows, ends * np.tile(_SIDES, task.size))
    return replace(reaches, value=values)
