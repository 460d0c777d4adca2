"""Safe rules: split off the worst mean and treat the rest as centred, or use the support alone."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.space import Space
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_region.affine import IntervalTail
from dro_toolkit.rules.mean_region.dependence import any_dependence
from dro_toolkit.rules.mean_region.means import largest_drift
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData, DelageYeData

_MANY = 4
"""From this many coordinates on, independence tends to gain more than the shift loses."""


class Shift(Rule):
    """Write ``z = m + w`` with ``m`` its mean, and give each affine piece its worst ``m``. Safe.

    ``w`` has mean zero and lies in a set of the ordinary kind, whose rules then apply.
    """

    name = "shift"
    reference = "the worst mean, and a set with mean zero for the rest"
    needs = "a convex piecewise-linear expression"
    exact = False
    structural = True

    def build(self, task: Task) -> Counterpart:
        return shifted(task).counterpart()


class ShiftEllipsoid(Shift):
    """The covariance of ``w`` is at most ``gamma2 * cov``."""

    def applies(self, task: Task) -> Rows:
        return np.isfinite(piece_counts(task.form))


class ShiftIndependent(Shift):
    """``w`` keeps the independence, and its MAD is at most ``mad`` plus the largest drift.

    The tail of an affine row is shared between this bound and the one for any dependence, which
    CVaR's subadditivity allows, so the result is never above either.
    """

    def applies(self, task: Task) -> Rows:
        form = task.form
        if task.operator == "expectation":
            worth = (form.dimension >= _MANY) & (form.summand_counts == 1)
        else:
            worth = form.is_affine | ((form.dimension >= _MANY) & (task.operator == "cvar"))
        worth = (worth & ~any_dependence(task)) | (task.method != "auto")
        return worth & np.isfinite(piece_counts(form))

    def build(self, task: Task) -> Counterpart:
        if task.method != "auto" or task.operator == "expectation" or task.form.terms:
            return super().build(task)
        form, (rows, cols, _) = task.form, task.form.linear.entries
        slopes = Vector.of(cp.Variable(len(rows))) * (1 / task.set.mad[cols])
        linear = Matrix.of((form.size, form.space.size), rows, cols, slopes)
        share = Form(form.space, -linear.dot(task.set.center), linear)
        tail = replace(task, operator="cvar")
        return super().build(tail.on(share)) + IntervalTail().build(tail.on(form - share))


class OnSupport(Rule):
    """No law does worse than the worst scenario. Safe, and the last resort."""

    name = "support"
    reference = "the worst value on the support"
    needs = "a bounded support"
    exact = False

    def applies(self, task: Task) -> Rows:
        return ~task.form.touching(np.isinf(task.space.upper - task.space.lower))

    def build(self, task: Task) -> Counterpart:
        return replace(task, operator="value").counterpart()


def shifted(task: Task) -> Task:
    """The task in ``w``, for rows that rise with each of their affine parts."""
    ambiguity = task.set

    def at_worst_mean(offset: Vector, linear: Matrix) -> tuple[Vector, Matrix]:
        return offset + linear.dot(ambiguity.center) + largest_drift(
            linear, ambiguity
        ).value, linear

    return task.on(task.form.rebuilt(Space([_centred(ambiguity)]), at_worst_mean))


def _centred(ambiguity: IntervalMADData | DelageYeData) -> SetData:
    zero = np.zeros(ambiguity.size)
    if isinstance(ambiguity, DelageYeData):
        return ChebyshevData.of(zero, ambiguity.cov, at_most=True)
    low, high = ambiguity.means
    mad = ambiguity.mad + np.maximum(high - ambiguity.center, ambiguity.center - low)
    ends = ambiguity.lower - high, ambiguity.upper - low
    return MeanMADData.of(zero, mad, *ends, independent=ambiguity.independent, at_most=True)
