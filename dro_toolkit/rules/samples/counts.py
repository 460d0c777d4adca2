"""Probabilities and quantiles over a ball that lives on its samples, by counting them."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.reweighting import worst_weights
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import growing
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.empirical import at_samples
from dro_toolkit.set_data.samples import BallData, DivergenceData
from dro_toolkit.set_data.setting import Setting

_TIE = 1e-12
"""A weight this little above ``eps``, relatively, equals it."""
_WHOLE = 1e-9
"""A ratio of two weights this near to a whole number is one."""
_SOLVED = 1e-8
"""The relative accuracy of a loss that comes from a solver."""
_MOST_MULTIPLE = 1000
_FINEST = 2**52
"""The steps into which the total weight is cut if the samples' weights share no unit."""


class SampleEvent(Rule):
    """Give the samples in the event as much weight as the radius allows. Exact, for any event."""

    name = "count"
    reference = "Ben-Tal et al. (2013), for an indicator function"
    needs = "a divergence ball, or a ball of radius 0"

    def applies(self, task: Task) -> Rows:
        return task.set.on_samples

    def build(self, task: Task) -> Counterpart:
        return computed(_probabilities, task)

    def law(self, task: Task) -> Law:
        return _favouring(task.set, _inside(task)[:, 0])


class SampleQuantile(Rule):
    """The largest loss left once samples that can weigh at most ``eps`` are taken off. Exact.

    So the ball acts as the empirical law at a smaller ``eps``. That is not convex in variables that
    meet z, so these may stand only in terms without z.
    """

    name = "count"
    reference = "the empirical quantile at a lowered level"
    needs = "a divergence ball or a ball of radius 0, and no variable in a term with z"

    def applies(self, task: Task) -> Rows:
        return task.set.on_samples and task.form.without_offset.fixed | task.value_only

    def build(self, task: Task) -> Counterpart:
        return computed(_quantiles, task.on(task.form.without_offset)) + task.form.offset

    def law(self, task: Task) -> Law:
        random = task.on(task.form.without_offset)
        losses = values_at(random.form, task.set.samples)[:, 0]
        return _favouring(task.set, losses >= _quantiles(random)[0])


class SampleTail(Rule):
    """The mean of the ``k + 1`` largest losses, in the place of the least of them. Safe.

    It is at most the worst-case CVaR, and linear for a linear loss. Here ``k`` samples can
    weigh at most ``eps``, and for ``k = 0`` it is exact. With unequal weights it is the nominal
    CVaR at the `Allowance`'s ``tail``.
    """

    name = "largest-samples"
    reference = "the empirical CVaR at a lowered level; Nemirovski and Shapiro (2006)"
    needs = "a divergence ball, or a ball of radius 0"
    exact_when = "if no sample may exceed the quantile"

    def applies(self, task: Task) -> Rows:
        return task.set.on_samples

    def is_exact(self, task: Task) -> Rows:
        return allowance(task).above < task.set.weights.min()

    def build(self, task: Task) -> Counterpart:
        losses, _ = at_samples(task.form.without_offset, task.set.samples)
        return largest_samples(task, Counterpart.of(losses)) + task.form.offset


def largest_samples(task: Task, losses: Counterpart) -> Counterpart:
    """The bound of `SampleTail`, from the loss of each row at each sample in turn."""
    row = np.arange(losses.value.size) // len(task.set.samples)
    return mean_of_tail(
        losses, row, np.tile(task.set.weights, task.size) / allowance(task).tail[row]
    )


def mean_of_tail(
    losses: Counterpart, row: Ints, caps: Floats, eps: Setting | None = None
) -> Counterpart:
    """For each row, the largest mean of its losses under weights of at most ``caps``.

    Those may be inversely proportional to a setting.
    """
    size = int(row[-1]) + 1
    level, above = Vector.of(cp.Variable(size)), Vector.of(cp.Variable(len(row), nonneg=True))
    excess = (above * (caps if eps else np.minimum(caps, 1))).add_up(row, size)
    tail = replace(losses.add_up(row, size), value=level) + growing(Counterpart.of(excess), eps, -1)
    return tail.subject_to([(losses.value - level.take(row) - above).expr() <= 0])


def _weights(ball: BallData, chosen: Mask) -> Floats:
    """The weights of the ball that are largest on the chosen samples."""
    if isinstance(ball, DivergenceData) and ball.radius > 0:
        return worst_weights(1.0 * chosen, ball.weights, ball.radius, ball.kind)
    return ball.weights


def _favouring(ball: BallData, chosen: Mask) -> Law:
    return Discrete(np.arange(ball.size), ball.samples, _weights(ball, chosen))


def _largest_weight(ball: BallData, nominal: float) -> float:
    """The most that a law of the ball gives to samples whose nominal weights have this sum."""
    if isinstance(ball, DivergenceData) and ball.radius > 0 and 0 < nominal < 1:
        split = np.array([nominal, 1 - nominal])
        nominal = worst_weights(np.array([1.0, 0.0]), split, ball.radius, ball.kind)[0]
    return min(nominal, 1.0)


def _inside(task: Task) -> Mask:
    return in_event(task, values_at(task.form, task.set.samples))


def in_event(task: Task, values: Floats, solved: bool = False) -> Mask:
    """For each sample and row, whether the event holds at these values, which may be ``solved``."""
    sizes = np.nan_to_num(np.median(np.abs(values), axis=0), posinf=0)
    rounding = tolerances.ROUNDING * (np.abs(task.form.offset.value) + sizes)
    rounding += solved * _SOLVED * sizes
    return values > rounding if task.options.strict else values >= -rounding


def _probabilities(task: Task) -> Floats:
    inside = _inside(task)
    nominal = np.where(inside.all(axis=0), 1.0, task.set.weights @ inside)
    sums, position = np.unique(nominal, return_inverse=True)
    return np.array([_largest_weight(task.set, weight) for weight in sums])[position]


class Allowance(NamedTuple):
    """For each row, what ``eps`` comes to in nominal weight."""

    above: Floats
    """The samples above the quantile may weigh this much."""
    tail: Floats
    """Samples that weigh less than this weigh at most ``above``."""


def allowance(task: Task) -> Allowance:
    ball, (levels, position) = task.set, np.unique(task.eps, return_inverse=True)
    lightest = ball.weights.min()
    multiples = np.minimum(ball.weights, lightest * (_MOST_MULTIPLE + 0.5)) / lightest
    whole = np.abs(multiples - multiples.round()).max() < _WHOLE
    steps = int(multiples.round().sum()) if whole else _FINEST
    most = np.array([
        bisect_right(
            range(1, steps), eps * (1 + _TIE), key=lambda k: _largest_weight(ball, k / steps)
        )
        for eps in levels
    ])[position]  # fmt: skip
    if whole:
        return Allowance((most + 0.5) / steps, (most + 1) / steps)
    return Allowance(most / steps, np.maximum(most / steps / (1 + _TIE), lightest))


def _quantiles(task: Task) -> Floats:
    return quantiles_of(task, values_at(task.form, task.set.samples))


def quantiles_of(task: Task, losses: Floats) -> Floats:
    """The worst quantile of each column of losses, which has one row for each sample."""
    rows = np.arange(task.size)
    order = np.argsort(losses, axis=0)[::-1]
    heavier = np.cumsum(task.set.weights[order], axis=0)[:-1]
    return losses[order[(heavier <= allowance(task).above).sum(axis=0), rows], rows]
