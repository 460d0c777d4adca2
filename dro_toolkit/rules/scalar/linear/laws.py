"""Discrete laws that attain or approach the sharp bounds on a scalar."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.marginals import Marginal, VarianceMarginal
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.cells import Cells
from dro_toolkit.rules.scalar.linear.programme import Solution, solve
from dro_toolkit.rules.scalar.numeric import solved
from dro_toolkit.tolerances import SOLVER_NOISE

_INSIDE = 1e-7
"""How many spreads inside an open end a point is placed."""
_WELL_INSIDE = 1e-3
"""The same for a law that counts as attaining the bound."""
_LEAST_SCALE = 1e-6
"""The spread of the payoff under the worst law counts as at least this share of the bound."""
_CONE_NOISE = 1e-8
"""The absolute accuracy of a small bound from the conic programme."""
_NO_MASS = 1e-12
"""A cell with less mass than this is not used by the solution."""
_NUDGE = 1e-6
"""The relative change in a level or in ``eps`` that tells a jump of the tail from noise."""


def worst_laws(cells: Cells, sets: Marginal, eps: Floats | None = None) -> list[Discrete]:
    """For each row, a law on few points, from a linear programme over candidate points.

    Open and infinite ends are first kept at a distance. If that loses nothing, the bound is
    attained; otherwise the candidates move close to them.
    """
    best = solve(cells, sets, eps)
    squared = isinstance(sets, VarianceMarginal)
    heights = np.abs(best.cells.value - best.values[best.cells.owner])
    slack = np.bincount(best.cells.owner, best.mass * heights) + _LEAST_SCALE * np.abs(best.values)
    laws: dict[int, Discrete] = {}
    # The solver's own points are only as accurate as the solve, so they come in second.
    attempts = [(None, _WELL_INSIDE, 1e2), (best, _WELL_INSIDE, 1e2), (best, _INSIDE, 1e5)]
    for hint, gap, reach in attempts if squared else [attempts[0], (None, _INSIDE, 1e7)]:
        last = gap == _INSIDE
        try:
            on_points = solve(_candidates(cells, hint, sets, gap, reach), sets, eps)
        except SolveError:
            if last:
                raise
            continue
        reached = on_points.values >= best.values - SOLVER_NOISE * slack - _CONE_NOISE * squared * (
            slack < 1
        )
        for row, at in groups(on_points.cells.owner):
            if row not in laws and (reached[row] or last):
                points, weights = on_points.cells.near[at, None], on_points.mass[at]
                laws[row] = Discrete(np.zeros(1, np.int64), points, weights, not last).listed()
        if len(laws) == len(sets.mean):
            break
    return [laws[row] for row in range(len(laws))]


def quantile_law(task: Task) -> Law:
    """A law with more than ``eps`` of its mass at the worst quantile, or else just below it."""
    value, eps = solved(task)[0], task.eps[0]

    def event(level: float) -> Task:
        form = task.form - Vector.of([level])
        return task.on(form, operator="probability").with_options(strict=False)

    if solved(event(value))[0] > eps * (1 + _NUDGE):
        return event(value).law()
    # Any level under the quantile will do; that of a slightly larger eps is near it, if it differs.
    lower = solved(replace(task, eps=np.array([eps + _NUDGE * eps * (1 - eps)])))[0]
    nearest = value - _NUDGE * (abs(value - lower) or abs(value) or 1)
    jumps = solved(event(nearest))[0] > eps * (1 + _NUDGE)
    law = event(nearest if jumps or lower >= value else lower).law().listed()
    return replace(law, attained=False)


def _candidates(
    cells: Cells, best: Solution | None, sets: Marginal, gap: float, reach: float
) -> Cells:
    """The points among the cells, and a few points of each interval."""
    is_point = cells.near == cells.far
    points, intervals = cells.take(is_point), cells.take(~is_point)
    low, high = _closed(intervals, points, sets, gap, reach)
    candidates = [points, intervals.at(low), intervals.at(high)]
    if best is not None:
        used = (best.cells.near != best.cells.far) & (best.mass > _NO_MASS)
        held = best.cells.take(used)
        candidates.append(
            held.at(np.clip(best.centre[used], *_closed(held, points, sets, gap, reach)))
        )
    if isinstance(sets, VarianceMarginal):
        # The distances of a two-point law from its mean multiply to the variance.
        ends = points.joined(*candidates[1:3])
        for row, at in groups(intervals.owner):
            steps = np.unique(ends.near[ends.owner == row]) - sets.mean[row]
            partners = sets.mean[row] - sets.spread[row] ** 2 / steps[steps != 0]
            at = at[np.argsort(low[at])]
            cell = at[np.maximum(np.searchsorted(low[at], partners, side="right") - 1, 0)]
            candidates.append(intervals.take(cell).at(np.clip(partners, low[cell], high[cell])))
    return points.joined(*candidates[1:])


def _closed(
    intervals: Cells, points: Cells, sets: Marginal, gap: float, reach: float
) -> tuple[Floats, Floats]:
    """The ends of a closed and finite part of each interval.

    It stays ``gap`` spreads from an open end. An infinite end is cut ``reach`` times as far out.
    """
    mean = sets.mean[intervals.owner]
    unit = np.where(np.isfinite(sets.spread), sets.spread, 1.0)[intervals.owner]
    side = np.where(intervals.upper, 1.0, -1.0)
    distant = intervals.near + side * reach * (unit + np.abs(intervals.near - mean))
    far = np.where(np.isinf(intervals.far), distant, intervals.far)
    step = np.maximum(gap * unit, 4 * np.spacing(np.abs(mean)))
    step = side * np.minimum(step, np.abs(far - intervals.near) / 2)
    crosses = ~intervals.upper & (intervals.near == mean) & (sets.beta is not None)
    near = intervals.near + step * (crosses | _is_open(intervals, intervals.near, points))
    far = far - step * _is_open(intervals, far, points)
    return np.minimum(near, far), np.maximum(near, far)


def _is_open(intervals: Cells, ends: Floats, points: Cells) -> Mask:
    """Which ends are points outside the event that their interval belongs to."""
    outside = points.take(points.value == 0)
    listed = np.isin(intervals.owner + 1j * ends, outside.owner + 1j * outside.near)
    return listed & (intervals.value == 1) & (intervals.slope == 0)
