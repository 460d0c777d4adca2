"""Events whose largest probability is 0 or 1."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import NOISE
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.reading import is_piecewise_linear
from dro_toolkit.set_data.supports import SupportData

_SOLVED = 1e-7
"""The accuracy of a worst value from a solver, as a share of its rise from the set's centre."""


class CertainEvent(Rule):
    """An event that does not depend on z has probability 0 or 1. Exact."""

    name = "nominal"
    reference = "no uncertainty"
    needs = "an event without uncertainty"
    structural = True

    def applies(self, task: Task) -> Rows:
        return task.form.dimension == 0

    def build(self, task: Task) -> Counterpart:
        return computed(_holds, task)

    def law(self, task: Task) -> Law:
        return Product([])


class ReachableEvent(Rule):
    """With only a support, a point mass gives probability 1 to any event that the support meets.

    Exact whenever the worst value is exact and attained. A worst value that is zero to within the
    accuracy of its computation counts as zero.
    """

    name = "point-mass"
    reference = "a point mass at the worst scenario"
    needs = "a set that states only a support"
    structural = True
    exact_when = "if the worst value on the support is attained"

    def applies(self, task: Task) -> Rows:
        return all(isinstance(ambiguity, SupportData) for ambiguity in task.space.sets)

    def is_exact(self, task: Task) -> Rows:
        endless = task.form.touching(np.isinf(task.space.upper - task.space.lower))
        return ~endless | is_piecewise_linear(task.form) | task.options.strict

    def build(self, task: Task) -> Counterpart:
        return computed(_is_reached, task, steps=_worst_value(task).steps)

    def law(self, task: Task) -> Law:
        return task.on(task.form, operator="value").law()


def _worst_value(task: Task) -> Counterpart:
    return task.on(task.form, operator="value").counterpart()


def _is_reached(task: Task) -> Floats:
    counterpart = _worst_value(task)
    top = evaluate(counterpart)
    if top is None and task.size == 1:
        return np.ones(1)
    if top is None:
        return np.concatenate([_is_reached(row) for row in task.single_rows()])
    form, centre = task.form, task.space.center
    with np.errstate(all="ignore"):
        rise = np.nan_to_num(np.abs(top - at_point(form, centre).value), posinf=0)
    size = np.abs(form.offset.constant) + abs(form.linear.value) @ np.abs(centre)
    closed = form.is_affine & (not counterpart.constraints)
    noise = NOISE * size + np.where(closed, NOISE, _SOLVED) * rise
    return 1.0 * (top > noise if task.options.strict else top >= -noise)


def _holds(task: Task) -> Floats:
    values = at_point(task.form, np.zeros(task.space.size)).value
    return 1.0 * (values > 0 if task.options.strict else values >= 0)
