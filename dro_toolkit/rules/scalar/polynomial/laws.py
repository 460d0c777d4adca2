"""Worst-case laws on a `Line`, from the primal programme on a grid that is refined."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import Piecewise, close
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.distributions.uniforms import Uniforms
from dro_toolkit.errors import SolveError
from dro_toolkit.rules.scalar.polynomial import suprema
from dro_toolkit.rules.scalar.polynomial.cells import cells, is_avoidable
from dro_toolkit.rules.scalar.polynomial.line import Line

_NEAR, _NUDGE = 1e-3, 1e-7
"""How near to a knot the grid of a law that attains comes, and that of a law that approaches."""
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_ATTAINS = 3e-7
"""A law this near the bound, relatively, attains it."""
_POINT_ATTAINS = 1e-9
"""The same for a law from one point, which no solver has blurred."""
_APPROACHES = 1e-2
"""A law further than this from the bound, relatively, is not returned."""
_MISSES_EVENT = 1e-12
"""A point that gives the event less probability than this gives it none."""
_WIDENING = 1e-5
"""If the event is avoidable even when this much wider, a law can avoid it outright."""
_NO_MASS = 1e-10
"""A scaled mass this small is within the tolerance of the linear programme."""
_NEIGHBOURS = 1e-3
"""Grid points this close, in ``arcsinh(x)``, stand for one point."""
_JUMP = 1e-6
"""A standardised payoff jumps at a knot if its limits differ by more than this."""


def worst_law(line: Line, payoff: Piecewise, coordinate: int) -> Law:
    """The law given the event that attains ``sup E[payoff | event]``, or else one that is close."""
    if line.only is not None:
        return _given_event(
            line, payoff, line.only[0], suprema.only_weights(line), coordinate, True
        )
    payoff = suprema.normalised(line, payoff)[2]
    target, partition = suprema.expectation(line, payoff), cells(line, payoff)
    knots = np.unique([end for cell in partition for end in cell[:2] if np.isfinite(end)])
    if is_avoidable(line):
        best = max(
            (suprema.largest_ratio(c) for c in partition if c.weight.any()), key=lambda p: p[0]
        )
        return _collapsed(line, payoff, best[1], target, coordinate)
    value, far = -np.inf, 10 ** min(13 / max(len(line.moments) - 1, 2), 6)
    for attained, gap, reach in ((True, _NEAR, 30.0), (False, _NUDGE, far)):
        reach = max(reach, 2 * np.abs(knots[np.abs(knots) < 1e3]).max(initial=0))
        value, points, weights = _refined(line, payoff, knots, gap, reach)
        if value >= target - (_ATTAINS if attained else _APPROACHES) * (1 + abs(target)):
            return _given_event(line, payoff, points, weights, coordinate, attained)
    raise SolveError(
        "No law was found near the worst case, which needs mass very far from the mean. Give the "
        "set a bounded support."
    )


def _collapsed(line: Line, payoff: Piecewise, x: float, target: float, coordinate: int) -> Law:
    """All conditional mass comes from one ``x``, or from ever nearer to it."""
    x = float(np.clip(x, -1e9, 1e9))
    options = np.clip(x + np.array([0, -_NUDGE, _NUDGE]) * (1 + abs(x)), line.lower, line.upper)
    weight, gain = (suprema.averages(line, f, options) for f in (line.inside, payoff * line.inside))
    ratios = np.where(weight > _MISSES_EVENT, gain / np.maximum(weight, _MISSES_EVENT), -np.inf)
    reached = ratios[0] >= target - _POINT_ATTAINS * (1 + abs(target)) and abs(x) < 1e9
    wider = replace(line, event=(line.event[0] - _WIDENING, line.event[1] + _WIDENING))
    chosen = options[[0 if reached else np.argmax(ratios)]]
    return _given_event(
        line, payoff, chosen, np.ones(1), coordinate, reached and is_avoidable(wider)
    )


def _refined(
    line: Line, payoff: Piecewise, knots: Floats, gap: float, reach: float
) -> tuple[float, Floats, Floats]:
    """The value, points and weights of the best law on a grid that is refined around its points.

    The grid has the knots, no other point within ``gap`` of one, and none beyond ``reach``.
    """
    start = 0.0 if line.symmetric else line.lower
    span = np.arcsinh(np.clip([start, line.upper], -reach, reach))
    step = (span[1] - span[0]) / 400
    beside = np.add.outer([-gap, gap], knots / (1 + np.abs(knots))) * (1 + np.abs(knots))
    coarse = np.concatenate([np.sinh(np.linspace(span[0], span[1], 401)), beside.ravel(), [0.0]])
    grid = coarse
    for _ in range(4):
        distance = np.abs(grid[:, None] - knots) / (1 + np.abs(knots))
        usable = (start <= grid) & (grid <= line.upper) & (distance >= gap * 0.99).all(axis=1)
        usable &= np.abs(grid) <= reach * 1.01
        points = np.unique(np.append(grid[usable], knots[np.abs(knots) <= max(reach, 1e6)]))
        value, weights = _primal(line, payoff, points)
        if np.isinf(value):
            return value, points, weights
        points, weights = points[weights > 0], weights[weights > 0]
        around = np.arcsinh(points)[:, None] + np.linspace(-1.5, 1.5, 61) * step
        grid, step = np.concatenate([coarse, points, np.sinh(around).ravel()]), step / 15
    return value, *_merged(points, weights, knots)


def _primal(line: Line, payoff: Piecewise, points: Floats) -> tuple[float, Floats]:
    """The programme of Charnes and Cooper (1962), with columns of equal size."""
    left, right = (polynomial.polyval(points, line.features(side).T) for side in (-1.0, 1.0))
    weight, gain = (suprema.averages(line, f, points) for f in (line.inside, payoff * line.inside))
    features = np.where(points < 0, left, right).reshape(-1, len(points))
    size = np.sqrt(1 + np.abs(features).max(axis=0, initial=0))
    masses = cp.Variable(len(points), nonneg=True)
    constraints = [weight / size @ masses == 1]
    for k, row in enumerate(features / size, start=1):
        constraints.append(
            row @ masses <= 0 if line.loose and k == len(features) else row @ masses == 0
        )
    problem = cp.Problem(cp.Maximize(gain / size @ masses), constraints)
    try:
        value = solvers.solve(problem, "a worst-case law", cp.HIGHS, **_TOLERANCES)
    except SolveError:
        value = solvers.solve(problem, "a worst-case law")
    if np.isinf(value):
        return -np.inf, np.zeros(len(points))
    return value, np.where(masses.value * size > _NO_MASS, masses.value / size, 0)


def _merged(points: Floats, weights: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """Neighbours on the grid stand for one point between them."""
    side = np.searchsorted(knots, points) + np.searchsorted(knots, points, side="right")
    new = (np.diff(side, prepend=-1) > 0) | (
        np.diff(np.arcsinh(points), prepend=-np.inf) > _NEIGHBOURS
    )
    group = np.cumsum(new) - 1
    total = np.bincount(group, weights)
    means = np.bincount(group, weights * points) / total
    return np.where(np.bincount(group) == 1, points[new], means), total


def _clear_of_jumps(line: Line, payoff: Piecewise, points: Floats) -> Floats:
    """Move points at a jump a few roundings to the side on which the payoff keeps its value."""
    points = points.copy()
    for k, x in enumerate(payoff.knots):
        left, right = (polynomial.polyval(x, cell) for cell in payoff.polynomials[k : k + 2])
        if (
            line.only is None
            and abs(right - left) > _JUMP
            and max(left, right) >= payoff.values[k + 1]
        ):
            step = 64 * np.spacing(1 + abs(x) + abs(line.centre) / line.scale)
            points[close(points, x)] = x + np.sign(right - left) * step
    return points


def _given_event(
    line: Line, payoff: Piecewise, points: Floats, weights: Floats, coordinate: int, attained: bool
) -> Law:
    """The law of ``z`` given the event, when the mixed parameter has these points and weights."""
    if line.symmetric:
        points, weights = np.append(points, -points), np.tile(weights, 2)
    coordinates = np.array([coordinate])
    if not line.unimodal:
        weights = weights * line.inside.sampled(points)
        kept = _clear_of_jumps(line, payoff, points[weights > 0])
        values = line.centre + line.scale * np.clip(kept, *line.reach)
        shares = weights[weights > 0] / weights.sum()
        return Discrete(coordinates, values[:, None], shares, attained)
    ends = np.clip(np.sort([points, 0 * points], axis=0), *line.event)
    at_mode = close(points, 0)
    share = np.where(at_mode, line.inside.at(0), (ends[1] - ends[0]) / (np.abs(points) + at_mode))
    first, last = line.centre + line.scale * ends
    return Uniforms(coordinates, first, last, weights * share, attained)
