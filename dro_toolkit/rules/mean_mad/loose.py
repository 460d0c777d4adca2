"""Safe rules for convex functions of many mean-MAD coordinates."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.scenarios import at, at_point, guard
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_independent, ray_term
from dro_toolkit.rules.reductions.sets import Relax


class DropIndependence(Relax):
    """The worst case under any dependence, when the product law is too large. Safe."""

    name = "any-dependence"
    needs = "an expression that is convex in independent coordinates"

    def applies(self, task: Task) -> Rows:
        return task.form.convex & (task.form.dimension > 1) & task.set.independent


class Spread(Rule):
    """``f(mu + sum delta_i) <= mean of f(mu + n delta_i)`` by convexity, which is separable. Safe.

    ``delta_i`` is the deviation of coordinate ``i`` of ``n`` from the mean ``mu``. Each then has
    its three-point law: ``2 n + 1`` points, under any dependence. They lie outside the support, so
    ``f`` has to be convex everywhere.
    """

    name = "spread"
    reference = "Jensen's inequality, and the three-point laws"
    needs = (
        "an expression that is convex everywhere, in several mean-MAD coordinates of unknown "
        "dependence (for independent ones see 'any-dependence')"
    )
    exact = False

    def applies(self, task: Task) -> Rows:
        return task.form.rebuilt(task.space.unbounded()).convex & ~is_independent(task)

    def build(self, task: Task) -> Counterpart:
        form = task.form.rebuilt(task.space.unbounded())
        mean, law = task.space.mean, task.set.three_point
        count, touched = form.dimension, form.touches.indices
        guard(2 * count @ count)
        item, side = np.nonzero(law.weights[touched][:, ::2])
        row, coordinate = owners(count)[item], touched[item]
        cols = touched[ranges(starts(count)[row], count[row])]
        step = (law.points[coordinate, 2 * side] - mean[coordinate]) * count[row]
        scenario = owners(count[row])
        values = mean[cols] + step[scenario] * (cols == coordinate[scenario])
        points = sp.csr_array((values, cols, starts(count[row])), (len(row), len(mean)))
        weights = law.weights[coordinate, 2 * side] / count[row]
        rest = np.maximum(1 - np.bincount(row, weights, minlength=task.size), 0)
        ends = (at(form, row, points) * weights).add_up(row, task.size)
        return ray_term(form, law.rays) + (ends + at_point(form, mean) * rest)
