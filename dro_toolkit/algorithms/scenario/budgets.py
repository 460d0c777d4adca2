"""The largest value of a convex function over a box or a budget set, by branch and bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.analysis.conic import ConicRegion, Kind, boxed, support
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.rules.support.affine import budget_shares
from dro_toolkit.set_data.supports import BudgetData

MAX_COORDINATES = 2_000
"""The most coordinates of a set whose moves are listed."""
_SAME = 1e-10
"""Shares of a budget that agree this closely are equal."""
_NO_GAIN = 1e-9
"""A branch must promise this share of the best value's rise, or size, beyond that value."""


@dataclass(frozen=True, eq=False)
class Budgeted:
    """``origin + u @ moves`` for ``u >= 0`` that sums to at most ``budget``, and to 1 an item.

    An item is a coordinate. It has one move, or two opposite ones.
    """

    origin: Floats
    moves: Floats
    item: Ints
    budget: float

    @classmethod
    def of(cls, space: Space, coordinates: Ints) -> Budgeted | None:
        """The support of the coordinates, if it has this form."""
        lower, upper = space.lower[coordinates], space.upper[coordinates]
        blocks, items = np.unique(space.block[coordinates]), np.arange(len(coordinates))
        if not np.isfinite(upper - lower).all() or len(items) > MAX_COORDINATES:
            return None
        if boxed(space)[coordinates].all():
            return cls(lower, np.diag(upper - lower), items, len(items))
        if len(blocks) == 1 and isinstance(data := space.sets[blocks[0]], BudgetData):
            within = coordinates - space.starts[blocks[0]]
            steps = np.diag(data.deviation[within])
            moves = np.vstack([steps, -steps])
            return cls(data.center[within], moves, np.tile(items, 2), float(data.gamma))
        return cls._of_inequalities(support(space, coordinates))

    @classmethod
    def _of_inequalities(cls, region: ConicRegion) -> Budgeted | None:
        """Bounds, and one further inequality of which each entry can take an equal share."""
        single = np.diff(region.matrix.indptr) == 1
        if not region.cones.rows_of(Kind.NONNEG).all() or np.count_nonzero(~single) != 1:
            return None
        bounds, (shared,) = region.matrix[single].tocoo(), region.matrix[~single].toarray()
        ends, above = region.offset[single][bounds.row] / bounds.data, bounds.data > 0
        lower, upper = np.full(region.width, -np.inf), np.full(region.width, np.inf)
        np.maximum.at(lower, bounds.col[~above], ends[~above])
        np.minimum.at(upper, bounds.col[above], ends[above])
        origin = np.where(shared > 0, lower, upper)
        if not shared.all() or not np.isfinite(origin).all():
            return None
        room = region.offset[~single][0] - shared @ origin
        shares = np.minimum(np.abs(shared) * (upper - lower), room)
        if not room > 0 or np.ptp(shares) > _SAME * shares.max():
            return None
        moves, budget = (region.basis * (shares / shared)).toarray().T, room / shares.max()
        whole = np.round(budget)
        budget = whole if abs(budget - whole) <= _SAME * whole else budget
        return cls(region.center + region.basis @ origin, moves, np.arange(len(moves)), budget)

    def maximiser(self, slopes: Floats) -> Floats:
        """A point at which ``slopes @ z`` is largest."""
        gains = np.maximum(self.moves @ slopes, 0)
        shares = budget_shares(np.zeros(len(gains), dtype=np.int64), gains, self.budget)
        return self.origin + (shares * (gains > 0)) @ self.moves

    def for_monotone(self, never_rises: Callable[[Floats], Mask]) -> Budgeted:
        """The part of the set that holds a maximum of a function with these harmless moves."""
        kept, origin = ~never_rises(self.moves), self.origin
        if self.budget >= len(np.unique(self.item[kept])):
            made = kept & never_rises(-self.moves)
            kept, origin = kept & ~made, origin + made @ self.moves
        budget = min(self.budget, len(np.unique(self.item[kept])))
        return replace(
            self, origin=origin, moves=self.moves[kept], item=self.item[kept], budget=budget
        )


class GaveUp(Exception):
    """The search has used the evaluations that it was allowed."""


class BranchAndBound:
    """Keeps the best ``point`` and its ``value``, which `run` proves to be the largest.

    With ``k`` whole moves left at ``v``, the vertex that makes the moves ``S`` is the mean of the
    points ``v + k m`` for ``m`` in ``S``, and of ``v`` for those not made. So by convexity

        f(vertex) <= f(v) + sum over m in S of (f(v + k m) - f(v)) / k.

    ``f`` must be convex beyond the set too, and may be infinite. The fraction of the budget goes
    to each move in turn, and then to none.
    """

    def __init__(
        self, function: Callable[[Floats], Floats], region: Budgeted, point: Floats, value: float
    ) -> None:
        self._function, self._region = function, region
        self.point, self.value = point, value
        self._evaluations, self._margin = 0.0, 0.0

    def run(self, clock: Clock, evaluations: float) -> None:
        """Search the whole set, or raise `GaveUp` or `OutOfTime`."""
        region, self._evaluations = self._region, evaluations
        (whole, fraction), every = divmod(region.budget, 1), np.arange(len(region.moves))
        waiting = [(np.inf, region.origin, every, int(whole))]
        for move in every if fraction else ():
            start = region.origin + fraction * region.moves[move]
            waiting.append((np.inf, start, every[region.item != region.item[move]], int(whole)))
        while waiting and self.value < np.inf:
            clock.check()
            bound, point, moves, left = waiting.pop()
            if bound > self.value + self._margin:
                waiting += reversed(self._branches(point, moves, left))

    def _branches(
        self, point: Floats, moves: Ints, left: int
    ) -> list[tuple[float, Floats, Ints, int]]:
        """For each move, the vertices that make it and none more promising; with their bound."""
        region = self._region
        left = min(left, len(np.unique(region.item[moves])))
        moves = moves if left else moves[:0]
        points = np.vstack([point, point + left * region.moves[moves]])
        self._evaluations -= len(points)
        if self._evaluations < 0:
            raise GaveUp
        values = self._function(points)
        best = int(np.argmax(values)) if left == 1 else 0
        if values[best] > self.value:
            self.point, self.value = points[best], float(values[best])
        if left <= 1 or self.value == np.inf:
            return []
        self._margin = _NO_GAIN * min(self.value - values[0], abs(self.value))
        order = np.argsort(-values[1:], kind="stable")
        moves, gains = moves[order], (values[1:][order] - values[0]) / left
        branches = []
        for k, move in enumerate(moves):
            later = k + np.flatnonzero(region.item[moves[k:]] != region.item[move])
            bound = values[0] + gains[k] + np.maximum(gains[later[: left - 1]], 0).sum()
            branches.append((bound, point + region.moves[move], moves[later], left - 1))
        return branches
