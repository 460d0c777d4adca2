"""The L-shaped method (Van Slyke and Wets 1969) in a trust region (Linderoth and Wright 2003).

It works on arrays alone, so a `Programme` can be sent to another process.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.highs import add_rows, least, linear_model, threads_left_open
from dro_toolkit.errors import SolveError
from dro_toolkit.second_stage.stage import Stage
from dro_toolkit.second_stage.tangents import Tangents

_ROUNDS = 2_000
_FIRST_RADIUS, _WIDEST = 0.05, 1e9
"""Of the trust region, as multiples of the size of the right-hand sides."""
_NO_CUT = 1e-8
"""A cut must be broken by this share of its height, plus this much in standard units."""
_SOME_GAIN = 1e-4
"""The center moves if the cost falls by this share of what the cuts promised."""
_IDLE_ROUNDS = 8
"""A cut that has been slack for this many rounds is dropped."""


class Block(NamedTuple):
    """Copies of one stage, and the columns that stand for weighted means of their values."""

    stage: Stage
    offsets: Floats
    """The arguments of each copy at ``x = 0``, one copy a row."""
    matrix: sp.csr_array
    """What ``x`` adds to the flat arguments."""
    means: sp.csr_array
    """``x[columns] >= means @ Q``."""
    columns: Ints
    floor: float
    """A bound from below on ``Q``."""


class Programme(NamedTuple):
    """``min constant + cost @ x`` with ``matrix @ x`` within ``sides``, and the blocks."""

    constant: float
    cost: Floats
    matrix: sp.csr_array
    sides: tuple[Floats, Floats]
    blocks: list[Block]
    start: Floats
    """A guess at the optimum; NaN where there is none."""


class Accuracy(NamedTuple):
    """A solve may stop once its gap is within either of these."""

    relative: float
    absolute: float = 0.0


class Outcome(NamedTuple):
    """A bound from below on the optimum, and a feasible point whose cost is near it."""

    lower: float
    point: Floats


def solve(programme: Programme | None, accuracy: Accuracy, clock: Clock) -> Outcome | None:
    """None if the time runs out or no optimum is found, as for an infeasible programme."""
    if programme is not None:
        with threads_left_open(), suppress(OutOfTime, SolveError):
            return _Search(programme, clock).run(accuracy)
    return None


class _Search:
    """``master`` holds the cuts. ``plain`` has none, and prices a point whose ``Q`` are known."""

    def __init__(self, programme: Programme, clock: Clock) -> None:
        self.programme, self.clock, blocks = programme, clock, programme.blocks
        self.unit = float(np.abs(programme.cost).max(initial=0)) or 1.0
        data = programme.cost / self.unit, (-np.inf, np.inf), programme.matrix, programme.sides
        self.master, self.plain = (linear_model(*data, presolve="off") for _ in range(2))
        self.master.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self.tangents = [Tangents(block.stage) for block in blocks]
        self.linking = np.unique(np.concatenate([block.matrix.indices for block in blocks]))
        self.heights = np.concatenate([block.columns for block in blocks])
        # A height stays at zero until it has a cut.
        self.bounded = np.zeros(len(programme.cost), dtype=bool)
        self.idle = np.empty(0)
        _bound(self.master, self.heights, 0.0, 0.0)

    def run(self, accuracy: Accuracy) -> Outcome | None:
        point = center = self._first_point()
        blocks = self.programme.blocks
        size = max(np.abs(_arguments(block, point)).mean() for block in blocks) or 1.0
        radius, best, promised = _FIRST_RADIUS * size, np.inf, -np.inf
        for _ in range(_ROUNDS):
            heights, cut = self._cut(point)
            cost, priced = self._priced(point, heights)
            if best == np.inf:
                center, best = priced, cost
            elif cost < best - _SOME_GAIN * (best - promised):
                on_edge = np.abs(point - center)[self.linking].max(initial=0) > 0.99 * radius
                radius *= 2 if on_edge and cost < (best + promised) / 2 else 1
                center, best = priced, cost
            elif np.inf > cost > 2 * best - promised:
                radius /= 1.5
            promised, point = self._least(center, radius)
            gap = max(accuracy.absolute, accuracy.relative * abs(best)) if best < np.inf else 0
            while promised == np.inf or not cut or best - promised <= gap / 2:
                lower, _ = self._least(center, np.inf)
                settled = not cut and lower >= promised - _NO_CUT * self.unit
                if best < np.inf and (best - lower <= gap or settled):
                    return Outcome(min(lower, best), center)
                if lower == np.inf or settled or (radius := 3 * radius) > _WIDEST * size:
                    return None
                (promised, point), cut = self._least(center, radius), True
            self._drop_idle_cuts(cost == best)
        return None

    def _first_point(self) -> Floats:
        """A feasible point of the first stage; the guess if that is one."""
        start, columns = self.programme.start, np.arange(len(self.programme.cost), dtype=np.int32)
        known = np.flatnonzero(~np.isnan(start))
        self.plain.changeColsCost(len(columns), columns, np.zeros(len(columns)))
        _bound(self.plain, known, start[known], start[known])
        guessed = least(self.plain) == 0
        if not guessed:
            _bound(self.plain, known, -np.inf, np.inf)
            if least(self.plain) != 0:
                raise SolveError("The first stage is infeasible.")
        point = np.array(self.plain.getSolution().col_value)
        _bound(self.plain, known, -np.inf, np.inf)
        self.plain.changeColsCost(len(columns), columns, self.programme.cost / self.unit)
        return point

    def _least(self, center: Floats, radius: float) -> tuple[float, Floats]:
        """The optimum of the master in a box."""
        middle = center[self.linking]
        _bound(self.master, self.linking, middle - radius, middle + radius)
        value = least(self.master, self.clock.remaining)
        if value == -np.inf and radius < np.inf:
            raise SolveError("The first stage is unbounded.")
        point = np.array(self.master.getSolution().col_value) if np.isfinite(value) else center
        return self.programme.constant + self.unit * value, point

    def _priced(self, point: Floats, heights: Floats) -> tuple[float, Floats]:
        """The true cost of the linking entries of a point, and the best of the other entries."""
        if not np.isfinite(heights).all():
            return np.inf, point
        _bound(self.plain, self.linking, point[self.linking], point[self.linking])
        _bound(self.plain, self.heights, heights, np.inf)
        if not np.isfinite(value := least(self.plain)):
            return np.inf, point
        best = np.array(self.plain.getSolution().col_value)
        return self.programme.constant + self.unit * value, best

    def _cut(self, point: Floats) -> tuple[Floats, bool]:
        """Solve every copy. Give the true heights, and whether a cut was added."""
        true_heights, before = [], len(self.idle)
        for block, tangents in zip(self.programme.blocks, self.tangents, strict=True):
            solved = []
            for scenario, arguments in enumerate(_arguments(block, point)):
                self.clock.check()
                solved.append(tangents.at(arguments, scenario))
            infeasible, values, slopes = map(np.array, zip(*solved, strict=True))
            count, width = slopes.shape
            layout = np.arange(slopes.size), width * np.arange(count + 1)
            gradients = sp.csr_array((slopes.ravel(), *layout)) @ block.matrix
            worst = np.argsort(-values * infeasible)[: min(infeasible.sum(), 10)]
            self._add(gradients[worst], gradients[worst] @ point - values[worst], lasting=True)

            finite = block.means @ (1.0 * infeasible) == 0
            heights, columns = np.where(finite, block.means @ values, np.inf), block.columns
            broken = heights - point[columns] > _NO_CUT * (1 + np.abs(heights))
            new = np.flatnonzero(finite & (broken | ~self.bounded[columns]))
            rows = block.means[new] @ gradients
            own_column = sp.eye_array(len(point), format="csr")[columns[new]]
            self._add(rows - own_column, rows @ point - heights[new], lasting=False)
            first = columns[new][~self.bounded[columns[new]]]
            _bound(self.master, first, block.floor, np.inf)
            self.bounded[first] = True
            true_heights.append(heights)
        return np.concatenate(true_heights), len(self.idle) > before

    def _add(self, rows: sp.csr_array, limits: Floats, lasting: bool) -> None:
        if len(limits):
            add_rows(self.master, rows, (-np.inf, limits))
            self.idle = np.append(self.idle, np.full(len(limits), np.nan if lasting else 0))

    def _drop_idle_cuts(self, improved: bool) -> None:
        """Only after a step that gained, so that the method cannot cycle."""
        first = self.programme.matrix.shape[0]
        prices = np.array(self.master.getSolution().row_dual)[first:]
        self.idle = (self.idle + 1) * (prices == 0)
        if improved and (old := np.flatnonzero(self.idle > _IDLE_ROUNDS)).size > len(prices) / 4:
            basis = self.master.getBasis().row_status
            old = old[[basis[first + row] == highspy.HighsBasisStatus.kBasic for row in old]]
            self.master.deleteRows(len(old), (first + old).astype(np.int32))
            self.idle = np.delete(self.idle, old)


def _arguments(block: Block, point: Floats) -> Floats:
    return block.offsets + (block.matrix @ point).reshape(block.offsets.shape)


def _bound(model: highspy.Highs, columns: Ints, lower: Any, upper: Any) -> None:
    ends = (np.full(len(columns), end, dtype=float) for end in (lower, upper))
    model.changeColsBounds(len(columns), columns.astype(np.int32), *ends)
