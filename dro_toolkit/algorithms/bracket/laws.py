"""Bounds from below by one law of the set, and the law that is worst for every decision."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.scenario.parametric import ParametricRow
from dro_toolkit.algorithms.scenario.recourse import RecourseSearch
from dro_toolkit.algorithms.workers import Tag, in_order
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.scenarios import at, values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import MOST_COPIED
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.terms import deviations
from dro_toolkit.rules.mean_mad.grid import ray_term
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.second_stage.tangents import Tangents
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.samples import BallData

MAX_COEFFICIENTS = 5_000_000
"""The most points times coefficients in a relaxation."""
_CHUNK = 50
"""The clock is read after this many second stages."""
_STARTS = 5
"""Random starts of the search for a point without a feasible second stage."""


def under_law(task: Task, points: Floats, weights: Floats) -> Counterpart:
    """The expectation or CVaR of each row under a law on finitely many points."""
    rows, which = np.divmod(np.arange(task.size * len(points)), len(points))
    losses, shares = at(task.form, rows, points, which), weights[which]
    if task.operator == "expectation":
        return Counterpart.of((losses * shares).add_up(rows, task.size))
    level = Vector.of(cp.Variable(task.size))
    excess = Vector.of(cp.pos((losses - level.take(rows)).expr()))
    return Counterpart.of(level + (excess * (shares / task.eps[rows])).add_up(rows, task.size))


class Empirical(InnerApproximation):
    """The value of a second stage under the law at the center of a ball."""

    note = "bounded by its value under the law of the samples only"

    @classmethod
    def applies(cls, task: Task) -> bool:
        sets, each = task.space.sets, task.form.coefficients_per_point * task.size
        ball = len(sets) == 1 and isinstance(sets[0], BallData)
        averaged = task.operator in ("expectation", "cvar")
        return ball and averaged and 0 < each * len(task.set.samples) <= MOST_COPIED

    def bound(self) -> Counterpart:
        return under_law(self.task, self.task.set.samples, self.task.set.weights)


class WorstLaw:
    """The product of the three-point laws (Ben-Tal and Hochman 1972).

    Among independent laws with given means, MADs and ranges it is worst for every convex function,
    and so for every decision. A point has an entry for each of the ``coordinates`` that matter.
    """

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.task, self.coordinates = task, np.unique(task.form.touches.indices).astype(np.int64)
        self._center = deviations(task).centre
        self.mean = self._center[self.coordinates]
        self.values, self.weights, _ = (a[self.coordinates] for a in task.set.three_point)
        self.required = np.empty((0, len(self.coordinates)))
        self._search = RecourseSearch(task.space, self.coordinates, rng)

    @staticmethod
    def applies(task: Task) -> bool:
        sets = task.space.sets
        if task.operator not in ("expectation", "cvar") or len(sets) != 1:
            return False
        independent = isinstance(sets[0], MeanMADData) and sets[0].independent
        return independent and bool(task.form.convex.all() and task.form.dimension.any())

    @property
    def most_points(self) -> int:
        """How many points a relaxation may hold."""
        form = self.task.form
        each = form.coefficients_per_point + form.space.size + int(form.summand_counts.max())
        return max(MAX_COEFFICIENTS // (each * form.size), 1)

    def bound(self, points: Floats, weights: Floats) -> Counterpart:
        """The value under a law on these points, for a decision that is finite where required."""
        task, count = self.task, len(self.required)
        value = under_law(task, self._whole(points), weights) + self._rays(task.form)
        if not count:
            return value
        rows, which = np.divmod(np.arange(task.size * count), count)
        losses = at(task.form, rows, self._whole(self.required), which).expr()
        return value.subject_to([losses <= cp.Variable(losses.size)])

    def at_infinity(self) -> Floats:
        """What the infinite ends of the ranges add at the present decision."""
        rays = self._rays(self.task.form.frozen())
        return np.where(rays.endless, np.inf, rays.value.value)

    def require_feasibility(self, clock: Clock, suspect: Floats | None = None) -> bool:
        """Look for points at which the present decision is infinitely bad, and say if one is new.

        Every later `bound` keeps the rows finite there, as the true worst case does. ``suspect``
        is a point known to be bad.
        """
        bad = [] if suspect is None else [suspect]
        self._search.suggest(bad)
        for row in self._rows_with_stage():
            (worst, *_), _ = self._search.find(row, clock, _STARTS, prove=False)
            bad += [worst] * self._search.infeasible
        new = [point for point in bad if not (point == self.required).all(axis=1).any()]
        self.required = np.vstack([self.required, *new])
        return bool(new)

    def losses(
        self, batches: Iterable[tuple[Tag, Floats]], clock: Clock, executor: Executor | None
    ) -> Generator[tuple[Tag, Floats], None, None]:
        """For each batch of points the rows at the present decision, one a column."""
        form, staged = self.task.form, self._rows_with_stage()
        if len(staged) < form.size:
            return ((tag, values_at(form, self._whole(points))) for tag, points in batches)
        rows = [ParametricRow.of(row, self.coordinates) for row in staged]
        jobs = ((tag, (points, clock)) for tag, points in batches)
        return in_order(partial(_values, rows), jobs, executor)

    def _rows_with_stage(self) -> list[Form]:
        """Those that hold a second stage, at the present decision."""
        frozen = self.task.form.frozen()
        return [frozen.take(row).frozen() for row in np.argwhere(holding(frozen, SecondStage))]

    def _whole(self, points: Floats) -> Floats:
        whole = np.tile(self._center, (len(points), 1))
        whole[:, self.coordinates] = points
        return whole

    def _rays(self, form: Form) -> Counterpart:
        rays = self.task.set.three_point.rays
        if self.task.operator == "cvar":
            return ray_term(form.positive_part(), rays) * (1 / self.task.eps)
        shift = form.linear.dot(self.task.space.mean - self._center)
        return ray_term(form.nonlinear_part, rays) + shift


def _values(rows: list[ParametricRow], points: Floats, clock: Clock) -> Floats:
    values = np.empty((len(points), len(rows)))
    # Like points next to each other keep the bases warm.
    order = np.lexsort(points.T)
    with threads_left_open():
        for column, row in enumerate(rows):
            tangents = Tangents(row.stage)
            for chunk in np.split(order, range(_CHUNK, len(order), _CHUNK)):
                clock.check()
                values[chunk, column] = row.values(points[chunk], tangents)
    return values
