"""Any convex function of a few mean-MAD coordinates with unknown dependence."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners, pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import grid, grid_sizes, is_independent, ray_term
from dro_toolkit.tolerances import TINY


class Coupling(Rule):
    """The worst coupling of the three-point laws, by the dual of a transport problem. Exact.

    The value is the least ``sum_ik p_ik u_ik`` with ``f(z) <= sum_i u_i(z_i)`` at each of the
    ``3^n`` points. The marginals may be taken three-point because spreading one coordinate, given
    the others, raises the expectation of a convex function.
    """

    name = "coupling"
    reference = "Kantorovich duality, on the three-point laws"
    needs = "an expression that is convex in a few mean-MAD coordinates"
    limit = SizeLimit(10_000, "scenarios", free=27, partial_share=0.15, lists_points=True)

    def applies(self, task: Task) -> Rows:
        return task.form.convex & ~is_independent(task)

    def size(self, task: Task) -> Floats:
        return grid_sizes(task.form, task.set.three_point.weights)

    def build(self, task: Task) -> Counterpart:
        form, (points, weights, rays) = task.form, task.set.three_point
        scenarios = grid(form, points, weights)
        values = Counterpart.of(scenarios.values(form))
        scenario = owners(np.diff(scenarios.points.indptr))
        cell = 3 * scenarios.points.indices + scenarios.option
        row, cell, position = pairs(scenarios.row[scenario], cell)
        prices = Vector.of(cp.Variable(len(cell)))
        cover = prices.take(position).add_up(scenario, len(scenarios.row))
        bound = Counterpart.of(
            (prices * weights.ravel()[cell]).add_up(row, task.size),
            [(values.value - cover).expr() <= 0],
            infinite=values.add_up(scenarios.row, task.size).endless,
            why=values.why,
        )
        return bound + ray_term(form, rays)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        marginals = task.set.marginals(task.form.touches.indices.astype(np.int64))
        joint = Product(marginals).listed()
        values = values_at(task.form, joint.embedded(task.space.size))[:, 0]
        # Mass is measured against the rarest coordinate of a point, which keeps far points visible.
        rows, shares = [], []
        for column, law in zip(joint.points.T, marginals, strict=True):
            matches = column == law.points
            rows.append(sp.csr_array(matches / law.weights[:, None]))
            shares.append(law.weights @ matches)
        capacity, filled = np.min(shares, axis=0), cp.Variable(len(values), nonneg=True)
        gain = (values - values.min()) * capacity
        problem = cp.Problem(
            cp.Maximize(gain / max(gain.max(), TINY) @ filled),
            [(sp.vstack(rows) * capacity) @ filled == 1],
        )
        solvers.solve(problem, "a worst-case law")
        weights = np.maximum(filled.value, 0) * capacity
        return Discrete(joint.coordinates, joint.points, weights, joint.attained).listed()
