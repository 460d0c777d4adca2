"""Expectation and CVaR from below, by laws of the set on a growing set of points."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.bracket.laws import under_law
from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.errors import DROError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.least import MOST_ROWS
from dro_toolkit.planning.task import Task, completed
from dro_toolkit.set_data.second_moments import ChebyshevData

_TANGENTS = 12
"""The new points of one search, at which the loss gets a tangent."""
_CANDIDATES = 1_500
"""The new points of one search by a linear programme."""
_MOST_POINTS = 2_000
"""A law on more points is too large for the relaxation."""
_MOST_COORDINATES = 30
_STEP = 1e-4
"""The step of a difference quotient, in standard units."""
_LEAST_GAIN = 1e-4
"""A law is kept if it raises the bound by this share of the mean deviation of its losses."""
_SEARCHES = 3
"""How many searches a thorough round makes."""


class _Law(NamedTuple):
    points: Floats
    weights: Floats


class GrowingLaws(InnerApproximation):
    """The largest expectation or CVaR under the laws of the set that have been found so far.

    That is a bound at every decision, however the laws were found. At the present one, the loss
    lies above its tangents at some points, and an exact rule gives the worst law of their maximum.
    The points of that law get the next tangents, so its value rises from search to search. With a
    covariance on a box, which has no exact rule, a linear programme weighs the points instead.
    """

    note = "bounded by laws of its set from a local search, which cannot prove that none is worse"
    smooth = True

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        super().__init__(task, rng)
        self._laws: list[list[_Law]] = [[] for _ in range(task.size)]
        self._latest = [np.empty((0, task.space.size))] * task.size
        # By Jensen's inequality the value at the mean is a bound too.
        for row in np.flatnonzero(~task.form.touching(np.isnan(task.space.mean))):
            self._laws[row].append(_Law(np.nan_to_num(task.space.mean)[None, :], np.ones(1)))

    @classmethod
    def applies(cls, task: Task) -> bool:
        form = task.form
        if task.operator not in ("expectation", "cvar") or form.coefficients_per_point:
            return False
        small = task.size <= MOST_ROWS and form.dimension.max() <= _MOST_COORDINATES
        return bool(small and form.convex.all() and not holding(form, Select).any())

    def bound(self) -> Counterpart:
        rows = []
        for laws, row in zip(self._laws, self.task.single_rows(), strict=True):
            values = Vector.stack([under_law(row, *law).value for law in laws] or [_free()])
            rows.append(largest(values, owners(np.array([values.size])), 1))
        return Counterpart.of(Vector.stack(rows))

    def refine(self, clock: Clock, thorough: bool) -> bool:
        risen = False
        for k, row in enumerate(self._frozen().single_rows()):
            for _ in range(_SEARCHES if thorough else 1):
                if clock.remaining > 0:
                    with suppress(DROError), np.errstate(all="ignore"):
                        risen |= self._search(k, row)
        return risen

    def guaranteed(self) -> Floats | None:
        """Without decisions, the least of several safe bounds is taken."""
        with suppress(DROError):
            return evaluate(replace(self._frozen(), method="auto").plan())
        return None

    def _frozen(self) -> Task:
        return self.task.on(self.task.form.frozen()).with_options(max_size=None)

    def _search(self, k: int, row: Task) -> bool:
        """Look for a law that is worse for row ``k`` than those held; say whether there was one."""
        if _has_covariance_on_box(row):
            law = _weighted(row, np.vstack([self._latest[k], self._scattered(row, _CANDIDATES)]))
        else:
            law = _worst_law(row, np.vstack([self._latest[k], self._scattered(row, _TANGENTS)]))
        if law is None or len(law.weights) > _MOST_POINTS:
            return False
        losses = values_at(row.form, law.points)[:, 0]
        self._latest[k] = law.points[np.argsort(-law.weights)[:_CANDIDATES]]
        least_gain = _LEAST_GAIN * law.weights @ np.abs(losses - law.weights @ losses)
        held = max((_value(row, each) for each in self._laws[k]), default=-np.inf)
        if not held + least_gain < _value(row, law) < np.inf:
            return False
        self._laws[k].append(law)
        return True

    def _scattered(self, row: Task, count: int) -> Floats:
        """Points of the box at all distances from the center that a worst law may use."""
        space, reach = row.space, 1 / np.sqrt(row.eps[0]) if len(row.eps) else 1.0
        distances = np.exp(self.rng.uniform(np.log(0.3), np.log(4 * reach), (count, 1)))
        moves = distances * self.rng.normal(size=(count, space.size)) * space.spread
        return np.clip(space.center + moves, space.lower, space.upper)


def _has_covariance_on_box(row: Task) -> bool:
    data, *others = row.space.sets
    if others or not isinstance(data, ChebyshevData) or data.size > _MOST_COORDINATES:
        return False
    return data.is_correlated and not (data.is_free or data.at_most)


def _free() -> Vector:
    return Vector.of(cp.Variable(1))


def _value(row: Task, law: _Law) -> float:
    losses = values_at(row.form, law.points)[:, 0]
    if row.operator == "expectation":
        return float(law.weights @ losses)
    return float(cvar(losses, law.weights, row.eps[0]))


def _worst_law(row: Task, points: Floats) -> _Law:
    """The worst law of the row if it has few pieces, else that of its tangents at the points."""
    if piece_counts(row.form)[0] > 3 * _TANGENTS:
        tangents = _tangents(
            row.form, np.vstack([points[:-_TANGENTS][: 2 * _TANGENTS], points[-_TANGENTS:]])
        )
        simpler = row.on(tangents.largest(np.array([tangents.size])))
    else:
        simpler = row
    law = completed(simpler.law(), row, row.form.touches.indices).listed()
    space, points = row.space, np.tile(row.space.center, (len(law.weights), 1))
    points[:, law.coordinates] = law.points
    return _Law(np.clip(points, space.lower, space.upper), law.weights)


def _tangents(form: Form, points: Floats) -> Form:
    """The affine functions with the row's value and difference quotients at each point."""
    space, touched = form.space, form.touches.indices.astype(np.int64)
    steps = _STEP * (touched[:, None] == np.arange(space.size)) * space.spread
    up, down = (np.clip(points[:, None] + s, space.lower, space.upper) for s in (steps, -steps))
    rises = values_at(form, up.reshape(-1, space.size)) - values_at(
        form, down.reshape(-1, space.size)
    )
    slopes = rises.reshape(len(points), -1) / (up - down).sum(axis=2)
    offsets = values_at(form, points)[:, 0] - (slopes * points[:, touched]).sum(axis=1)
    if not (finite := np.isfinite(offsets)).any():
        raise UnsupportedError("The expression is not finite at the present decision.")
    slopes, offsets = slopes[finite], offsets[finite]
    point, k = np.nonzero(slopes)
    linear = Matrix.of((len(offsets), space.size), point, touched[k], slopes[point, k])
    return Form(space, Vector.of(offsets), linear)


