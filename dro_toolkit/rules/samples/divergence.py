"""The expectation and the CVaR over a divergence ball."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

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
        if losses.numeric.all():
            return Counterpart.of(_largest_means(ball, losses))
        finite = Counterpart.of(losses)
        dual = _DUALS[ball.kind](finite.value, row, task.size, ball)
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
        if losses.numeric.all():
            return Counterpart.of(values())
        level = Vector.of(cp.Variable(task.size))
        excess = task.on((task.form - level).positive_part(), operator="expectation")
        dual = excess.counterpart() * (1 / task.eps) + level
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


def _kl(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    level, scale = (Vector.of(cp.Variable(size)) for _ in range(2))
    ratios, bounds = cp.Variable(len(row)), UpperBounds()
    excess = bounds.affine(losses) - level.take(row)
    constraints = [
        cp.ExpCone(excess.expr(), scale.take(row).expr(), ratios),
        ((Vector.of(ratios) * np.tile(ball.weights, size)).add_up(row, size) - scale).expr() <= 0,
    ]
    return bounds.attach(level + scale * ball.radius).subject_to(constraints)


def _chi2(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    level, above = cp.Variable(size), cp.Variable((size, len(ball.weights)))
    heaviest = ball.weights.max()
    weighted = Vector.of(above) * np.tile(np.sqrt(ball.weights / heaviest), size)
    length = cp.norm(weighted.expr(above.shape), 2, axis=1)
    value = level + np.sqrt((1 + ball.radius) * heaviest) * length
    excess = losses - Vector.of(level).take(row) - Vector.of(above)
    return Counterpart.of(value, [excess.expr() <= 0])


def _tv(losses: Vector, row: Ints, size: int, ball: BallData) -> Counterpart:
    top, radius = cp.Variable(size), ball.radius
    if radius >= 1:
        return Counterpart.of(top, [(losses - Vector.of(top).take(row)).expr() <= 0])
    level, above = cp.Variable(size), cp.Variable((size, len(ball.weights)), nonneg=True)
    excess = losses - Vector.of(level).take(row) - Vector.of(above)
    value = (
        radius * top + (1 - radius) * level + above @ (ball.weights * (ball.weights > 2 * UNSEEN))
    )
    highest = Vector.of(above) + Vector.of(level - top).take(row)
    return Counterpart.of(value, [excess.expr() <= 0, highest.expr() <= 0])


_DUALS = {"kl": _kl, "chi2": _chi2, "tv": _tv}
