"""Sums of convex functions of one coordinate each, over a budget set."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import largest_of, point_mass


class SeparableOnBudget(Rule):
    """``sup sum f_i(z_i)`` moves the ``gamma`` coordinates that gain most to an end. Exact.

    As for Bertsimas and Sim (2004), choosing them is a linear programme with whole vertices. Its
    dual is the least ``gamma * t + sum max(f_i(center), f_i(lower) - t, f_i(upper) - t)`` over
    ``t >= 0``. ``gamma`` must be whole, or below 1.
    """

    name = "budget"
    reference = "Bertsimas and Sim (2004)"
    needs = "a sum of convex functions of single coordinates on a Budget set with a whole gamma"

    def applies(self, task: Task) -> Rows:
        whole = task.set.gamma < 1 or task.set.gamma.is_integer()
        return task.form.convex & task.form.every(lambda term: term.dimension == 1) & whole

    def build(self, task: Task) -> Counterpart:
        summands = _summands(task)
        row, values = summands.row, summands.values
        level = Vector.of(cp.Variable(task.size, nonneg=True))
        moved = level.take(np.repeat(row, 3)) * np.tile([0.0, 1.0, 1.0], len(row))
        total = largest_of(values - moved, np.full(len(row), 3)).add_up(row, task.size)
        return Counterpart.of(total + level * max(task.set.gamma, 1.0) + task.form.offset)

    def law(self, task: Task) -> Law:
        summands = _summands(task)
        places, gains = summands.places, summands.values.value.reshape(-1, 3)
        gains = gains - gains[:, :1]
        chosen = np.argsort(-gains.max(axis=1))[: int(max(task.set.gamma, 1))]
        point = places[:, 0].copy()
        point[chosen] = places[chosen, gains[chosen].argmax(axis=1)]
        return point_mass(summands.coordinate, point)


class _Summands(NamedTuple):
    """The functions ``f_i`` of all rows."""

    row: Ints
    coordinate: Ints
    places: Floats
    """The center, the lower end and the upper end of the coordinate, in three columns."""
    values: Vector
    """The function at those places, flat."""


def _summands(task: Task) -> _Summands:
    summands, owner = task.form.summands(with_linear=True)
    row, cols, function = pairs(owner, summands.touches.indices)
    places = np.column_stack([task.set.center, task.space.lower, task.space.upper])[cols]
    shape, each = (places.size, task.space.size), np.repeat(np.arange(len(row)), 3)
    points = sp.csr_array((places.ravel(), (np.arange(places.size), cols[each])), shape=shape)
    return _Summands(row, cols, places, at(summands.add_up(function, len(row)), each, points))