def _weighted(row: Task, points: Floats) -> _Law | None:
    """The worst law on the points with the set's mean and covariance; None if none fits.

    For a CVaR each point has two weights, of which the first are those of the tail.
    """
    data, losses = row.set, values_at(row.form, points)[:, 0]
    points, losses = points[np.isfinite(losses)], losses[np.isfinite(losses)]
    u, (i, j) = (points - data.center) / data.spread, np.triu_indices(data.size)
    moments = np.vstack([np.ones(len(u)), u.T, (u[:, i] * u[:, j]).T])
    correlation = (data.cov / np.outer(data.spread, data.spread))[i, j]
    targets = np.concatenate([[1], np.zeros(data.size), correlation])
    gains = (losses - np.median(losses)) / (np.ptp(losses) or 1.0)
    if row.operator == "cvar":
        moments = np.block([[moments, moments], [np.ones(len(u)), np.zeros(len(u))]])
        targets, gains = np.append(targets, row.eps[0]), np.append(gains, np.zeros(len(u)))
    with threads_left_open():
        result = linprog(-gains, A_eq=moments, b_eq=targets)
    if result.status:
        return None
    weights = result.x.reshape(-1, len(u)).sum(axis=0)
    return _Law(points[weights > 0], weights[weights > 0] / weights[weights > 0].sum())
