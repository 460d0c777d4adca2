"""For rows without decisions, the least of the safe bounds that apply.

The least of several convex counterparts is not convex, so rows with decisions keep the first.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.extents import spreads
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.declined import DECLINING
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Rule
from dro_toolkit.planning.settings import NeedsNumbersError
from dro_toolkit.planning.task import Task

MOST_ROWS = 8
"""A larger task keeps its first bound, since the comparison multiplies the solves."""
_MOST_POINTS = 1_000
"""The later rules of a route are compared if three points a coordinate make no more than this."""
_LEAST_GAIN, _ERROR = 1e-4, 1e-6
"""A bound counts as lower by these shares of the row's spread and of its value."""
_NOTE = "Its value is the least of this bound and of the others that apply at the present values."
_NOT_CONVEX = "its safe bound is not convex in the variables. Read its .value after the solve."


class _Least(NamedTuple):
    values: Floats
    steps: tuple[Step, ...]
    """Those of the bounds that are the least in some row; none if the first is in all."""


def least(task: Task, first: Counterpart, route: Route) -> Counterpart:
    """The counterpart ``first`` that the route gives the task, or a lower one."""
    form = task.form
    if first.exact or task.method != "auto" or task.options.joint or task.size > MOST_ROWS:
        return first
    offset = Vector.zeros(task.size)
    if task.operator != "probability" and not form.fixed.all() and form.without_offset.fixed.all():
        offset, task = form.offset, task.on(form.without_offset)
    if form.coefficients_per_point or not (task.form.fixed.all() or task.value_only):
        return first
    if not any(np.any(rule.applies(task)) for rule in _rivals(task, route, first)):
        return first
    if task.settings:
        raise NeedsNumbersError  # Which bound is the least depends on their values.
    if not task.form.numeric.all():
        if first.endless.any() and not task.value_only:
            return first
        counterpart = computed(partial(_values, route), task) + offset
        refusal = counterpart.refusal and (first.refusal or _NOT_CONVEX)
        return replace(counterpart, refusal=refusal, steps=first.steps).noting(_NOTE)
    shifted = task.form is not form
    try:
        values, steps = _compared(task, task.counterpart() if shifted else first, route)
    except DECLINING:
        return first
    if steps:
        return replace(Counterpart.of(values, why=first.why) + offset, steps=steps)
    if shifted or np.isinf(values).any():
        return first
    return replace(Counterpart.of(values), steps=first.steps)


def _values(route: Route, task: Task) -> Floats:
    first = task.counterpart()
    return _evaluated(first) if first.exact else _compared(task, first, route).values


def _evaluated(counterpart: Counterpart) -> Floats:
    values = None if counterpart.endless.all() else evaluate(counterpart)
    return np.full(counterpart.value.size, np.inf) if values is None else values


def _compared(task: Task, first: Counterpart, route: Route) -> _Least:
    values, winner = np.full(task.size, np.inf), np.zeros(task.size, dtype=np.int64)
    with suppress(SolveError):
        values = _evaluated(first).copy()
    steps = [first.steps]
    spread = np.ones(task.size) if task.operator == "probability" else spreads(task.form)
    for rows, rival in _counterparts(task, route, first):
        with suppress(*DECLINING):
            bounds = _evaluated(rival)
            lower = bounds + _LEAST_GAIN * spread[rows] + _ERROR * np.abs(bounds) < values[rows]
            values[rows[lower]], winner[rows[lower]] = bounds[lower], len(steps)
            steps.append(rival.steps)
    if not winner.any():
        return _Least(values, ())
    # Only the first bound was offered to the exact rules, and knows why they declined.
    reasons = tuple(reason for step in first.steps for reason in step.reasons)
    used = [replace(step, reasons=()) for k in np.unique(winner) for step in steps[k]]
    used[0] = replace(used[0], reasons=reasons)
    return _Least(values, tuple(dict.fromkeys(used)))


def _counterparts(
    task: Task, route: Route, first: Counterpart
) -> Iterator[tuple[Ints, Counterpart]]:
    """For each rival, the rows that it takes and its counterpart."""
    if not (random := np.flatnonzero(task.form.dimension)).size:
        return
    task = task.take(random)
    for rule in _rivals(task, route, first):
        if (rows := np.flatnonzero(np.broadcast_to(rule.applies(task), task.size))).size:
            with suppress(*DECLINING):
                alone = Route(exact=(), loose=[rule])
                taken = task.take(rows).with_options(whole_atoms=rule not in route.rivals)
                yield random[rows], task.planner.counterpart(taken, alone)
                if len(rows) == task.size and rule.is_tightest(task):
                    return


def _rivals(task: Task, route: Route, first: Counterpart) -> list[Rule]:
    """The rules to compare with: those for that purpose, and for small rows the route's others."""
    dimension = task.form.dimension.astype(float)
    points = 3.0 ** np.minimum(dimension, 100)
    for data in task.space.sets:
        points = points * data.description_size(dimension, dimension, 0 * dimension).scenarios
    later = [*route.whole, *route.loose] if points.sum() <= _MOST_POINTS else []
    # With smooth atoms kept whole, even the rule of the first bound may give another.
    plain = np.isfinite(np.minimum(piece_counts(task.form), piece_counts(-task.form))).all()
    taken = next((step.method for step in first.steps if plain and not step.exact), "")
    return [*route.rivals, *(rule for rule in later if rule.name != taken)]
