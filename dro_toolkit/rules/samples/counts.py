"""Probabilities and quantiles over a ball that lives on its samples, by counting them."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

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
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.empirical import at_samples
from dro_toolkit.set_data.samples import BallData, DivergenceData

_TIE = 1e-12
"""A weight this little above ``eps``, relatively, equals it."""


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
    """The loss of rank ``k + 1`` from the top, if ``k`` samples can weigh at most ``eps``. Exact.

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

    It is at most the worst-case CVaR, and linear for a linear loss. For ``k = 0`` it is exact.
    """

    name = "largest-samples"
    reference = "the empirical CVaR at a lowered level; Nemirovski and Shapiro (2006)"
    needs = "a divergence ball, or a ball of radius 0"
    exact_when = "if no sample may exceed the quantile"

    def applies(self, task: Task) -> Rows:
        return task.set.on_samples

    def is_exact(self, task: Task) -> Rows:
        return _most_above(task) == 0

    def build(self, task: Task) -> Counterpart:
        losses, row = at_samples(task.form.without_offset, task.set.samples)
        finite, level = Counterpart.of(losses), Vector.of(cp.Variable(task.size))
        above = Vector.of(cp.Variable(len(row), nonneg=True))
        mean = level + above.add_up(row, task.size) * (1 / (_most_above(task) + 1))
        tail = replace(finite.add_up(row, task.size), value=mean + task.form.offset)
        return tail.subject_to([(finite.value - level.take(row) - above).expr() <= 0])


def _weights(ball: BallData, chosen: Mask) -> Floats:
    """The weights of the ball that are largest on the chosen samples."""
    if isinstance(ball, DivergenceData) and ball.radius > 0:
        return worst_weights(1.0 * chosen, ball.radius, ball.kind)
    return np.full(len(chosen), 1 / len(chosen))


def _favouring(ball: BallData, chosen: Mask) -> Law:
    return Discrete(np.arange(ball.size), ball.samples, _weights(ball, chosen))


def _largest_weight(ball: BallData, count: int) -> float:
    n = len(ball.samples)
    return 1.0 if count == n else min(_weights(ball, np.arange(n) < count)[:count].sum(), 1.0)


def _inside(task: Task) -> Mask:
    """For each sample and row, whether the event holds."""
    values = values_at(task.form, task.set.samples)
    sizes = np.abs(task.form.offset.value) + np.median(np.abs(values), axis=0)
    rounding = tolerances.ROUNDING * np.nan_to_num(sizes, posinf=0)
    return values > rounding if task.options.strict else values >= -rounding


def _probabilities(task: Task) -> Floats:
    counts, position = np.unique(_inside(task).sum(axis=0), return_inverse=True)
    return np.array([_largest_weight(task.set, count) for count in counts])[position]


def _most_above(task: Task) -> Ints:
    """For each row, the most samples that no law of the ball gives more weight than ``eps``."""
    ball, (levels, position) = task.set, np.unique(task.eps, return_inverse=True)
    counts = range(1, len(ball.samples))
    most = [
        bisect_right(counts, eps * (1 + _TIE), key=lambda count: _largest_weight(ball, count))
        for eps in levels
    ]
    return np.array(most)[position]


def _quantiles(task: Task) -> Floats:
    losses = np.sort(values_at(task.form, task.set.samples), axis=0)
    return losses[-1 - _most_above(task), np.arange(task.size)]
