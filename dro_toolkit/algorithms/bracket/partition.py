"""A second stage under independent mean-MAD data, from below by a partition of the worst law."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.bracket.laws import WorstLaw
from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.tolerances import TINY

MAX_LISTED = 100_000_000
"""The most scenarios times coefficients for which the true value of a decision is computed."""
_LEAST_SIZE = 1_000
"""What a second stage counts for at least."""
_BATCH = 2_000
_PROBES = 300
"""About how many splits are tried in a round, though at least three a cell."""
_PASSES = 10
"""About how often a round solves the second stage of each cell."""
_FREE = -1


class Partition(InnerApproximation):
    """``E f(z) >= sum of P(C) f(E[z | C])`` over cells ``C`` of the `WorstLaw` (Jensen 1906).

    A cell fixes some coordinates at one of their three points. Each round splits half of the cells
    on the coordinate that gains most, as in Frauendorfer and Kall (1988). The bound is exact once
    each cell is one point. While the points can be listed, they give the true value of a decision.
    """

    note = (
        "bounded by a partition of its worst law, which has too many points to list; pass "
        "confidence= to sample that law"
    )
    many_stages = True

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        super().__init__(task, rng)
        self._law = law = WorstLaw(task, rng)
        certain = np.count_nonzero(law.weights, axis=1) == 1
        self._cells = np.where(certain, law.weights.argmax(axis=1), _FREE).astype(np.int8)[None]
        self._usual_gain = np.ones(len(law.mean))
        self._true, self._work = np.full(task.size, np.inf), 0

    @classmethod
    def applies(cls, task: Task) -> bool:
        return bool(task.form.coefficients_per_point) and WorstLaw.applies(task)

    @classmethod
    def closes(cls, task: Task) -> bool:
        each = max(task.form.coefficients_per_point, _LEAST_SIZE) * task.size
        return _scenario_count(task) * each <= MAX_LISTED

    def bound(self) -> Counterpart:
        return self._law.bound(self._means(self._cells), self._masses(self._cells))

    def refine(self, clock: Clock, thorough: bool) -> bool:
        risen = False
        with suppress(OutOfTime):
            if not thorough:
                self._true[:], self._work = np.inf, self._work + _PASSES * len(self._cells)
                if self._law.require_feasibility(clock):
                    return True
            # Listing the points should take no longer than the rounds since it was last done.
            due = thorough or self._work >= _scenario_count(self.task)
            if due and np.isinf(self._true).any() and self.closes(self.task):
                risen = self._list(clock)
            risen |= not thorough and self._split(clock)
        return risen

    def guaranteed(self) -> Floats:
        return self._true

    def _means(self, cells: Ints) -> Floats:
        fixed = self._law.values[np.arange(cells.shape[1]), cells]
        return np.where(cells == _FREE, self._law.mean, fixed)

    def _masses(self, cells: Ints) -> Floats:
        chances = self._law.weights[np.arange(cells.shape[1]), cells]
        return np.where(cells == _FREE, 1.0, chances).prod(axis=1)

    def _losses(self, cells: Ints, clock: Clock) -> Floats:
        batches = ((k, self._means(cells[k : k + _BATCH])) for k in range(0, len(cells), _BATCH))
        return np.vstack([values for _, values in self._law.losses(batches, clock, self.executor)])

    def _children(self, cells: Ints, coordinates: Ints) -> tuple[Ints, Ints]:
        """The parts of each cell when it is split on its coordinate, and the cell of each."""
        parent, option = np.nonzero(self._law.weights[coordinates])
        children = cells[parent]
        children[np.arange(len(parent)), coordinates[parent]] = option
        return children, parent

    def _list(self, clock: Clock) -> bool:
        """Find the true value of the decision. True if that shows a new point of infeasibility."""
        cells, self._work = np.full_like(self._cells[:1], _FREE), 0
        for coordinate in range(cells.shape[1]):
            cells, _ = self._children(cells, np.full(len(cells), coordinate))
        losses, masses, eps = self._losses(cells, clock), self._masses(cells), self.task.eps
        if not (finite := np.isfinite(losses).all(axis=1)).all():
            return self._law.require_feasibility(clock, self._means(cells[~finite])[0])
        true = masses @ losses
        if self.task.operator == "cvar":
            true = np.array([cvar(loss, masses, e) for loss, e in zip(losses.T, eps, strict=True)])
        self._true = true + self._law.at_infinity()
        return False

    def _split(self, clock: Clock) -> bool:
        """Try a few coordinates in each cell, and split the cells that gain most."""
        is_open = (self._cells == _FREE).any(axis=1)
        cells, room = self._cells[is_open], (self._law.most_points - len(self._cells)) // 2
        if not len(cells) or room <= 0:
            return False
        merit = (cells == _FREE) * self._usual_gain * (1 + self.rng.exponential(size=cells.shape))
        tried = np.argsort(-merit, axis=1)[:, : max(_PROBES // len(cells), 3)]
        cell, place = np.nonzero(np.take_along_axis(cells, tried, axis=1) == _FREE)
        coordinate = tried[cell, place]
        children, trial = self._children(cells[cell], coordinate)
        both, masses = np.vstack([cells, children]), self._masses(cells)
        losses = self._losses(both, clock).sum(axis=1)
        if not np.isfinite(losses).all():
            bad = self._means(both[~np.isfinite(losses)])[0]
            return self._law.require_feasibility(clock, bad)
        rises = losses[len(cells) :] - losses[cell[trial]]
        gains = np.full(tried.shape, -1.0)
        gains[cell, place] = np.maximum(np.bincount(trial, self._masses(children) * rises), 0)
        total = np.bincount(coordinate, gains[cell, place], cells.shape[1])
        counted = np.maximum(np.bincount(coordinate, masses[cell], cells.shape[1]), TINY)
        usual = total / counted
        self._usual_gain = self._usual_gain / 2 + usual / max(usual.max(), TINY) + TINY

        # A heavy cell may gain only from two splits together, and a CVaR from any spread.
        best = gains.max(axis=1)
        order = np.lexsort([-masses, -(best + masses * best.sum() / 4)])
        chosen = order[: min(max((len(cells) + 1) // 2, len(self._cells) // 2, 8), room)]
        parts, _ = self._children(cells[chosen], tried[chosen, gains[chosen].argmax(axis=1)])
        self._cells = np.vstack([self._cells[~is_open], np.delete(cells, chosen, axis=0), parts])
        return True


def _scenario_count(task: Task) -> float:
    weights = task.set.three_point.weights[np.unique(task.form.touches.indices)]
    return float(np.exp(min(np.log(np.count_nonzero(weights, axis=1)).sum(), 100)))
