"""Conditional means and tails that need no solver."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds import conditional as bounds
from dro_toolkit.bounds.piecewise import SNAP
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.messages import COLLAPSED, INFINITE
from dro_toolkit.rules.scalar.polynomial.line import Line, line_at, scalar_rows
from dro_toolkit.rules.scalar.polynomial.rules import SumOfSquares, with_collapse
from dro_toolkit.set_data.second_moments import ChebyshevData

_CANCELLED_STD = 1e-7
"""A face with this share of the deviations of its terms is certain."""


class ConditionalMean(Rule):
    """``sup E[z | z >= t]`` and its mirror image (van Eekelen 2024, Propositions 1, 2, 4, 5).

    For a variance, with or without symmetry and unimodality, or for a MAD. Exact. The formulas are
    in `bounds.conditional`.
    """

    name = "conditional-mean"
    reference = "van Eekelen (2024), Propositions 1, 2, 4 and 5"
    needs = "a scalar that is known to pass a threshold"

    def applies(self, task: Task) -> Rows:
        rows = scalar_rows(task) & task.form.is_affine
        for row in np.flatnonzero(rows).tolist():
            sign = _direction(task.form, row)
            rows[row] = sign != 0 and _mean(line_at(task, row), sign) is not None
        return rows

    def build(self, task: Task) -> Counterpart:
        ends, collapsed = np.zeros(task.size), False
        for row in range(task.size):
            line, sign = line_at(task, row), _direction(task.form, row)
            end = sign * (_mean(line, sign) or 0.0)
            ends[row] = line.centre + line.scale * end
            collapsed |= np.isfinite(end) and end in line.reach
        slopes, endless = task.form.linear.entries[2], np.isinf(ends)
        free = slopes * np.sign(ends) * (endless & ~slopes.numeric)
        return Counterpart.of(
            task.form.offset + slopes * np.where(endless, 0, ends),
            [free.expr() <= 0] if len(free.vals) else [],
            infinite=endless & slopes.numeric,
            why=INFINITE,
            note=COLLAPSED * bool(collapsed),
        )

    def law(self, task: Task) -> Law | None:
        return SumOfSquares().law(task)


class ConditionalTail(ConditionalMean):
    """``sup P(z >= c | z >= t)`` for a variance (van Eekelen 2024, Proposition 6). Exact."""

    name = "conditional-tail"
    reference = "van Eekelen (2024), Proposition 6"

    def applies(self, task: Task) -> Rows:
        rows = scalar_rows(task) & task.form.is_affine & task.form.linear.numeric
        for row in np.flatnonzero(rows).tolist():
            line, sign = line_at(task, row), _direction(task.form, row)
            plain = not (line.symmetric or line.unimodal or line.absolute)
            rows[row] = plain and _mean(line, sign) is not None
        return rows & (task.form.fixed | task.value_only)

    def build(self, task: Task) -> Counterpart:
        return with_collapse(computed(_tails, task), task)


class ConditionalBall(Rule):
    """Given a half-space, the conditional mean ranges over a ball. Exact on free support.

    Whiten ``z`` to ``u``, and let the event be ``c @ u >= -s`` with ``norm(c) = 1`` and ``s > 0``.
    A conditional mean ``m`` with odds ``r`` of the event needs ``r norm(m)^2 <= 1`` for the
    covariance, and ``r c @ m >= s`` for the rest of the mass to lie outside. So
    ``sup E[a @ u | event] = (a @ c + norm(a)) / (2 s)``, which extends Proposition 1 of van Eekelen
    (2024) to vectors and replaces the matrix inequality of its Corollary 1 by one cone.
    """

    name = "conditional-mean"
    reference = "van Eekelen (2024), Proposition 1, for vectors"
    needs = "an affine expression given a half-space that holds the mean, for a covariance"

    def applies(self, task: Task) -> Rows:
        conditional, base = task.set, task.set.base
        if not isinstance(base, ChebyshevData) or base.cov is None or not base.is_free:
            return False
        if len(conditional.limits) != 1:
            return False
        spread = np.linalg.norm(conditional.faces[0] @ base.factor)
        inside = conditional.limits[0] - conditional.faces[0] @ base.mean > SNAP * spread
        return task.form.is_affine & bool(
            inside and spread > _CANCELLED_STD * np.abs(conditional.faces[0]) @ base.std
        )

    def build(self, task: Task) -> Counterpart:
        conditional, base, linear = task.set, task.set.base, task.form.linear
        face = conditional.faces[0]
        room = 2 * (conditional.limits[0] - face @ base.mean)
        centre = base.mean - base.cov @ face / room
        radius = np.linalg.norm(face @ base.factor) / room
        used = np.unique(linear.cols)
        factor = np.transpose(np.linalg.qr(base.factor[used].T, mode="r"))
        spread = cp.norm(linear.expr(used) @ factor, 2, axis=1)
        spread = spread.value if linear.numeric.all() else spread
        return Counterpart.of(task.form.offset + linear.dot(centre) + Vector.of(spread) * radius)


def _direction(form: Form, row: int) -> float:
    """The sign of the one coefficient of a row; 0 if it is not known."""
    nonneg, nonpos = form.linear.take(np.array([row])).entries[2].signs
    return 1.0 if nonneg[0] else -1.0 if nonpos[0] else 0.0


def _threshold(line: Line, sign: float) -> float:
    """The ``t`` of the event ``sign * u >= t``."""
    t = min(sign * end for end in line.event)
    return 0.0 if abs(t) <= SNAP else t


def _mean(line: Line, sign: float) -> float | None:
    """``sup E[sign * u | event]``, if the event is ``sign * u >= t`` and a formula is known."""
    t, top = _threshold(line, sign), max(sign * line.lower, sign * line.upper)
    if np.isinf(t) or np.isfinite(line.event).all() or line.only is not None:
        return None
    if line.absolute:
        return bounds.mean_given_mad(t, top)
    if len(line.moments) != 3 or np.isfinite(top) or (line.unimodal and not line.symmetric):
        return None
    if line.symmetric:
        return (bounds.mean_given_unimodality if line.unimodal else bounds.mean_given_symmetry)(t)
    return bounds.mean_given_variance(t)


def _tails(task: Task) -> Floats:
    values = np.zeros(task.size)
    offsets, slopes = task.form.offset.constant, task.form.linear.entries[2].constant
    for row, (offset, slope) in enumerate(zip(offsets, slopes, strict=True)):
        line = line_at(task, row)
        level = -(offset + slope * line.centre) / (abs(slope) * line.scale)
        values[row] = bounds.tail_given_variance(_threshold(line, np.sign(slope)), level)
    return values
