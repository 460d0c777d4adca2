"""Joint chance constraints on mean-MAD right-hand sides: the solver divides the risk."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.quadrature import log_quadrature
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.members import all_members, largest, members
from dro_toolkit.rules.scalar.linear.laws import quantile_law
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

_LEAST_DENOMINATOR = 1e-30
"""Stands in for ``1 - node * p`` where a trial risk ``p`` is past the pole of the quadrature."""
_TAIL_MARGIN = 1e-12
"""Keeps an eps that equals the largest tail, but for rounding, from counting as below it."""


class Sides:
    """The sides of coordinates that the members of each row guard; members on one side are nested.

    A side that is guarded to ``s`` from the mean fails with probability at most ``mad / (2 s)``,
    and never once ``s`` is the end of its range. No convex set has both, so each side either
    *shares* the risk or is guarded to its end.
    """

    def __init__(self, task: Task) -> None:
        mean_mad, (arguments, self.owner) = task.set, members(task.form)
        _, cols, values = arguments.linear.entries
        self.slope = np.abs(values.constant)
        self.centre = arguments.offset + arguments.linear.dot(mean_mad.mean)
        """The value of each member at the mean."""
        self.row, code, self.side = pairs(self.owner, 2 * cols + (values.constant < 0))
        """The row of each side, and the side of each member."""
        self.coordinate, down = np.divmod(code, 2)
        cols, self.eps = self.coordinate, task.eps[self.row]
        self.half_mad = mean_mad.mad[cols] / 2
        ends = np.where(down, mean_mad.lower[cols], mean_mad.upper[cols])
        self.reach = np.abs(ends - mean_mad.mean[cols])
        """How far the end of the range is from the mean."""
        upper_tail, lower_tail = _largest_tails(mean_mad)
        self.sharp = self.eps < np.where(down, lower_tail[cols], upper_tail[cols])
        """Whether the side can hold a probability above eps, so that its bound is attained."""
        self.least_risk = self.half_mad / self.reach
        """The least risk that a side is charged while it shares."""
        self.size = task.size

    @property
    def able(self) -> Mask:
        """The sides that gain from sharing if they get all of eps."""
        return self.least_risk < self.eps

    def selected(self) -> Mask:
        """As many sides as can share, cheapest first, without excluding Bonferroni's solutions."""
        count = np.bincount(self.row)[self.row]
        charge = np.maximum(self.least_risk / self.eps, 1 / count)
        row, _, tie = pairs(self.row, np.unique(charge.round(12), return_inverse=True)[1])
        total = np.cumsum(np.bincount(tie, charge))
        before = np.append(0, total)[np.searchsorted(row, row)]
        return self.able & ((total - before)[tie] <= 1 + EDGE_OF_POSSIBLE)

    def exact(self, sharing: Mask) -> Mask:
        """Where no side has a real choice between sharing and the end of its range."""
        able = np.bincount(self.row, self.able)[self.row]
        settled = ~self.able | (sharing & (np.isinf(self.reach) | (able == 1)))
        return all_members(self.sharp & settled, self.row, self.size)


class RiskSharing(Rule):
    """``sum of mad_i / (2 s_i) <= eps``: Bonferroni's bound with the best shares.

    Side ``i`` is guarded to ``s_i`` from its mean. The events can be made disjoint under unknown
    dependence (Frechet 1935), as the two sides of one coordinate always are. So it is exact where
    `Sides.exact` holds, as on unbounded ranges, and safe otherwise.
    """

    name = "risk-sharing"
    reference = "Roos et al. (2022), Theorem 1, with optimised Bonferroni shares"
    needs = "a joint constraint whose rows each hold one mean-MAD coordinate, times a number"
    independent: ClassVar[bool] = False
    exact_when = "if no side can choose between sharing and the end of its range"

    def sharing(self, sides: Sides) -> Mask:
        """The sides that share the risk."""
        return sides.selected()

    def applies(self, task: Task) -> Rows:
        arguments, owner = members(task.form)
        simple = arguments.is_affine & (arguments.dimension == 1) & arguments.linear.numeric
        known = ~task.form.touching(np.isinf(task.set.mad))
        rows = all_members(simple, owner, task.size) & known
        if task.method in ("auto", "exact") and not task.options.joint and rows.any():
            rows[rows] = self.is_exact(task.take(np.flatnonzero(rows)))
        return rows

    def is_exact(self, task: Task) -> Rows:
        sides = Sides(task)
        related = self.independent or not task.set.independent
        return sides.exact(self.sharing(sides)) & (related | (task.form.dimension == 1))

    def build(self, task: Task) -> Counterpart:
        sides = Sides(task)
        sharing = self.sharing(sides)
        guard, limits = Vector.of(np.where(sharing, 0, sides.reach)), Counterpart.of(0.0)
        if sharing.any():
            shares = _Shares(sides, np.flatnonzero(sharing), task.eps, self.independent)
            guard += shares.distance.add_up(shares.chosen, guard.size)
            limits = shares.limits()
        rows = replace(limits, value=sides.centre + guard.take(sides.side) * sides.slope)
        held = int((sides.able & ~sharing).sum())
        note = f"{held} sides are guarded to the end of their range, leaving eps to the others."
        return replace(largest(rows, sides.owner), note=note if held else "")

    def law(self, task: Task) -> Law:
        return quantile_law(task)


