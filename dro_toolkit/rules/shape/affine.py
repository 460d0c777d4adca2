"""The quantile and CVaR of ``a(x) @ z + b(x)``, and so chance constraints."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.leaves import Named
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.shape.profile import chords, risk
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation
from dro_toolkit.rules.scalar.monotone import directions
from dro_toolkit.rules.scalar.quantile import MonotoneQuantile
from dro_toolkit.rules.shape.scalar import PAPER
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

DEFAULT_ACCURACY = 1e-3


class Centred(Rule):
    """``a @ mean + b + k std(a @ z)`` where the mode is the mean. Exact.

    ``k`` is the worst quantile or CVaR of a standardised scalar of that shape. For alpha-unimodal
    laws the quantile is ``sqrt((1 - eps) / eps) (2 (1 - eps) / (alpha + 2))^(1 / alpha)``.
    """

    name = "mean-deviation"
    reference = f"{PAPER}, Theorem 1; Li, Jiang and Mathieu (2019)"
    needs = "an affine expression, and a mode at the mean"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (task.form.linear.dot(task.set.steps.mean).counts == 0)

    def build(self, task: Task) -> Counterpart:
        factors = _risks(task, np.zeros(task.size), np.ones(task.size))
        spread = deviation(task.form.linear, task.set.steps)
        return Counterpart.of(at_point(task.form, task.space.mean) + spread * factors)


class OneCoordinate(Rule):
    """The risk of ``a z_j`` is ``|a|`` times that of ``z_j`` or of ``-z_j``. Exact."""

    name = "mean-deviation"
    reference = f"{PAPER}, Theorem 1"
    needs = "an affine expression of one coordinate"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (task.form.dimension == 1)

    def build(self, task: Task) -> Counterpart:
        _, cols, slopes = task.form.linear.entries
        mean, std = task.set.steps.mean[cols], task.set.steps.std[cols]
        up, down = _risks(task, mean, std), _risks(task, -mean, std)
        spread = slopes * ((up - down) / 2) + slopes.abs() * ((up + down) / 2)
        return Counterpart.of(at_point(task.form, task.set.mode) + spread)


class MonotoneInCoordinate(MonotoneQuantile):
    """A monotone function of one coordinate, at the worst quantile of that. Exact."""

    reference = f"{PAPER}, Theorem 1"

    def _points(self, task: Task) -> Floats:
        cols, steps = task.form.touches.indices, task.set.steps
        sign = np.where(directions(task.form)[0], 1.0, -1.0)
        return task.set.mode[cols] + sign * _risks(task, sign * steps.mean[cols], steps.std[cols])


class ByChords(Rule):
    """``a @ mode + b + max_j (p_j w + q_j s)``, for any mode. Safe, to a chosen accuracy.

    ``w = a @ (mean - mode)`` and ``s`` are the mean and the deviation of ``a @ Z``. The worst case
    is homogeneous in them, and each ``(p_j, q_j)`` is a chord between two of its exact values. The
    counterpart is one cone and a linear row a chord.
    """

    name = "chords"
    reference = f"{PAPER}, Theorem 1; Li, Jiang and Mathieu (2019)"
    needs = "an affine expression"
    exact = False

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        ambiguity, by_level, envelopes = task.set, [], []
        error = (task.options.accuracy or DEFAULT_ACCURACY) / 2
        angle = skew_angle(ambiguity, np.unique(task.form.linear.cols))
        for eps in np.unique(task.eps):
            rows = np.flatnonzero(task.eps == eps)
            envelopes.append(chords(ambiguity.generator, task.operator, float(eps), angle, error))
            linear, slopes = task.form.linear.take(rows), envelopes[-1].slopes
            mean = Named(linear.dot(ambiguity.steps.mean).expr())
            std = deviation(linear, ambiguity.steps).expr()
            values = cp.outer(slopes[:, 0], mean) + cp.outer(slopes[:, 1], std)
            by_level.append((rows, Vector.of(cp.max(values, axis=0))))
        reached = max(envelope.error for envelope in envelopes)
        note = (
            f"Exceeds the worst case by at most {reached:.1e} standard deviations of the "
            "expression; set accuracy to change that."
        )
        if any(envelope.floored for envelope in envelopes):
            note += " A quantile below the value at the mode is raised to that value."
        value = at_point(task.form, ambiguity.mode) + Vector.scatter(task.size, by_level)
        return Counterpart.of(value, note=note)


def _risks(task: Task, means: Floats, stds: Floats) -> Floats:
    """The worst quantile or CVaR of ``T W`` by row, for a scalar ``W`` with these moments."""
    cases, position = np.unique(
        np.column_stack([task.eps, means, stds]), axis=0, return_inverse=True
    )
    risks = [risk(task.set.generator, task.operator, *case) for case in cases]
    return np.array(risks)[position.ravel()]


def skew_angle(ambiguity: ShapeData, used: Ints) -> float:
    """The largest ``arctan(|E a @ Z| / std(a @ Z))`` over all ``a`` on the ``used`` coordinates.

    It is 0 if the mode is the mean. It is rounded up to a multiple of ``pi / 64``, so that similar
    sets share their cached chords.
    """
    steps = ambiguity.steps
    if steps.cov is None or not steps.std.any():
        angle = np.arctan2(np.abs(steps.mean), steps.std)[used].max()
    else:
        unit = np.where(ambiguity.std > 0, ambiguity.std, 1)[used]
        factor, mean = steps.factor[used] / unit[:, None], steps.mean[used] / unit
        white = np.linalg.lstsq(factor, mean)[0]
        in_range = np.abs(factor @ white - mean).max() <= EDGE_OF_POSSIBLE * np.abs(mean).max()
        angle = np.arctan(np.linalg.norm(white)) if in_range else np.pi / 2
    return float(np.clip(np.ceil(angle / np.pi * 64), 1, 32) * np.pi / 64)
