"""Closed forms over a mean and a covariance."""

from __future__ import annotations

from functools import partial

import numpy as np

from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import of_value, times
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import along
from dro_toolkit.rules.covariance.moments import deviation, is_free

_RARE = 1e-10
"""The mass that carries all the variance, in a law that approaches the value at the mean."""


def cantelli_tail(task: Task) -> Counterpart:
    """The mean of each affine row plus ``sqrt((1 - eps) / eps)`` standard deviations."""
    spread = Counterpart.of(deviation(task.form.linear, task.set))
    return by_cantelli_factor(spread, task) + at_point(task.form, task.space.mean)


def by_cantelli_factor(spread: Counterpart, task: Task) -> Counterpart:
    """Each row times ``sqrt((1 - eps) / eps)``."""
    if (setting := task.eps_setting) is None:
        return spread * _cantelli_factor(1.0, task.eps)
    shares = task.eps * setting.relative() / setting.present()
    return times(spread, of_value(setting, partial(_cantelli_factor, shares), task.size))


def _cantelli_factor(shares: Floats | float, eps: Floats) -> Floats:
    return np.sqrt((1 - shares * eps) / (shares * eps))


class MeanDeviation(Rule):
    """``sup CVaR(a @ z + b) = a @ mu + b + sqrt((1 - eps) / eps) std(a @ z)``.

    Exact on free support. With unknown correlations the standard deviation is ``|a| @ std``.
    """

    name = "mean-deviation"
    reference = "El Ghaoui, Oks and Oustry (2003)"
    needs = "an affine expression on an unbounded support"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & is_free(task)

    def build(self, task: Task) -> Counterpart:
        return cantelli_tail(task)

    def law(self, task: Task) -> Law:
        eps = task.eps[0]
        points = np.array([-np.sqrt(eps / (1 - eps)), np.sqrt((1 - eps) / eps)])
        return along(task.set, task.form.linear, points, np.array([1 - eps, eps]))


class ConcavePieces(Rule):
    """``sup E f(z) = f(mu)`` for concave piecewise-linear ``f`` on free support. Exact.

    Mass ``p`` at a distance of order ``1 / sqrt(p)`` carries all the variance, and costs a function
    with bounded slopes nothing in the limit.
    """

    name = "jensen"
    reference = "Jensen's inequality"
    needs = "a concave piecewise-linear expression on an unbounded support"

    def applies(self, task: Task) -> Rows:
        rows = task.form.concave & is_free(task) & (not task.set.at_most)
        return rows.any() and rows & np.isfinite(piece_counts(-task.form))

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(at_point(task.form, task.space.mean))

    def law(self, task: Task) -> Law:
        moments, rare = task.set, _RARE
        if moments.cov is None:
            coordinates = task.form.touches.indices.astype(np.int64)
            steps = moments.std[None, coordinates]
        else:
            coordinates, steps = np.arange(moments.size), moments.factor.T
        steps = np.vstack([steps, -steps]) * np.sqrt(len(steps) / rare)
        points = moments.mean[coordinates] + np.vstack([0 * steps[:1], steps])
        weights = np.append(1 - rare, np.full(len(steps), rare / len(steps)))
        return Discrete(coordinates, points, weights, attained=False)
