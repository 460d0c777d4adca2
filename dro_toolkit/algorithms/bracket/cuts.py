"""Expectation and CVaR of independent mean-MAD aggregates, from below by conditional means."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.scenarios import at, at_point, values_at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds import convolution
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.terms import deviations
from dro_toolkit.rules.mean_mad.grid import ray_term
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.tolerances import TINY

_CELLS = 4000
"""The cells of a grid across the range of an aggregate; more for many terms."""
_MOST_STORED = 20_000_000
_SLOPES = 24
"""The most points in one cut."""

Cut = tuple[Floats, Floats]
"""Points, one a row over the coordinates of a term, and their weights."""
_NEGLIGIBLE_MASS = 1e-250
"""The convolution may trim tails of this probability."""
_LEAST_GAIN = 1e-7
"""A cut is kept if it raises the bound by this share of its size and its rise over the mean."""
_UNLIKELY = 1e-9
"""Cells with less than this share of the largest mass do not set the range of the slopes."""
_SAME_SLOPE = 1e-6
"""The range of the slopes is at least this share of their size."""


class Cuts(InnerApproximation):
    """For a partition of the outcomes into sets ``A``, ``E f(z) >= sum of P(A) f(E[z | A])``.

    That holds at every decision, by Jensen's inequality. At the present one, the sets are ranges
    of the rounded aggregate on which the loss has one slope, so the cut is tight there up to the
    rounding. For CVaR only the worst outcomes count. Convolution gives the value from above.
    """

    note = "bounded by cuts, which are tight only up to the grid of the convolution"
    smooth = True

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        super().__init__(task, rng)
        self._law = deviations(task)
        self._terms, self._owner, self._rest = _split(task)
        self._columns = np.split(self._terms.touches.indices, self._terms.touches.indptr[1:-1])
        self._cuts: list[list[Cut]] = [
            [(self._law.centre[None, columns], np.ones(1))] for columns in self._columns
        ]
        self._above = np.full(self._terms.size, np.inf)

    @classmethod
    def applies(cls, task: Task) -> bool:
        sets = task.space.sets
        if task.operator not in ("expectation", "cvar") or len(sets) != 1:
            return False
        if not isinstance(sets[0], MeanMADData) or not sets[0].independent:
            return False
        terms = _split(task)[0].rebuilt(task.space.unbounded())
        return bool(terms.size and terms.convex.all() and Aggregate(terms).holds.all())

    def bound(self) -> Counterpart:
        cuts = [cut for of_term in self._cuts for cut in of_term]
        term = owners(np.array([len(of_term) for of_term in self._cuts]))
        cut = owners(np.array([len(weights) for _, weights in cuts]))
        entries = np.concatenate([points.ravel() for points, _ in cuts])
        cols = np.concatenate([self._columns[k] for k in term[cut]])
        indptr = starts(self._terms.dimension[term[cut]])
        points = sp.csr_array((entries, cols, indptr), (len(cut), self.task.space.size))
        values = at(self._terms, term[cut], points) * np.concatenate([w for _, w in cuts])
        best = largest(values.add_up(cut, len(cuts)), term, self._terms.size)
        return self._uncut(self.task.form, self._rest) + best.add_up(self._owner, self.task.size)

    def refine(self, clock: Clock, thorough: bool) -> bool:
        if thorough:
            return False
        self._above[:], risen, frozen = np.inf, False, self._terms.frozen()
        for k in range(self._terms.size):
            if clock.remaining > 0:
                risen |= self._refine_term(k, frozen.take(np.array([k])))
        return risen

    def guaranteed(self) -> Floats:
        uncut = self._uncut(self.task.form.frozen(), self._rest.frozen())
        terms = np.bincount(self._owner, self._above, self.task.size)
        return np.where(uncut.endless, np.inf, uncut.value.value + terms)

    def _uncut(self, form: Form, rest: Form) -> Counterpart:
        """What needs no cuts: the affine ``rest`` at the mean, and the mass at infinite ends."""
        rays, at_mean = self.task.set.three_point.rays, at_point(rest, self.task.space.mean)
        if self.task.operator == "cvar":
            return ray_term(form.positive_part(), rays) * (1 / self.task.eps) + at_mean
        return ray_term(form.nonlinear_part, rays) + at_mean

    def _refine_term(self, k: int, term: Form) -> bool:
        """Add the cut of term ``k`` that is tight at the present decision; say whether it gains."""
        columns, aggregate = self._columns[k], Aggregate(term.rebuilt(term.space.unbounded()))
        a = aggregate.direction.value.toarray()[0, columns]
        centre, offsets, weights = (array[columns] for array in self._law)
        values, eps = offsets * a[:, None], self.task.eps[k] if len(self.task.eps) else None
        cells = min(max(_CELLS, 200 * len(columns)), _MOST_STORED // len(columns))
        step = float(np.ptp(values, axis=1).sum() / cells) or 1.0

        def losses(law: convolution.Points) -> Floats:
            rows = np.zeros(len(law.values), dtype=np.int64)
            return aggregate.at(rows, Vector.of(a @ centre + law.values)).value

        above = convolution.spread(values, weights, step, _NEGLIGIBLE_MASS)
        high = losses(above)
        self._above[k] = above.weights @ high if eps is None else cvar(high, above.weights, eps)

        rounded = convolution.RoundedSum(values, weights, step)
        joint = rounded.joint(_partition(losses(rounded.law), rounded.law.weights, eps))
        mass = joint[:, 0].sum(axis=1)
        joint, mass = joint[mass > 0], mass[mass > 0]
        cut = centre + (joint * offsets).sum(axis=2) / mass[:, None], mass / (eps or 1)
        *held, new = self._values(term, columns, [*self._cuts[k], cut])
        if new <= max(held) + _LEAST_GAIN * (abs(new) + abs(new - held[0])):
            return False
        self._cuts[k].append(cut)
        return True

    def _values(self, term: Form, columns: Ints, cuts: list[Cut]) -> list[float]:
        """``weights @ term(points)`` for each cut, whose points are over these ``columns``."""
        points = np.zeros((sum(len(weights) for _, weights in cuts), term.space.size))
        points[:, columns] = np.vstack([points for points, _ in cuts])
        weighted = values_at(term, points)[:, 0] * np.concatenate([w for _, w in cuts])
        return np.bincount(owners(np.array([len(w) for _, w in cuts])), weighted).tolist()


def _split(task: Task) -> tuple[Form, Ints, Form]:
    """The terms that get cuts, the row of each, and the affine rest."""
    form = task.form
    if task.operator == "cvar":
        terms = form.without_offset
        return terms, np.arange(form.size), Form.free(form.space, form.offset)
    return *form.summands(), form.affine_part


def _partition(losses: Floats, mass: Floats, eps: float | None) -> Floats:
    """Entry ``(i, c)`` is the share of cell ``c`` of the grid that lies in set ``i``.

    Each set is a stretch of cells on which the loss has about one slope. With ``eps``, only the
    worst ``eps`` of the mass belongs to any set.
    """
    counted = np.ones(len(mass))
    if eps is not None:
        order = np.argsort(-losses)
        before = np.cumsum(mass[order]) - mass[order]
        counted[order] = np.clip((eps - before) / np.maximum(mass[order], TINY), 0, 1)
    slopes = np.gradient(losses) if len(losses) > 1 else np.zeros(1)
    likely = slopes[mass * counted >= _UNLIKELY * (mass * counted).max()]
    width = max(np.ptp(likely), _SAME_SLOPE * np.abs(likely).max(), TINY)
    level = np.rint(np.clip((slopes - likely.min()) / width, 0, 1) * (_SLOPES - 1))
    # The few cells at a kink have slopes in between; they join their neighbour.
    distinct, first, count = np.unique(level, return_index=True, return_counts=True)
    kept = first[(count > 2) | (distinct == 0)]
    stretch = np.maximum(np.searchsorted(np.sort(kept), np.arange(len(mass)), "right") - 1, 0)
    return (stretch == np.arange(len(kept))[:, None]) * counted
