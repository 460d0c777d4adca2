"""Expectations for which the worst law is a single point: the worst mean."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning import dispatch
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rank, Rows, Rule, Task
from dro_toolkit.rules.mean_region.common import SETS, raised, spread
from dro_toolkit.rules.mean_region.primal import pieces_law
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.supports.box import Box
from dro_toolkit.sets.supports.convex_set import ConvexSet
from dro_toolkit.sets.supports.ellipsoid import Ellipsoid


class LargestMean(Rule):
    """``sup E (a @ z + b)`` is the largest ``a @ m + b`` over the possible means ``m``. Exact."""

    name = "worst-mean"
    reference = "linearity of expectation"
    needs = "an affine expression"
    sets = SETS
    rank = Rank.WHOLE

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        own, form = task.set, task.form
        if isinstance(own, DelageYe) and not _ellipsoid_fits(own):
            form = raised(form, own)
        return largest_drift(form.linear, own) + at_point(form, own._center)

    def law(self, task: Task) -> Law:
        return pieces_law(task)


class BestMean(Rule):
    """``sup E f = max f(m)`` over the possible means, for concave ``f`` (Jensen 1906).

    The point mass at each such mean is in the set. Exact if the rule for that maximum is.
    """

    name = "jensen"
    reference = "Jensen's inequality"
    needs = "an expression that is concave in z"
    sets = SETS
    rank = Rank.WHOLE + 10

    def applies(self, task: Task) -> Rows:
        return task.form.concave

    def build(self, task: Task) -> Counterpart:
        return dispatch.counterpart(_over_means(task))

    def law(self, task: Task) -> Law:
        over_means = _over_means(task)
        return dispatch.completed(dispatch.law(over_means), over_means)


def largest_drift(linear: Matrix, own: Any) -> Counterpart:
    """The largest ``linear @ (m - center)`` over the interval or the whole ellipsoid of means."""
    if isinstance(own, DelageYe):
        return Counterpart.of(spread(linear * own._drift, own))
    low, high = ((end - own._center)[linear.entries[1]] for end in own._means)
    return largest_on_box(linear, low, high)


def _ellipsoid_fits(own: DelageYe) -> bool:
    reach = own._drift * own._spread
    return bool(((own._lower <= own._center - reach) & (own._center + reach <= own._upper)).all())


def _over_means(task: Task) -> Task:
    return task.on(task.form.rebuilt(Space([_means(task.set)])), operator="value")


def _means(own: Any) -> UncertaintySet:
    if not isinstance(own, DelageYe):
        return Box(*own._means)
    if own._drift == 0:
        return Box(own._center, own._center)
    if _ellipsoid_fits(own):
        return Ellipsoid(own._center, own._drift * own._factor)
    reach, unit = own._drift * own._spread, np.where(own._std > 0, own._spread, 1.0)
    low, high = (
        np.maximum(own._lower, own._center - reach),
        np.minimum(own._upper, own._center + reach),
    )

    def constraints(z: cp.Expression) -> list[cp.Constraint]:
        u = cp.Variable(own._factor.shape[1])
        on_ellipsoid = (z - own._center) / unit == own._drift * own._factor / unit[:, None] @ u
        return [on_ellipsoid, cp.norm(u) <= 1, z >= low, z <= high]

    return ConvexSet(own.size, constraints)
