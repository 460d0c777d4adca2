"""Expectations for which the worst law is a single point: the worst mean."""

from __future__ import annotations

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
from dro_toolkit.set_data.interval_mad import IntervalMADData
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
        ambiguity, form = task.set, task.form
        if isinstance(ambiguity, DelageYeData) and not _ellipsoid_fits(ambiguity):
            form = raised(form)
        return largest_drift(form.linear, ambiguity) + at_point(form, ambiguity.center)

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


def largest_drift(linear: Matrix, ambiguity: IntervalMADData | DelageYeData) -> Counterpart:
    """The largest ``linear @ (m - center)`` over the interval or the whole ellipsoid of means."""
    if isinstance(ambiguity, DelageYeData):
        return Counterpart.of(deviation(linear * ambiguity.drift, ambiguity))
    low, high = ((end - ambiguity.center)[linear.entries[1]] for end in ambiguity.means)
    return largest_on_box(linear, low, high)


def _ellipsoid_fits(ambiguity: DelageYeData) -> bool:
    reach = ambiguity.drift * ambiguity.std
    return bool(
        (
            (ambiguity.lower <= ambiguity.center - reach)
            & (ambiguity.center + reach <= ambiguity.upper)
        ).all()
    )


def _over_means(task: Task) -> Task:
    return task.on(task.form.rebuilt(Space([_means(task.set)])), operator="value")


def _means(ambiguity: IntervalMADData | DelageYeData) -> SetData:
    if not isinstance(ambiguity, DelageYeData):
        return SupportData.box(*ambiguity.means)
    if ambiguity.drift == 0:
        return SupportData.box(ambiguity.center, ambiguity.center)
    if _ellipsoid_fits(ambiguity):
        return EllipsoidData.of(ambiguity.center, ambiguity.drift * ambiguity.factor)
    reach, unit = ambiguity.drift * ambiguity.std, np.where(ambiguity.std > 0, ambiguity.std, 1.0)
    low, high = (
        np.maximum(ambiguity.lower, ambiguity.center - reach),
        np.minimum(ambiguity.upper, ambiguity.center + reach),
    )

    def constraints(z: cp.Expression) -> list[cp.Constraint]:
        u = cp.Variable(ambiguity.factor.shape[1])
        on_ellipsoid = (z - ambiguity.center) / unit == ambiguity.drift * ambiguity.factor / unit[
            :, None
        ] @ u
        return [on_ellipsoid, cp.norm(u) <= 1, z >= low, z <= high]

    z = cp.Variable(ambiguity.size)
    return ConicData.of("ConvexSet", conic_form([z], constraints(z)))
