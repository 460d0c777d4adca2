"""Affine rows over a box, a budget set and an ellipsoid, in closed form."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.conic import boxed, product, support
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.reductions import norms
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import of_value
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import affine_slopes, point_mass, unbounded
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.tolerances import ROUNDING


class AffineRule(Rule):
    """Base class: the offset passes through, and `largest` treats the linear part."""

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        bounds = UpperBounds()
        linear = affine_slopes(task.form, bounds)
        return bounds.attach(task.form.offset) + self.largest(linear, task)

    def largest(self, linear: Matrix, task: Task) -> Counterpart:
        """The largest value of ``linear @ z``, row by row."""
        raise NotImplementedError


class AffineOnBox(AffineRule):
    """``sup a @ z = sum max(a_i lower_i, a_i upper_i)`` (Soyster 1973). Exact."""

    name = "box"
    reference = "Soyster (1973)"
    needs = "an affine expression on a box"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & ~task.form.linear.rows_with(
            ~boxed(task.space)[task.form.linear.cols]
        )

    def largest(self, linear: Matrix, task: Task) -> Counterpart:
        cols, space = linear.entries[1], task.space
        counterpart = largest_on_box(linear, space.lower[cols], space.upper[cols])
        return replace(counterpart, why=unbounded(space))

    def law(self, task: Task) -> Law:
        _, cols, slopes = task.form.linear.entries
        lower, upper = task.space.lower[cols], task.space.upper[cols]
        return point_mass(cols, np.where(slopes.constant > 0, upper, lower))


class AffineOnBudget(AffineRule):
    """The sum of the ``gamma`` largest ``d_i abs(a_i)`` (Bertsimas and Sim 2004). Exact.

    That sum is the least ``gamma * t + sum pos(d_i abs(a_i) - t)`` over ``t >= 0``: one variable a
    row and one a coefficient. Coefficients that are multiples of each other share their ``abs``.
    """

    name = "budget"
    reference = "Bertsimas and Sim (2004)"
    needs = "an affine expression on a Budget set"

    def largest(self, linear: Matrix, task: Task) -> Counterpart:
        budget, (rows, cols, values) = task.set, linear.entries
        sizes = values.abs() * budget.deviation[cols]
        nominal = linear.dot(budget.center)
        counts, settled = np.bincount(rows, minlength=linear.size), budget.setting is None
        few = counts <= max(budget.gamma, 1) * settled
        known = linear.numeric & ~few & settled
        shares = few[rows] * min(budget.gamma, 1.0)
        at = np.flatnonzero(known[rows])
        shares[at] = budget_shares(rows[at], sizes.constant[at], budget.gamma)
        value = nominal + (sizes * shares).add_up(rows, linear.size)
        rest = np.flatnonzero(~few & ~known)
        if not rest.size:
            return Counterpart.of(value)
        at = np.flatnonzero((~few & ~known)[rows])
        sizes, owner = sizes.take(at), np.searchsorted(rest, rows[at])
        level, excess = cp.Variable(len(rest), nonneg=True), cp.Variable(len(at), nonneg=True)
        gamma = Vector.of(np.full(len(rest), budget.gamma))
        if not settled:
            gamma = of_value(budget.setting, partial(np.minimum, counts[rest]), len(rest))
        largest = Vector.of(excess).add_up(owner, len(rest)) + Vector.of(level).times(gamma)
        covered = (sizes - Vector.of(level).take(owner) - Vector.of(excess)).expr() <= 0
        pins = (
            (level, sizes, partial(_best_levels, owner, budget.gamma)),
            (excess, sizes, partial(_best_excesses, owner, budget.gamma)),
        )
        return Counterpart.of(value + largest.add_up(rest, linear.size), [covered], pins=pins)

    def law(self, task: Task) -> Law:
        budget, (rows, cols, values) = task.set, task.form.linear.entries
        steps = budget.deviation[cols] * np.sign(values.constant)
        shares = budget_shares(rows, steps * values.constant, budget.gamma)
        return point_mass(cols, budget.center[cols] + steps * shares)


class AffineOnEllipsoid(AffineRule):
    """``sup a @ z = a @ center + norm(matrix.T @ a)`` (Ben-Tal and Nemirovski 1998). Exact."""

    name = "ellipsoid"
    reference = "Ben-Tal and Nemirovski (1998)"
    needs = "an affine expression on an Ellipsoid"

    def largest(self, linear: Matrix, task: Task) -> Counterpart:
        rows, _, legs = product(linear, task.set.basis).entries
        return Counterpart.of(linear.dot(task.set.center) + norms(legs, rows, linear.size, 2))

    def law(self, task: Task) -> Law:
        ball = support(task.space)
        pull = ball.basis.T @ task.form.linear.value.toarray()[0]
        point = ball.center + ball.basis @ (pull / (np.linalg.norm(pull) or 1.0))
        return point_mass(np.arange(task.space.size), point)


def _ranks(owner: Ints, sizes: Floats) -> Ints:
    """The place of each size among those of its owner, the largest first; ``owner`` is sorted."""
    return np.argsort(np.lexsort((-sizes, owner))) - np.searchsorted(owner, owner)


def budget_shares(owner: Ints, sizes: Floats, gamma: float) -> Floats:
    """The share of the budget that each entry gets in the worst case."""
    return np.clip(gamma - _ranks(owner, sizes), 0, 1)


def _best_levels(owner: Ints, gamma: float, sizes: Floats) -> Floats:
    """The optimal ``t`` of each row: the first size that the budget does not cover in full."""
    return sizes[_ranks(owner, sizes) == int(gamma)]


def _best_excesses(owner: Ints, gamma: float, sizes: Floats) -> Floats:
    """``pos(sizes - t)`` at the optimal ``t``."""
    # The margin keeps rounding from breaking the constraint when the numbers are large.
    return np.maximum(sizes * (1 + ROUNDING) - _best_levels(owner, gamma, sizes)[owner], 0)
