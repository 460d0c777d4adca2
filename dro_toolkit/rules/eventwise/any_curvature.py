"""A row without decisions, of any curvature, over any set that is described or lies in one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from dro_toolkit.analysis.envelopes import envelope, has_envelope, line_counts
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.max_min import MaxMin, max_min
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.errors import TooLargeError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.payoffs import description_size
from dro_toolkit.rules.eventwise.regions import RegionProblem
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.scalar.numeric import solved
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.description import Exactness
from dro_toolkit.set_data.joint import blocks, joined

_LIMIT = SizeLimit(600, "multipliers")
_QUANTILE_ACCURACY = 0.01
"""The search for a quantile stops at this share of the row's spread plus its rise."""
_FOR_ACCURACY = 20
"""The limit is this many times larger for a user who asks for an accuracy."""
_FOR_SIGNS = 8
"""Scenarios for the signs of the coordinates are used if they leave room for so many regions."""


class Regions(Rule):
    """One point of the worst law in each region on which the row is concave. Safe.

    The row lies below its `envelope`, which is piecewise linear, and so a maximum of concave
    functions. Every operator rises with the row. `RegionProblem` bounds those on laws, and the
    worst value is the largest of those of the concave functions. The bound gives away the error
    of the envelope, and what a description cannot say: independence and shapes.
    """

    name = "regions"
    reference = "Jensen's inequality in each region; Wiesemann, Kuhn and Sim (2014)"
    needs = "an expression without variables, of maxima and smooth atoms of up to three numbers"
    exact = False
    limit = _LIMIT

    def applies(self, task: Task) -> Rows:
        rows = (task.form.fixed | task.value_only) & has_envelope(task.form)
        return rows.any() and (task.operator == "value" or _described(task) is not None) and rows

    def is_tightest(self, task: Task) -> bool:
        """With affine pieces and an exact description, it gives next to nothing away."""
        if not _has_only_maxima(task.form).all() or task.operator == "value":
            return bool(_has_only_maxima(task.form).all())
        return all(
            block.is_described
            and not block.independent
            and block.exactness().min() >= Exactness.CONTINUOUS
            for data in task.space.sets
            for block, _ in blocks(base_of(data))
        )

    def size(self, task: Task) -> Floats:
        """That of two regions. Smooth atoms get as many lines as the limit then allows."""
        return 2 * _cell_size(task, convex=True)

    def build(self, task: Task) -> Counterpart:
        return computed(_values, task)


def _has_only_maxima(form: Form) -> Mask:
    return form.every(lambda term: term.every(_has_only_maxima) & isinstance(term.function, Max))


def _described(task: Task) -> SetData | None:
    """The smallest set with a description that holds the laws of the task's sets."""
    if len(task.space.sets) > 1 and any(isinstance(s, ConditionalData) for s in task.space.sets):
        return None
    data = joined(task.space.sets)
    while not all(block.is_described for block, _ in blocks(base_of(data))):
        if (relaxation := data.relaxed()) is None:
            return None
        data = relaxation.larger
    return data


def _on_description(task: Task) -> Task:
    data = _described(task)
    assert data is not None
    return task if task.space.sets == (data,) else task.on(task.form.rebuilt(Space([data])))


def _cell_size(task: Task, convex: bool) -> Floats:
    """The multipliers that one region takes, over all scenarios."""
    if task.operator == "value":
        return task.form.dimension + 1.0
    scenarios, width, _ = description_size(_on_description(task), np.full(task.size, not convex))
    return scenarios * (width + 1)


def _values(task: Task) -> Floats:
    most = _LIMIT.of(task) / task.size
    if task.options.accuracy and not task.options.max_size:
        most *= _FOR_ACCURACY
    return np.array([_value(row, most) for row in task.single_rows()])


def _value(task: Task, most: float) -> float:
    if not task.form.dimension[0]:
        return float(solved(task.unforced())[0])
    convex = task.operator in ("expectation", "cvar") and bool(task.form.convex[0])
    convex = convex or _FOR_SIGNS * _cell_size(task, convex=False)[0] > most
    most_regions = max(most / _cell_size(task, convex)[0], 2)
    row = _regions(task, most_regions)
    if task.operator == "value":
        return _worst_value(task, row)
    problem = RegionProblem(_on_description(task), row, convex, most_regions)
    if task.operator == "expectation":
        return problem.expectation()
    if task.operator == "probability":
        return problem.probability(task.options.strict)
    if task.operator == "cvar":
        return problem.cvar(task.eps[0])
    return problem.quantile(task.eps[0], task.options.accuracy or _QUANTILE_ACCURACY)


def _regions(task: Task, most: float) -> MaxMin:
    """The finest envelope with at most so many regions."""
    *finer, coarsest = line_counts(task.options.accuracy)
    coordinates = task.form.touches.indices.astype(np.int64)
    for count in finer:
        with suppress(TooLargeError):
            return max_min(envelope(task.form, count), coordinates, most)[0]
    return max_min(envelope(task.form, coarsest), coordinates, most)[0]


def _worst_value(task: Task, row: MaxMin) -> float:
    pieces, coordinates = np.vstack(row), task.form.touches.indices.astype(np.int64)
    piece, k = np.nonzero(pieces[:, :-1])
    linear = Matrix.of((len(pieces), task.space.size), piece, coordinates[k], pieces[piece, k])
    affine = Form(task.space, Vector.of(pieces[:, -1]), linear)
    concave = -(-affine).largest(np.array([len(each) for each in row]))
    return float(solved(task.on(concave).exactly()).max())
