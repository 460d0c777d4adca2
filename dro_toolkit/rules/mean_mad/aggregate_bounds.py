"""The bounds of Postek et al. (2018), section 4: three points for one aggregate ``y = a @ z``.

Each bounds the MAD of ``y`` and takes the three-point law on the range of ``y``, which grows with
the MAD. All are safe. With fixed coefficients the comonotone rule is exact and so at least as tight
as the first two; the bounds here cost three points whatever the number of coordinates.
"""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import largest_mad, three_point
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.comonotone import comonotone_sums
from dro_toolkit.rules.mean_mad.grid import FIXED_DISCOUNT, grid, grid_sizes, is_bounded
from dro_toolkit.units.rows import largest_by_row

_NEEDS = "a convex function of one aggregate with fixed coefficients on a bounded support"


class AggregateBound(Rule):
    """Base class, for fixed coefficients."""

    needs = _NEEDS
    exact = False

    def mad(self, task: Task, centred: Form) -> Floats:
        """An upper bound on ``E |row|`` for each affine row, which has mean zero."""
        raise NotImplementedError

    def applies(self, task: Task) -> Rows:
        aggregate = Aggregate(task.form)
        return _usable(task, aggregate) & aggregate.direction.numeric

    def build(self, task: Task) -> Counterpart:
        aggregate, space = Aggregate(task.form), task.space
        row, cols, values = aggregate.direction.entries
        ends = np.sort(values.constant[:, None] * np.column_stack([space.lower, space.upper])[cols])
        lower, upper = (np.bincount(row, end) for end in ends.T)
        centre = aggregate.direction.dot(space.mean)
        mad = self.mad(task, Form(space, -centre, aggregate.direction))
        mean = centre.constant
        law = three_point(mean, np.minimum(mad, largest_mad(mean, lower, upper)), lower, upper)
        return _expectation(aggregate, Vector.of(law.points), law.weights)


class AggregateByTriangle(AggregateBound):
    """``MAD(a @ z) <= |a| @ d`` under any dependence (equation 31).

    With coefficients that are not numbers (equation 39), ``y`` stays within ``r = |a| @ h`` of its
    mean, where ``h`` is the longer side of each range, and its MAD is at most ``D r`` with
    ``D = max d_i / h_i``. The weights are then ``D / 2``, ``1 - D`` and ``D / 2``.
    """

    name = "aggregate"
    reference = "Postek et al. (2018), equations 31 and 39"
    needs = "a convex function of one aggregate on a bounded support"

    def applies(self, task: Task) -> Rows:
        if not task.form.convex.any():
            return False
        aggregate = Aggregate(task.form)
        everywhere = task.form.rebuilt(task.space.unbounded()).convex
        return _usable(task, aggregate) & (aggregate.direction.numeric | everywhere)

    def mad(self, task: Task, centred: Form) -> Floats:
        return abs(centred.linear.value) @ np.nan_to_num(task.set.mad)

    def build(self, task: Task) -> Counterpart:
        fixed = Aggregate(task.form).direction.numeric
        builders = (
            (np.flatnonzero(fixed), super().build),
            (np.flatnonzero(~fixed), _on_symmetric_range),
        )
        by_kind = [(rows, build(task.take(rows))) for rows, build in builders if rows.size]
        return Counterpart.gather(task.size, by_kind)


class AggregateByDependence(AggregateBound):
    """The largest MAD of ``a @ z`` under any dependence (equations 35 and 36).

    The linear programme of the paper is solved in closed form by the comonotone law.
    """

    name = "aggregate-dependent"
    reference = "Postek et al. (2018), equation 36"

    def mad(self, task: Task, centred: Form) -> Floats:
        row, probability, sums = comonotone_sums(centred.linear, task.set.three_point)
        return np.bincount(row, probability * np.abs(sums.constant + centred.offset.constant[row]))


class AggregateByIndependence(AggregateBound):
    """The largest MAD of ``a @ z`` for independent coordinates, by enumeration (equation 37)."""

    name = "aggregate-independent"
    reference = "Postek et al. (2018), equation 37"
    needs = f"{_NEEDS}, and independence"
    limit = SizeLimit(100000 * FIXED_DISCOUNT, "scenarios")

    def applies(self, task: Task) -> Rows:
        return super().applies(task) & task.set.independent

    def size(self, task: Task) -> Floats:
        return grid_sizes(task.form, task.set.three_point.weights)

    def mad(self, task: Task, centred: Form) -> Floats:
        scenarios = grid(centred, *task.set.three_point[:2])
        return np.bincount(
            scenarios.row, scenarios.probability * abs(scenarios.values(centred).value)
        )


class AggregateByVariance(AggregateBound):
    """``MAD(a @ z) <= sqrt(a @ cov @ a)`` (equation 33).

    Independent coordinates have a diagonal covariance of at most ``d_i (b_i - a_i) / 2``.
    """

    name = "aggregate-variance"
    reference = "Postek et al. (2018), equation 33"
    needs = AggregateByIndependence.needs

    def applies(self, task: Task) -> Rows:
        return super().applies(task) & task.set.independent

    def mad(self, task: Task, centred: Form) -> Floats:
        row, cols, values = centred.linear.entries
        variance = task.set.mad[cols] * (task.space.upper - task.space.lower)[cols] / 2
        return np.sqrt(np.bincount(row, values.constant**2 * variance))


def _usable(task: Task, aggregate: Aggregate) -> Mask:
    return aggregate.holds & task.form.convex & is_bounded(task) & (task.form.dimension > 0)


def _on_symmetric_range(task: Task) -> Counterpart:
    """Equation 39: the weights ``D / 2``, ``1 - D``, ``D / 2`` on ``E y`` and ``E y +- r``."""
    aggregate, space = Aggregate(task.form.rebuilt(task.space.unbounded())), task.space
    row, cols, values = aggregate.direction.entries
    reach = np.maximum(space.upper - space.mean, space.mean - space.lower)[cols]
    share = largest_by_row(row, np.minimum(task.set.mad[cols] / reach, 1), task.size, otherwise=0)
    # f(y - r) + f(y + r) grows with r, so r needs only a lower bound.
    bounds = UpperBounds()
    radius = bounds.affine((values.abs() * reach).add_up(row, task.size))
    thrice = np.repeat(np.arange(task.size), 3)
    points = aggregate.direction.dot(space.mean).take(thrice)
    points += radius.take(thrice) * np.tile([-1.0, 0.0, 1.0], task.size)
    bound = _expectation(aggregate, points, np.column_stack([share / 2, 1 - share, share / 2]))
    return bound + bounds.attach(Vector.zeros(task.size))


def _expectation(aggregate: Aggregate, points: Vector, weights: Floats) -> Counterpart:
    """``sum_k weights[i, k] f_i(points[3 i + k])``, for row ``i`` as ``f_i(aggregate)``."""
    used: Ints = np.flatnonzero(weights)
    values = aggregate.at(used // 3, points.take(used)) * weights.ravel()[used]
    return Counterpart.of(values.add_up(used // 3, len(weights)))
