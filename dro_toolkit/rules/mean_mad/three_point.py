"""Convex functions of independent mean-MAD coordinates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.simplify import one_sided_hinges
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.cvar import cvar, value_at_risk
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import (
    Grid,
    discounted,
    grid,
    grid_sizes,
    is_independent,
    is_separable,
    ray_term,
)
from dro_toolkit.rules.reductions.splitting import Split, linked

Measure = Callable[[Floats, Floats, float], float]


class CommonLaw(Split):
    """Terms that have the same worst law can be treated one by one. Exact.

    Under independence that holds for all convex terms, and with ``beta`` for all concave ones;
    terms on different coordinates never interfere. Under unknown dependence it holds for convex
    terms of one coordinate, since the worst coupling has three-point marginals.
    """

    name = "common-law"
    reference = "Postek et al. (2018), section 3.1"
    needs = "a sum of convex terms"

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        form, alone = task.form, 1 + np.arange(summands.size)
        if not task.set.independent:
            return alone * (form.convex[owner] & (summands.dimension == 1))
        common = (form.convex | (form.concave & (task.set.beta is not None)))[owner]
        if common.all():
            return alone
        return np.where(common, alone, linked(summands, owner, np.arange(task.space.size)))

    def law(self, task: Task) -> Law:
        rule = ThreePoint()
        separable = is_separable(task.form) | task.set.independent
        return rule.law(task) if (task.form.convex & separable).all() else super().law(task)


class ThreePoint(Rule):
    """The expectation under the product of the three-point laws. Exact.

    For ``f`` convex in independent ``z_i``, the worst law puts ``d_i / (2 (mu_i - a_i))`` on the
    lower end, ``d_i / (2 (b_i - mu_i))`` on the upper end and the rest on the mean (Ben-Tal and
    Hochman 1972). An infinite end adds ``d_i / 2`` times the slope of ``f`` towards it. A term on
    ``n`` coordinates has ``3^n`` scenarios.
    """

    name = "three-point"
    reference = "Postek et al. (2018), equations 8 and 14"
    needs = "an expression that is convex in independent mean-MAD coordinates"
    limit = SizeLimit(100_000, "scenarios", free=27, partial_share=0.015, lists_points=True)

    def applies(self, task: Task) -> Rows:
        return task.form.convex & is_independent(task) & (task.form.summand_counts <= 1)

    def size(self, task: Task) -> Floats:
        return discounted(task.form, grid_sizes(task.form, task.set.three_point.weights))

    def build(self, task: Task) -> Counterpart:
        points, weights, rays = task.set.three_point
        form = one_sided_hinges(task.form)
        curved = form.nonlinear_part
        expectation = grid(curved, points, weights).expectation(curved)
        return ray_term(curved, rays) + (expectation + at_point(form.affine_part, task.space.mean))

    def law(self, task: Task) -> Law:
        return Product(task.set.marginals(task.form.touches.indices.astype(np.int64)))


class SeparableThreePoint(ThreePoint):
    """The same for a sum of convex terms of one coordinate each, under any dependence. Exact.

    Splitting the sum first would give the same counterpart; this commonest model takes one step.
    """

    def applies(self, task: Task) -> Rows:
        rows = ~task.form.is_affine & is_separable(task.form)
        return rows.any() and rows & task.form.convex

    def size(self, task: Task) -> Floats:
        return np.zeros(task.size)

    def build(self, task: Task) -> Counterpart:
        points, weights, rays = task.set.three_point
        form = one_sided_hinges(task.form)
        terms, owner = form.summands()
        values = ray_term(terms, rays) + grid(terms, points, weights).expectation(terms)
        return values.add_up(owner, task.size) + (form.offset + form.linear.dot(task.space.mean))

    def law(self, task: Task) -> Law:
        return super().law(task.on(task.form.nonlinear_part))


class ThreePointCVaR(ThreePoint):
    """The CVaR of the same law, which is worst for the excess over every threshold. Exact."""

    def applies(self, task: Task) -> Rows:
        return task.form.convex & is_independent(task)

    def build(self, task: Task) -> Counterpart:
        form, (points, weights, rays) = task.form, task.set.three_point
        scenarios = grid(form, points, weights)
        losses = scenarios.values(form)
        tails = ray_term(form.positive_part(), rays) * (1 / task.eps)
        if losses.numeric.all():
            return tails + Counterpart.of(_by_row(cvar, scenarios, task.eps, losses.constant))
        threshold = cp.Variable(task.size)
        level = Vector.of(threshold)
        excess = Form.free(task.space, losses - level.take(scenarios.row)).positive_part()
        shares = scenarios.probability / task.eps[scenarios.row]
        mean_excess = (at_point(excess, task.space.mean) * shares).add_up(scenarios.row, task.size)
        pin = (threshold, losses, partial(_by_row, value_at_risk, scenarios, task.eps))
        return Counterpart.of(level + mean_excess, pins=(pin,)) + tails


def _by_row(measure: Measure, scenarios: Grid, eps: Floats, values: Floats) -> Floats:
    """The quantile or the CVaR of each row, from its ``values`` in the scenarios."""
    weights = scenarios.probability
    return np.array([measure(values[at], weights[at], eps[i]) for i, at in groups(scenarios.row)])
