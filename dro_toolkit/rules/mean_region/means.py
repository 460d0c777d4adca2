"""Expectations for which the worst law is a single point: the worst mean."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.conic.cones import conic_form
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task, completed
from dro_toolkit.rules.covariance.moments import deviation, raised
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.second_moments import DelageYeData
from dro_toolkit.set_data.supports import ConicData, EllipsoidData, SupportData


class LargestMean(Rule):
    """``sup E (a @ z + b)`` is the largest ``a @ m + b`` over the possible means ``m``. Exact."""

    name = "worst-mean"
    reference = "linearity of expectation"
    needs = "an affine expression"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        own, form = task.set, task.form
        if isinstance(own, DelageYeData) and not _ellipsoid_fits(own):
            form = raised(form)
        return largest_drift(form.linear, own) + at_point(form, own.center)

    def law(self, task: Task) -> Law:
        return worst_law(task)


class BestMean(Rule):
    """``sup E f = max f(m)`` over the possible means, for concave ``f`` (Jensen 1906).

    The point mass at each such mean is in the set. Exact if the rule for that maximum is.
    """

    name = "jensen"
    reference = "Jensen's inequality"
    needs = "an expression that is concave in z"

    def applies(self, task: Task) -> Rows:
        return task.form.concave

    def build(self, task: Task) -> Counterpart:
        return _over_means(task).counterpart()

    def law(self, task: Task) -> Law:
        over_means = _over_means(task)
        return completed(over_means.law(), over_means)


def largest_drift(linear: Matrix, own: Any) -> Counterpart:
    """The largest ``linear @ (m - center)`` over the interval or the whole ellipsoid of means."""
    if isinstance(own, DelageYeData):
        return Counterpart.of(deviation(linear * own.drift, own))
    low, high = ((end - own.center)[linear.entries[1]] for end in own.means)
    return largest_on_box(linear, low, high)


def _ellipsoid_fits(own: DelageYeData) -> bool:
    reach = own.drift * own.std
    return bool(((own.lower <= own.center - reach) & (own.center + reach <= own.upper)).all())


def _over_means(task: Task) -> Task:
    return task.on(task.form.rebuilt(Space([_means(task.set)])), operator="value")


def _means(own: Any) -> SetData:
    if not isinstance(own, DelageYeData):
        return SupportData.box(*own.means)
    if own.drift == 0:
        return SupportData.box(own.center, own.center)
    if _ellipsoid_fits(own):
        return EllipsoidData.of(own.center, own.drift * own.factor)
    reach, unit = own.drift * own.std, np.where(own.std > 0, own.std, 1.0)
    low, high = (
        np.maximum(own.lower, own.center - reach),
        np.minimum(own.upper, own.center + reach),
    )

    def constraints(z: cp.Expression) -> list[cp.Constraint]:
        u = cp.Variable(own.factor.shape[1])
        on_ellipsoid = (z - own.center) / unit == own.drift * own.factor / unit[:, None] @ u
        return [on_ellipsoid, cp.norm(u) <= 1, z >= low, z <= high]

    z = cp.Variable(own.size)
    return ConicData.of("ConvexSet", conic_form([z], constraints(z)))
