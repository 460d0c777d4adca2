"""Convex expectations over `IntervalMAD`, through prices on moving up and down from the center.

For prices with ``up + down >= 0``, ``E f`` is at most the largest value of
``f(z) - sum(up * (z - center)^+ + down * (center - z)^+) / mad`` plus the largest expected charge.
The best prices give the supremum (Isii 1962). For convex ``f`` the largest value has each
coordinate at the center or at an end.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import Grid, grid, grid_sizes
from dro_toolkit.rules.mean_region.dependence import any_dependence
from dro_toolkit.rules.reductions.splitting import Split, linked
from dro_toolkit.set_data.interval_mad import IntervalMADData

_SIDES = (-1, 1)


class SeparateTerms(Split):
    """Terms on different independent coordinates have their worst laws at once. Exact."""

    name = "components"
    reference = "separability"
    needs = "a sum whose parts touch different coordinates"

    def labels(self, task: Task, summands: Form, owner: Ints) -> Ints:
        return linked(summands, owner, np.arange(task.space.size))


class PricedScenarios(Rule):
    """Any convex function, at the ``3^n`` combinations of center and ends.

    Towards an infinite end the price must be at least the slope of the function. Exact for one
    coordinate or unknown dependence; safe under independence.
    """

    name = "priced-scenarios"
    reference = "Isii (1962); Wiesemann, Kuhn and Sim (2014)"
    needs = "an expression that is convex in z"
    limit = SizeLimit(20_000, "scenarios", free=27, lists_points=True)
    exact_when = "without independence"

    def applies(self, task: Task) -> Rows:
        return task.form.convex

    def is_exact(self, task: Task) -> Rows:
        return any_dependence(task)

    def size(self, task: Task) -> Floats:
        return grid_sizes(task.form, _options(task.set)[1])

    def build(self, task: Task) -> Counterpart:
        ambiguity, form, prices = task.set, task.form, _Prices(task)
        scenarios = grid(form, *_options(ambiguity))
        charged = [p.apply(d) for p, d in zip(prices.both, _moves(task, scenarios), strict=True)]
        level = Vector.of(cp.Variable(task.size))
        excess = scenarios.values(form) - Vector.sum(charged) - level.take(scenarios.row)
        infinite = np.zeros(task.size, dtype=bool)
        slopes, constraints = Slopes(), []
        if not np.isfinite(excess.vals).all():
            infinite[scenarios.row[excess.rows_with(~np.isfinite(excess.vals))]] = True
            excess = excess.take(np.flatnonzero(~infinite[scenarios.row]))
        constraints += [excess.expr() <= 0] if excess.size else []
        row, cols = owners(form.dimension), form.touches.indices
        for side, price, room in zip(_SIDES, prices.both, _rooms(ambiguity), strict=True):
            if (pair := np.flatnonzero(np.isinf(room[cols]))).size:
                steps = side * ambiguity.mad[cols[pair]], cols[pair], np.arange(len(pair) + 1)
                rays = sp.csr_array(steps, (len(pair), ambiguity.size))
                growth, steep = slopes.along(form, row[pair], rays)
                infinite[row[pair[steep]]] = True
                constraints.append((growth - price.take(pair)).expr() <= 0)
        return Counterpart.of(
            level + prices.charge,
            constraints + slopes.constraints,
            infinite=infinite,
            why="a MAD does not hold back a function that grows this fast towards an end of the "
            "support. Give the set finite lower and upper ends, inside the function's domain.",
        )

    def law(self, task: Task) -> Law | None:
        ambiguity, cols = task.set, task.form.touches.indices.astype(np.int64)
        if np.isinf(ambiguity.upper - ambiguity.lower)[cols].any():
            return None
        self.require_size(task)
        scenarios = grid(task.form, *_options(ambiguity))
        values, (down, up) = scenarios.values(task.form).value, _moves(task, scenarios)
        weights = cp.Variable(len(values), nonneg=True)
        low, high = (
            (end - ambiguity.center)[cols] / ambiguity.mad[cols] for end in ambiguity.means
        )
        drift, total = (up - down).T @ weights, (up + down).T @ weights
        gain = cp.Maximize((values - values.mean()) / (np.ptp(values) or 1.0) @ weights)
        constraints = [cp.sum(weights) == 1, low <= drift, drift <= high, total <= 1]
        solvers.solve(cp.Problem(gain, constraints), "a worst-case law")
        points = scenarios.points.data.reshape(len(values), -1)
        return Discrete(cols, points, np.maximum(weights.value, 0)).listed()


class PricedScalar(PricedScenarios):
    """Three points are fewer than the pieces of a function of one coordinate."""

    def applies(self, task: Task) -> Rows:
        return task.form.convex & (task.form.dimension == 1)


class _Prices:
    """The two prices for each row and coordinate it touches, and the largest charge of each row."""

    def __init__(self, task: Task) -> None:
        ambiguity, cols = task.set, task.form.touches.indices
        width, tilt = cp.Variable(len(cols), nonneg=True), cp.Variable(len(cols))
        self.both = [Vector.of(width) + Vector.of(tilt) * side for side in _SIDES]
        low, high = (
            (end - ambiguity.center)[cols] / ambiguity.mad[cols] for end in ambiguity.means
        )
        drift = Vector.of(tilt) * ((high + low) / 2) + Vector.of(cp.abs(tilt)) * ((high - low) / 2)
        self.charge = (Vector.of(width) + drift).add_up(owners(task.form.dimension), task.size)


def _rooms(ambiguity: IntervalMADData) -> tuple[Floats, Floats]:
    """How many MADs each coordinate can move down, and up."""
    unit = np.where(ambiguity.mad > 0, ambiguity.mad, 1)
    return (ambiguity.center - ambiguity.lower) / unit, (ambiguity.upper - ambiguity.center) / unit


def _options(ambiguity: IntervalMADData) -> tuple[Floats, Floats]:
    """The lower end, the center and the upper end, with a one for those that are points."""
    points = np.column_stack([ambiguity.lower, ambiguity.center, ambiguity.upper])
    usable = np.isfinite(points) & ((points != ambiguity.center[:, None]) | [False, True, False])
    return np.where(usable, points, ambiguity.center[:, None]), 1.0 * usable


def _moves(task: Task, scenarios: Grid) -> list[sp.csr_array]:
    """For each scenario, the MADs by which each pair of its row has moved down, and up."""
    ambiguity, count, points = task.set, task.form.dimension, scenarios.points
    gaps = (points.data - ambiguity.center[points.indices]) / ambiguity.mad[points.indices]
    pair = ranges(starts(count)[scenarios.row], count[scenarios.row])
    shape = len(scenarios.row), int(count.sum())
    return [sp.csr_array((np.maximum(s * gaps, 0), pair, points.indptr), shape) for s in _SIDES]
