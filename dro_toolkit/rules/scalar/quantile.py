"""Exact quantiles in closed form. They make chance constraints exact."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.marginals import Marginal
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.closed_forms import cantelli_tail
from dro_toolkit.rules.scalar.linear.laws import quantile_law
from dro_toolkit.rules.scalar.monotone import directions
from dro_toolkit.rules.scalar.projection import is_correlated, is_lone, is_uncoupled, marginals
from dro_toolkit.rules.scalar.reading import is_piecewise_linear
from dro_toolkit.rules.support.box import largest_on_box


class QuantileRule(Rule):
    """Base class: the law is that of the probability of reaching the quantile."""

    def law(self, task: Task) -> Law:
        return quantile_law(task)


class ScalarQuantile(QuantileRule):
    """``a z + b`` at the worst upper quantile of ``z`` if ``a >= 0``, and at the lower one else.

    Exact for every ``eps`` and any support. For a large ``eps`` the two quantiles can cross, and
    the result is then concave in a coefficient of unknown sign. One point between them takes their
    place, which is safe and still below the CVaR.
    """

    name = "quantile"
    reference = "Roos et al. (2022), Theorems 10, 11 and 13"
    needs = "an expression that is affine in one coordinate"
    exact_when = "for a lone coordinate, and at a large eps a coefficient of known sign"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (task.form.dimension == 1)

    def is_exact(self, task: Task) -> Rows:
        return is_lone(task) & (~_is_concave(task) | _is_evaluated(task))

    def build(self, task: Task) -> Counterpart:
        form = task.form
        _, cols, slopes = form.linear.entries
        low, high = _Quantiles.of(marginals(task.set, cols), task.eps)
        concave = _is_concave(task)
        kept = concave & _is_evaluated(task)
        gap = np.subtract(low, high, out=np.zeros(task.size), where=kept) / 2
        between = np.where(kept, high + gap, np.clip(task.space.mean[cols], high, low))
        low, high = np.where(concave, between, low), np.where(concave, between, high)
        return largest_on_box(form.linear, low, high) + (form.offset - (slopes * gap).abs())


class MonotoneQuantile(QuantileRule):
    """A continuous function that rises with one coordinate, at the worst quantile of that. Exact.

    The same holds for one that falls. It covers ``max_i g_i(x) + z``: many constraints that share
    one uncertain right-hand side.
    """

    name = "quantile"
    reference = "Roos et al. (2022), Theorem 15"
    needs = "an expression that is monotone in one coordinate"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = ~form.is_affine & is_lone(task)
        if not rows.any():
            return False
        rows &= np.logical_or(*directions(form))
        rows &= form.convex | form.concave | is_piecewise_linear(form)
        if rows.any():
            rows[rows] = np.isfinite(self._points(task.take(np.flatnonzero(rows))))
        return rows

    def build(self, task: Task) -> Counterpart:
        touches = task.form.touches
        points = sp.csr_array((self._points(task), touches.indices, touches.indptr), touches.shape)
        return Counterpart.of(at(task.form, np.arange(task.size), points))

    def _points(self, task: Task) -> Floats:
        """The quantile of each row's coordinate, on the side towards which the row rises."""
        low, high = _Quantiles.of(marginals(task.set, task.form.touches.indices), task.eps)
        return np.where(directions(task.form)[0], high, low)


class SumQuantile(QuantileRule):
    """Under unknown dependence, the worst quantiles of the terms add up. Exact.

    That holds when the spreads are upper bounds, where the sum is also the worst CVaR (Ghosal and
    Wiesemann 2020). It carries over to equalities if no term's quantile is changed by them, since
    the terms can then reach their quantiles together.
    """

    name = "quantile-sum"
    reference = "Ghosal and Wiesemann (2020)"
    needs = "an affine expression under unknown dependence, with a small eps"

    def applies(self, task: Task) -> Rows:
        rows = task.form.is_affine & (task.form.dimension > 1) & is_uncoupled(task.set)
        if not rows.any():
            return False
        row, cols, slopes = task.form.linear.entries
        sets, (nonneg, nonpos) = marginals(task.set, cols), slopes.signs
        stated, loose = (
            _Quantiles.of(sets, task.eps[row]),
            _Quantiles.of(sets.loosened(), task.eps[row]),
        )
        differs = ((stated.high != loose.high) & ~nonpos) | ((stated.low != loose.low) & ~nonneg)
        return rows & (np.bincount(row[differs], minlength=task.size) == 0)

    def build(self, task: Task) -> Counterpart:
        row, cols, _ = task.form.linear.entries
        ends = _Quantiles.of(marginals(task.set, cols).loosened(), task.eps[row])
        return largest_on_box(task.form.linear, *ends) + task.form.offset


class CantelliQuantile(QuantileRule):
    """``a @ mu + b + sqrt((1 - eps) / eps) sqrt(a @ cov @ a)``. Exact on free support."""

    name = "cantelli"
    reference = "El Ghaoui, Oks and Oustry (2003); Calafiore and El Ghaoui (2006)"
    needs = "an affine expression with a known covariance, on an unbounded support"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (is_correlated(task.set) and task.set.is_free)

    def build(self, task: Task) -> Counterpart:
        return cantelli_tail(task)


class _Quantiles(NamedTuple):
    """The levels that a scalar falls below, and exceeds, with probability at most ``eps``."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, sets: Marginal, eps: Floats) -> _Quantiles:
        return cls(-sets.times(-1.0).quantile(eps), sets.quantile(eps))


def _is_concave(task: Task) -> Mask:
    """Which rows have crossed quantiles and a coefficient of unknown sign."""
    _, cols, slopes = task.form.linear.entries
    low, high = _Quantiles.of(marginals(task.set, cols), task.eps)
    return (low > high) & ~np.logical_or(*slopes.signs)


def _is_evaluated(task: Task) -> Mask:
    """Which rows need no convexity, because no solver chooses their coefficient."""
    return ~task.form.linear.decided | task.value_only
