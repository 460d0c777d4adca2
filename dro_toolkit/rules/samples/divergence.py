"""The expectation and the CVaR over a divergence ball."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.bounds.reweighting import worst_tail_weights, worst_weights
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import growing, of_value, times
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.empirical import SampleAverage, at_samples, require_defined
from dro_toolkit.set_data.samples import UNSEEN, BallData, DivergenceData


class Reweighting(Rule):
    """The dual of the best reweighting of the losses ``l`` (Ben-Tal et al. 2013, Theorem 1).

    For radius ``r`` and means under the nominal weights, minimised over ``t``, and over ``s >= 0``
    for the first:

    - KL: ``t + r s`` subject to ``mean(exp((l - t) / s)) <= 1``;
    - chi-square: ``t + sqrt((1 + r) mean(pos(l - t)^2))``;
    - total variation, ``r <= 1``: ``r max(l) + (1 - r) t + mean(pos(l - t))``.

    Exact, whatever the curvature in z.
    """

    name = "divergence"
    reference = "Ben-Tal, den Hertog, De Waegenaere, Melenberg and Rennen (2013)"
    needs = "a divergence ball"

    def applies(self, task: Task) -> Rows:
        return task.set.radius > 0

    def build(self, task: Task) -> Counterpart:
        ball = task.set
        losses, row = at_samples(task.form, ball.samples)
        require_defined(losses)
        if losses.numeric.all() and not task.settings:
            return Counterpart.of(_largest_means(ball, losses))
        finite = Counterpart.of(losses)
        dual = _DUALS[ball.kind](finite.value, row, task.size, ball)
        if ball.setting is not None and ball.kind != "tv":
            # At radius 0 the dual has no optimum, so the sample average takes its place.
            mean = (finite.value * np.tile(ball.weights, task.size)).add_up(row, task.size)
            dual += times(Counterpart.of(mean), _of_radius(ball, np.logical_not, task.size))
        dual += replace(finite.add_up(row, task.size), value=Vector.zeros(task.size))
        return replace(dual, shortcut=(losses, partial(_largest_means, ball, losses)))

    def law(self, task: Task) -> Law:
        ball = task.set
        losses = values_at(task.form, ball.samples)[:, 0]
        weights = worst_weights(losses, ball.weights, ball.radius, ball.kind)
        return Discrete(np.arange(ball.size), ball.samples, weights)


class TailReweighting(Reweighting):
    """The same for the excess over a threshold (Rockafellar and Uryasev 2000). Exact.

    The value and the law at a decision come from the weights themselves, since a solver loses
    accuracy on the dual when the radius is small.
    """

    def build(self, task: Task) -> Counterpart:
        losses, _ = at_samples(task.form, task.set.samples)
        require_defined(losses)
        values = partial(_largest_tails, task.set, losses, task.eps)
        if losses.numeric.all() and not task.settings:
            return Counterpart.of(values())
        level = Vector.of(cp.Variable(task.size))
        excess = task.on((task.form - level).positive_part(), operator="expectation")
        dual = growing(excess.counterpart() * (1 / task.eps), task.eps_setting, -1) + level
        return replace(dual, shortcut=(losses, values))

    def law(self, task: Task) -> Law:
        ball, losses = task.set, values_at(task.form, task.set.samples)[:, 0]
        return Discrete(
            np.arange(ball.size), ball.samples, _tail_weights(ball, losses, task.eps[0])
        )


class SampleCVaR(TailReweighting):
    """At radius 0 the weights stay as they are. Exact."""

    name, reference, needs = SampleAverage.name, SampleAverage.reference, SampleAverage.needs

    def applies(self, task: Task) -> Rows:
        return task.set.radius == 0


def _tail_weights(ball: BallData, losses: Floats, eps: float) -> Floats:
    if isinstance(ball, DivergenceData) and ball.radius > 0:
        return worst_tail_weights(losses, ball.weights, ball.radius, ball.kind, eps)
    return ball.weights


def _largest_tails(ball: BallData, losses: Vector, levels: Floats) -> Floats:
    tails = []
    for values, eps in zip(losses.value.reshape(len(levels), -1), levels, strict=True):
        if not np.isfinite(values).all():
            tails.append(np.inf)
            continue
        tails.append(cvar(values, _tail_weights(ball, values, eps), eps))
    return np.array(tails)


def _largest_means(ball: DivergenceData, losses: Vector) -> Floats:
    means = []
    for values in losses.value.reshape(-1, len(ball.samples)):
        if not np.isfinite(values).all():
            means.append(np.inf)
            continue
        weights = worst_weights(values, ball.weights, ball.radius, ball.kind)
        means.append(float(weights @ values))
    return np.array(means)


def _of_radius(ball: BallData, function: Callable[[float], Any], size: int) -> Vector:
    """A nonnegative function of the radius, which may be a parameter, for each row."""
    if ball.setting is None:
        return Vector.of(np.full(size, function(ball.radius)))
    return of_value(ball.setting, function, size)


def _chi2_factor(radius: float) -> float:
    return np.sqrt(1 + radius) * (radius > 0)


def _kl(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    level, scale = (Vector.of(cp.Variable(size)) for _ in range(2))
    ratios, bounds = cp.Variable(len(row)), UpperBounds()
    excess = bounds.affine(losses) - level.take(row)
    constraints = [
        cp.ExpCone(excess.expr(), scale.take(row).expr(), ratios),
        ((Vector.of(ratios) * np.tile(ball.weights, size)).add_up(row, size) - scale).expr() <= 0,
    ]
    value = level.times(_of_radius(ball, np.sign, size)) + scale.times(
        _of_radius(ball, float, size)
    )
    return bounds.attach(value).subject_to(constraints)


def _chi2(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    level, above = cp.Variable(size), cp.Variable((size, len(ball.weights)))
    heaviest = ball.weights.max()
    weighted = Vector.of(above) * np.tile(np.sqrt(ball.weights / heaviest), size)
    length = cp.norm(weighted.expr(above.shape), 2, axis=1)
    value = Vector.of(level).times(_of_radius(ball, np.sign, size))
    value += Vector.of(length).times(_of_radius(ball, _chi2_factor, size)) * np.sqrt(heaviest)
    excess = losses - Vector.of(level).take(row) - Vector.of(above)
    return Counterpart.of(value, [excess.expr() <= 0])


def _tv(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    top, radius = cp.Variable(size), _of_radius(ball, partial(min, 1.0), size)
    if ball.radius >= 1:
        return Counterpart.of(top, [(losses - Vector.of(top).take(row)).expr() <= 0])
    level, above = cp.Variable(size), cp.Variable((size, len(ball.weights)), nonneg=True)
    excess = losses - Vector.of(level).take(row) - Vector.of(above)
    value = Vector.of(level + above @ (ball.weights * (ball.weights > 2 * UNSEEN)))
    value += Vector.of(top - level).times(radius)
    highest = Vector.of(above) + Vector.of(level - top).take(row)
    return Counterpart.of(value, [excess.expr() <= 0, highest.expr() <= 0])


_DUALS = {"kl": _kl, "chi2": _chi2, "tv": _tv}
