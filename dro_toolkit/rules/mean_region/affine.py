"""Closed forms for the CVaR, the quantile and the square of an affine row."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import nonneg_wrap
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation, raised
from dro_toolkit.rules.eventwise.laws import tail_law
from dro_toolkit.rules.mean_region.dependence import any_dependence
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.set_data.second_moments import DelageYeData


class IntervalTail(Rule):
    """Each coordinate sits at its own worst CVaR, all on one event. Exact without independence.

    With mass ``eps`` at ``center + v / eps`` and the rest at ``center - u / (1 - eps)``, the set
    asks for ``u + v <= mad`` and for ``v - u`` at most the drift of the mean. The largest ``v`` is
    continuous in ``eps``, so the quantile has the same supremum.
    """

    name = "interval-tail"
    reference = "two-point laws, coupled comonotonically"
    needs = "an affine expression"
    exact_when = "without independence"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def is_exact(self, task: Task) -> Rows:
        return any_dependence(task)

    def build(self, task: Task) -> Counterpart:
        ambiguity, (row, cols, _) = task.set, task.form.linear.entries
        center, mad, eps = ambiguity.center[cols], ambiguity.mad[cols], task.eps[row]
        below, above = center - ambiguity.lower[cols], ambiguity.upper[cols] - center
        down = _reach(center - ambiguity.means[0][cols], mad, below, above, eps)
        up = _reach(ambiguity.means[1][cols] - center, mad, above, below, eps)
        return largest_on_box(task.form.linear, -down, up) + at_point(task.form, ambiguity.center)

    def law(self, task: Task) -> Law:
        return tail_law(task)


class EllipsoidTail(Rule):
    """``a @ mean + b + kappa * sqrt(gamma2 * a @ cov @ a)``, for the CVaR and the quantile.

    With ``r^2 = gamma1 / gamma2``, ``kappa`` is ``1 / sqrt(eps)`` if ``r^2 >= eps``, and else
    ``r + sqrt((1 - r^2) (1 - eps) / eps)``: the bound of Cantelli at the worst mean. Exact on free
    support. On a box part of ``a`` is bounded by the box instead, which is safe.
    """

    name = "ellipsoid-tail"
    reference = "Delage and Ye (2010), with Cantelli's inequality"
    needs = "an affine expression"
    exact_when = "on an unbounded support"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def is_exact(self, task: Task) -> Rows:
        return task.set.is_free

    def build(self, task: Task) -> Counterpart:
        ambiguity, eps = task.set, task.eps
        form, drift = raised(task.form), np.minimum(ambiguity.drift, np.sqrt(eps))
        kappa = drift + np.sqrt((1 - drift**2) * (1 - eps) / eps)
        return Counterpart.of(
            at_point(form, ambiguity.center) + deviation(form.linear, ambiguity) * kappa
        )

    def law(self, task: Task) -> Law:
        return tail_law(task)


class QuantileIsCVaR(Rule):
    """The worst tail of an affine row is one point, so its quantile reaches its CVaR. Exact."""

    name = "point-tail"
    reference = "Jensen's inequality on the tail"
    needs = "an affine expression"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        return replace(task, operator="cvar", method="exact").counterpart()

    def law(self, task: Task) -> Law:
        return tail_law(task)


class SquareOfAffine(Rule):
    """``sup E (A + s u)^2 = (|A| + r s)^2 + (1 - r^2) s^2`` if ``E u^2 <= 1`` and ``|E u| <= r``.

    Exact on free support, and safe on a box.
    """

    name = "square"
    reference = "Delage and Ye (2010)"
    needs = "the square of an affine expression"
    exact_when = "on an unbounded support"

    def applies(self, task: Task) -> Rows:
        form = task.form
        squares = form.every(
            lambda term: isinstance(term.function, Square) & term.every(lambda arg: arg.is_affine)
        )
        return squares & form.convex & (form.summand_counts == 1) & (form.linear.counts == 0)

    def is_exact(self, task: Task) -> Rows:
        return task.set.is_free

    def build(self, task: Task) -> Counterpart:
        ambiguity, total = task.set, task.form.offset
        for weights, term in task.form.terms:
            row, entries, factors = weights.entries
            total += (
                _square(term.args[0].take(entries), ambiguity).times(factors).add_up(row, task.size)
            )
        return Counterpart.of(total)


def _square(inner: Form, ambiguity: DelageYeData) -> Vector:
    middle, size = (
        at_point(inner, ambiguity.center).expr(),
        deviation(inner.linear, ambiguity).expr(),
    )
    size = nonneg_wrap(size)
    shifted = cp.square(cp.abs(middle) + ambiguity.drift * size)
    return Vector.of(shifted + (1 - ambiguity.drift**2) * cp.square(size))


def _reach(drift: Floats, mad: Floats, ahead: Floats, behind: Floats, eps: Floats) -> Floats:
    """How far from the center the mass ``eps`` can lie."""
    return np.minimum(ahead, np.minimum((mad + drift) / 2, drift + (1 - eps) * behind) / eps)