class Product(RiskSharing):
    """``prod (1 - mad_i / (2 s_i)) >= 1 - eps`` for mutually independent coordinates.

    Every side that is able to shares the risk; if ``selective``, only those of `Sides.selected`, so
    that the rule is never stricter than Bonferroni's. Exact where `Sides.exact` holds.
    """

    name = "product"
    reference = "Roos et al. (2022), Theorem 14"
    needs = f"{RiskSharing.needs}, with independent=True"
    independent = True

    def __init__(self, selective: bool = False) -> None:
        self.selective = selective

    def sharing(self, sides: Sides) -> Mask:
        return sides.selected() if self.selective else sides.able

    def applies(self, task: Task) -> Rows:
        return task.set.independent and super().applies(task) & (task.form.dimension > 1)


class _Shares:
    """The risk of each sharing side, as a multiple of the equal share, and the limit on them all.

    A coordinate with the risk ``p`` costs ``p`` under unknown dependence, and ``-log(1 - p)`` if
    it is independent. That is ``p + sum of weight * node * p^2 / (1 - node * p)`` by quadrature,
    which takes second-order cones only and stays accurate for a small eps.
    """

    def __init__(self, sides: Sides, chosen: Ints, eps: Floats, independent: bool) -> None:
        self.sides, self.chosen, self.size = sides, chosen, len(eps)
        self.row, _, self.coordinate = pairs(sides.row[chosen], sides.coordinate[chosen])
        equal = eps / np.maximum(np.bincount(sides.row[chosen], minlength=len(eps)), 1)
        self.unit, self.equal = sides.half_mad[chosen] / equal[sides.row[chosen]], equal[self.row]
        self.budget = (-np.log1p(-eps) if independent else eps) / equal
        nodes, weights = log_quadrature(eps.max()) if independent else (np.empty(0), np.empty(0))
        self.owner = np.repeat(np.arange(len(self.row)), len(nodes))
        self.nodes = np.outer(self.equal, nodes).ravel()
        self.prices = np.outer(self.equal, nodes * weights).ravel()
        self.variable = cp.Variable(len(chosen) + len(self.owner))
        self.distance = Vector.of(cp.inv_pos(self.variable[: len(chosen)])) * self.unit

    def limits(self) -> Counterpart:
        """The constraints, and the best shares for a decision."""
        variables, count = Vector.of(self.variable), len(self.chosen)
        risks = variables.take(np.arange(count)).add_up(self.coordinate, len(self.row))
        cost, constraints = risks.add_up(self.row, self.size), []
        if self.owner.size:
            quotient = variables.take(np.arange(count, variables.size))
            risk = risks.take(self.owner)
            rest = Vector.of(np.ones(risk.size)) - risk * self.nodes
            legs = Vector.stack([risk * 2.0, quotient - rest]).expr((2, risk.size))
            constraints.append(cp.SOC((quotient + rest).expr(), legs, axis=0))
            cost += (quotient * self.prices).add_up(self.row[self.owner], self.size)
        constraints.append(cost.expr() <= self.budget)
        pin = (self.variable, self.sides.centre, self.best)
        return Counterpart.of(0.0, constraints, pins=(pin,))

    def best(self, centre: Floats) -> Floats:
        """The value of the variable at the least level that every row can stay below."""
        sides, member = self.sides, np.flatnonzero(np.isin(self.sides.side, self.chosen))
        side, row = np.searchsorted(self.chosen, sides.side[member]), sides.owner[member]
        widths, top = sides.slope[member] * self.unit[side], np.full(self.size, -np.inf)
        np.maximum.at(top, row, centre[member])

        def needed(level: Floats) -> tuple[Floats, Mask]:
            shares = np.zeros(len(self.chosen))
            np.maximum.at(shares, side, widths / (top[row] - centre[member] + level[row]))
            risks = np.bincount(self.coordinate, shares)
            rest = np.maximum(1 - self.nodes * risks[self.owner], _LEAST_DENOMINATOR)
            quotients = risks[self.owner] ** 2 / rest
            cost = np.bincount(self.row, risks, self.size)
            cost += np.bincount(self.row[self.owner], self.prices * quotients, self.size)
            return np.concatenate([shares, quotients]), cost <= self.budget

        low, high = np.zeros(self.size), 2 * np.bincount(row, widths, self.size)
        for _ in range(80):
            middle = (low + high) / 2
            enough = needed(middle)[1]
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return needed(high)[0]


def _largest_tails(mean_mad: MeanMADData) -> tuple[Floats, Floats]:
    """How much probability each coordinate can have above its mean, and how much below."""
    if mean_mad.beta is not None:
        return mean_mad.beta, 1 - mean_mad.beta
    weights = mean_mad.three_point.weights
    return 1 - weights[:, 0] - _TAIL_MARGIN, 1 - weights[:, 2] - _TAIL_MARGIN
