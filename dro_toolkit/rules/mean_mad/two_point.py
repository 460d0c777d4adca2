"""Concave functions of mean-MAD coordinates; equally, the best case of convex ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logit

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import discounted, grid, grid_sizes, is_independent
from dro_toolkit.set_data.mean_mad import MeanMADData

_FARTHEST_LOGIT = 60.0
"""Where the search for the log-odds of beta stops on an unbounded range."""


def two_point(mean_mad: MeanMADData, cols: Ints, below: Floats, above: Floats) -> Floats:
    """The conditional means below and above the mean, given the probabilities of the two sides."""
    mean, half = mean_mad.mean[cols], mean_mad.mad[cols] / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        points = np.column_stack([mean - half / below, mean + half / above])
    points[half == 0] = mean[half == 0, None]
    return np.clip(points, mean_mad.lower[cols, None], mean_mad.upper[cols, None])


class TwoPoint(Rule):
    """The expectation under the product of the two-point laws. Exact.

    For ``f`` concave in independent ``z_i``, the worst law puts ``beta_i`` on
    ``mu_i + d_i / (2 beta_i)`` and the rest on ``mu_i - d_i / (2 (1 - beta_i))`` (Ben-Tal and
    Hochman 1972). A term on ``n`` coordinates has ``2^n`` scenarios.
    """

    name = "two-point"
    reference = "Postek et al. (2018), equations 11 and 16"
    needs = "an expression that is concave in independent coordinates with a known beta"
    limit = SizeLimit(100_000, "scenarios", free=32)

    def applies(self, task: Task) -> Rows:
        return task.set.beta is not None and task.form.concave & is_independent(task)

    def size(self, task: Task) -> Floats:
        return discounted(task.form, grid_sizes(task.form, self._table(task.set)[1]))

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(grid(task.form, *self._table(task.set)).expectation(task.form))

    def law(self, task: Task) -> Law:
        points, weights = self._table(task.set)
        touched = task.form.touches.indices
        return Product([Discrete(np.array([i]), points[i, :, None], weights[i]) for i in touched])

    @staticmethod
    def _table(mean_mad: MeanMADData) -> tuple[Floats, Floats]:
        """The points and the weights of the two-point laws, one coordinate a row."""
        above = np.asarray(mean_mad.beta)
        below = 1 - above
        return two_point(mean_mad, np.arange(mean_mad.size), below, above), np.column_stack(
            [below, above]
        )


class TwoPointSearch(Rule):
    """The two-point bound at the worst ``beta``, for a concave function of one coordinate. Exact.

    The bound is concave in ``beta``, so a search on a line finds its maximum. The maximiser moves
    with the decisions, so the rule takes a function without variables, times any weight.
    """

    name = "two-point-search"
    reference = "Postek et al. (2018), equation 12"
    needs = "a concave function of one coordinate, without variables inside"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = (
            form.concave & (form.dimension == 1) & (not task.set.at_most and task.set.beta is None)
        )
        return rows.any() and rows & (form.fixed | _is_weighted(form) | task.value_only)

    def build(self, task: Task) -> Counterpart:
        form, by_kind = task.form, []
        weighted = _is_weighted(form) & ~form.fixed
        if (rows := np.flatnonzero(~weighted)).size:
            by_kind.append((rows, computed(_largest_bounds, task.take(rows))))
        for weights, term in form.take(rows := np.flatnonzero(weighted)).terms:
            row, entries, factors = weights.entries
            sign = np.where(factors.signs[0], 1.0, -1.0)
            unweighted = computed(_largest_bounds, task.on(Form.of_term(term).take(entries) * sign))
            value = unweighted.value.times(factors * sign) + form.offset.take(rows[row])
            by_kind.append((rows[row], Counterpart.of(value)))
        return Counterpart.gather(task.size, by_kind)

    def law(self, task: Task) -> Law:
        odds, coordinate = _search(task)[1], task.form.touches.indices.astype(np.int64)
        reached = np.clip(odds, -25, 25)
        weights = np.concatenate([expit(-reached), expit(reached)])
        points = two_point(task.set, coordinate, weights[:1], weights[1:])
        return Discrete(coordinate, points.T, weights, attained=bool(reached == odds))


def _is_weighted(form: Form) -> Mask:
    """Which rows are an offset plus a weight times one term without variables."""
    inside = form.every(lambda term: term.every(lambda arg: arg.fixed))
    return inside & (form.summand_counts == 1) & (form.linear.counts == 0)


def _largest_bounds(task: Task) -> Floats:
    return _search(task)[0]


def _search(task: Task) -> tuple[Floats, Floats]:
    """The largest bound for each row and the log-odds of its ``beta``, on ever finer grids."""
    mean_mad, steps = task.set, np.linspace(0, 1, 17)
    coordinate = task.form.touches.indices
    mean, half = mean_mad.mean[coordinate], mean_mad.mad[coordinate] / 2
    low = np.maximum(logit(half / (mean_mad.upper[coordinate] - mean)), -_FARTHEST_LOGIT)
    high = np.minimum(-logit(half / (mean - mean_mad.lower[coordinate])), _FARTHEST_LOGIT)
    every = np.arange(task.size)
    row = np.repeat(every, len(steps))
    for _ in range(15):
        odds = (low[:, None] + (high - low)[:, None] * steps).ravel()
        weights = np.column_stack([expit(-odds), expit(odds)])
        points = two_point(mean_mad, coordinate[row], *weights.T).ravel()
        cols, indptr = np.repeat(coordinate[row], 2), np.arange(len(points) + 1)
        scenarios = sp.csr_array((points, cols, indptr), (len(points), mean_mad.size))
        values = at(task.form, np.repeat(row, 2), scenarios).value.reshape(-1, 2)
        bounds = (values * weights).sum(axis=1).reshape(task.size, -1)
        best, odds = bounds.argmax(axis=1), odds.reshape(task.size, -1)
        low = odds[every, np.maximum(best - 1, 0)]
        high = odds[every, np.minimum(best + 1, len(steps) - 1)]
    return bounds[every, best], odds[every, best]
