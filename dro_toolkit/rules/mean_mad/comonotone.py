"""One aggregate of mean-MAD coordinates with unknown dependence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.indexing import incidence, owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.three_point import ThreePoint, cvar_above_mean
from dro_toolkit.distributions.base import Discrete, Law, comonotone
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_independent, ray_term
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.tolerances import ROUNDING


class Comonotone(Rule):
    """A convex function of ``a @ z``, with coefficients of known sign. Exact.

    The sum is largest in the convex order when each ``a_i z_i`` has its three-point law and all
    rise together (Meilijson and Nadas 1979), a law on at most ``2 n + 1`` points.
    """

    name = "comonotone"
    reference = "Meilijson and Nadas (1979), on the three-point laws"
    needs = "a convex function of one aggregate whose coefficients have known signs"

    def applies(self, task: Task) -> Rows:
        rows = task.form.convex & ~is_independent(task)
        if not rows.any():
            return False
        aggregate = Aggregate(task.form)
        row, _, values = aggregate.direction.entries
        signed = np.bincount(row[~np.logical_or(*values.signs)], minlength=task.size) == 0
        # With variable coefficients the 2 n + 1 points are dense, and the marginals rule is not.
        smallest = aggregate.direction.numeric | np.isinf(piece_counts(task.form))
        return rows & aggregate.holds & signed & smallest

    def build(self, task: Task) -> Counterpart:
        aggregate, law = Aggregate(task.form), task.set.three_point
        row, probability, sums = comonotone_sums(aggregate.direction, law)
        expectation = (aggregate.at(row, sums) * probability).add_up(row, task.size)
        return ray_term(task.form, law.rays) + expectation

    def law(self, task: Task) -> Law:
        return _comonotone_law(task.set, Aggregate(task.form).direction)


class ComonotoneCVaR(Rule):
    """The CVaR of an affine row under unknown dependence. Exact.

    CVaR adds up over comonotone terms, so each ``z_i`` counts with the CVaR of its three-point law:
    ``mu + min(b - mu, d / (2 eps), (mu - a) (1 - eps) / eps)`` for the mean ``mu``, the MAD ``d``
    and the range ``[a, b]``, or its mirror image.
    """

    name = "comonotone"
    reference = Comonotone.reference
    needs = "an affine expression under unknown dependence"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & ((task.form.dimension == 1) | (not task.set.independent))

    def build(self, task: Task) -> Counterpart:
        mean_mad, (row, cols, _) = task.set, task.form.linear.entries
        mean, mad, eps = mean_mad.mean[cols], mean_mad.mad[cols], task.eps[row]
        below, above = mean - mean_mad.lower[cols], mean_mad.upper[cols] - mean
        lower = mean - cvar_above_mean(mad, above, below, eps)
        upper = mean + cvar_above_mean(mad, below, above, eps)
        return largest_on_box(task.form.linear, lower, upper) + task.form.offset

    def law(self, task: Task) -> Law:
        return _comonotone_law(task.set, task.form.linear)


def comonotone_sums(direction: Matrix, law: ThreePoint) -> tuple[Ints, Floats, Vector]:
    """The law of each ``direction[i] @ z``: the row, probability and value of every point.

    Each term jumps twice as the common level rises. The sum is followed outwards from its median,
    in one walk down and one up, so that a rare and distant end keeps its relative accuracy and
    takes no digits from the other points.
    """
    size, (row, cols, values) = direction.size, direction.entries
    order = np.where(values.signs[0][:, None], [0, 1, 2], [2, 1, 0])
    points, weights = law.points[cols[:, None], order], law.weights[cols[:, None], order]
    below, above = weights[:, :2].cumsum(axis=1), weights[:, :0:-1].cumsum(axis=1)[:, ::-1]
    upwards = below > 0.5
    medians = (values * points[np.arange(len(row)), 2 - upwards.sum(axis=1)]).add_up(row, size)
    lengths = np.where(upwards, 1, -1) * np.diff(points)
    jumps = values.take(np.repeat(np.arange(len(row)), 2)) * lengths.ravel()

    # The first step of a walk is the median. The tail of a step is the mass from there outwards.
    steps = Vector.stack([medians.take(np.repeat(np.arange(size), 2)), jumps])
    walk = np.append(np.arange(2 * size), 2 * row[:, None] + upwards)
    tail = np.append(np.full(2 * size, 0.5), np.minimum(np.where(upwards, above, below), 0.5))
    outwards = np.lexsort((-tail, walk))
    walk, tail, steps = walk[outwards], tail[outwards], steps.take(outwards)
    first = starts(np.bincount(walk))
    beyond = np.append(tail[1:], 0.0)
    beyond[first[1:] - 1] = 0
    probability = tail - beyond
    down, up = first[:-1:2], first[1::2]
    probability[up], probability[down] = probability[up] + probability[down], 0
    kept = np.flatnonzero(probability > ROUNDING * tail)
    if steps.numeric.all():
        runs = np.split(steps.constant, first[1:-1])
        sums = Vector.of(np.concatenate([run.cumsum() for run in runs])[kept])
    else:
        counts = kept - first[walk[kept]] + 1
        guard(counts.sum())
        shape = (len(kept), steps.size)
        sums = steps.apply(incidence(owners(counts), ranges(first[walk[kept]], counts), shape))
    return walk[kept] // 2, probability[kept], sums


def coupled(laws: Sequence[Discrete], falling: Ints) -> Discrete:
    """The comonotone coupling, with the ``falling`` coordinates turned round."""
    return comonotone(
        [
            replace(law, points=law.points[::-1], weights=law.weights[::-1])
            if law.coordinates[0] in falling
            else law
            for law in laws
        ]
    )


def _comonotone_law(mean_mad: MeanMADData, direction: Matrix) -> Law:
    """The coupling of the three-point laws under which all terms of the one row rise together."""
    _, cols, values = direction.entries
    return coupled(mean_mad.marginals(cols), cols[~(values.value > 0)]).listed()
