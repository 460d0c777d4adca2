"""The worst value over finitely many scenarios."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.scenario.finder import Finder
from dro_toolkit.algorithms.scenario.worst import is_worst_value
from dro_toolkit.analysis.conic import support
from dro_toolkit.analysis.indexing import owners, starts
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.union import has_only_hull
from dro_toolkit.rules.support.base import largest_of, scattered
from dro_toolkit.rules.support.points import numbers

_ROUNDS = 10
"""About how many rounds there will be."""
_EXACT_GAIN, _SEARCHED_GAIN = 1e-7, 1e-6
"""A scenario is added if it gains this share of the row's rise over the center of the set."""
_NO_GAIN = 1e-13
"""A gain below this share of the row's value is rounding error."""


class Scenarios(InnerApproximation):
    """The progressive approximation of Roos (2021, sections 2.4.2 and 3.2.4).

    Each row starts with the center of the set, and gains its worst scenarios at each decision.
    Where those are exact, they also give the row's true value there. For a second stage this is
    column-and-constraint generation (Zeng and Zhao 2013).
    """

    note = "bounded by scenarios from a local search, which cannot prove that none is worse"

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        super().__init__(task, rng)
        touches = task.form.touches
        self._finder = Finder(task.space, rng, repeats=_ROUNDS * task.size)
        self._coordinates = np.split(touches.indices, touches.indptr[1:-1])
        self._points = [self._finder.center[None, touched] for touched in self._coordinates]
        self._true = np.full(task.size, np.inf)

    @classmethod
    def applies(cls, task: Task) -> bool:
        # A point between observations bounds a convex row only.
        between = task.form.touching(scattered(task.space)) & ~task.form.convex
        between |= has_only_hull(task.space)
        return is_worst_value(task) and not (between | holding(task.form, Select)).any()

    @classmethod
    def closes(cls, task: Task) -> bool:
        space, form = task.space, task.form
        if form.touching(np.isinf(space.upper - space.lower)).any() or not form.convex.all():
            return False
        return support(space).cones.polyhedral

    def bound(self) -> Counterpart:
        counts = np.array([len(points) for points in self._points])
        rows = owners(counts)
        cols = np.concatenate([self._coordinates[row] for row in rows])
        entries = np.concatenate([points.ravel() for points in self._points])
        layout = (entries, cols, starts(self.task.form.dimension[rows]))
        points = sp.csr_array(layout, shape=(len(rows), self.task.space.size))
        return Counterpart.of(largest_of(at(self.task.form, rows, points), counts))

    def refine(self, clock: Clock, thorough: bool) -> bool:
        if not thorough:
            self._true[:] = np.inf
        risen = False
        for row in np.flatnonzero(np.isinf(self._true)):
            if clock.remaining > 0:
                risen |= self._refine_row(int(row), clock, thorough)
        return risen

    def guaranteed(self) -> Floats:
        return self._true

    def _refine_row(self, row: int, clock: Clock, thorough: bool) -> bool:
        touched, frozen = self._coordinates[row], self.task.form.take(np.array([row])).frozen()
        held = numbers(frozen, touched, self._points[row])[:, 0]
        if not np.isfinite(held).all():  # The solver left the decision just outside the domain.
            return False
        worst = self._finder.find(self.task.form, row, clock, thorough)
        best = min(worst.values[0], np.finfo(float).max)
        share = _EXACT_GAIN if worst.exact else _SEARCHED_GAIN
        least = share * (best - held[0]) + _NO_GAIN * abs(best)
        gains = worst.values > held.max() + least
        self._points[row] = np.vstack([self._points[row], worst.points[gains][:, touched]])
        if worst.exact:
            self._true[row] = worst.values[0] if gains.any() else held.max()
        return bool(gains.any())
