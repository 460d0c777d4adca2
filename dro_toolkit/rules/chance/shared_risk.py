"""Joint chance constraints on mean-MAD right-hand sides: the solver divides the risk."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.chance.members import all_members, largest, members
from dro_toolkit.rules.counterpart import Counterpart
from dro_toolkit.sets.mean_mad import MeanMADFamily

SMALL_RISK = 1e-3
"""Below this eps a solver cannot resolve ``log(1 - p)``, and a quadratic stands in for it."""


class Sides:
    """The sides of coordinates that the members of each row guard; members on one side are nested.

    A side that is guarded to ``s`` from the mean fails with probability at most ``mad / (2 s)``,
    and never once ``s`` is the end of its range. No convex set has both, so each side either
    *shares* the risk or is guarded to its end.
    """

    def __init__(self, task: Task) -> None:
        own, (inner, self.owner) = task.set, members(task.form)
        _, cols, values = inner.linear.entries
        self.slope = np.abs(values.constant)
        self.centre = inner.offset + inner.linear.dot(own._mean)
        self.row, code, self.side = pairs(self.owner, 2 * cols + (values.constant < 0))
        self.coordinate, down = np.divmod(code, 2)
        at, self.eps = self.coordinate, task.eps[self.row]
        self.half_mad = own._mad[at] / 2
        self.reach = np.where(down, (own._mean - own._lower)[at], (own._upper - own._mean)[at])
        self.sharp = self.eps < np.where(down, *(tail[at] for tail in _largest_tails(own)[::-1]))
        self.least = self.half_mad / self.reach
        """The least risk that a side is charged while it shares."""
        self.size = task.size

    @property
    def able(self) -> Mask:
        """The sides that gain from sharing if they get all of eps."""
        return self.least < self.eps

    def selected(self) -> Mask:
        """As many sides as can share, cheapest first, without excluding Bonferroni's solutions."""
        count = np.bincount(self.row)[self.row]
        charge = np.maximum(self.least / self.eps, 1 / count)
        row, _, tie = pairs(self.row, np.unique(charge.round(12), return_inverse=True)[1])
        total = np.cumsum(np.bincount(tie, charge))
        before = np.append(0, total)[np.searchsorted(row, row)]
        return self.able & ((total - before)[tie] <= 1 + 1e-9)

    def exact(self, sharing: Mask) -> Mask:
        """Where no side has a real choice between sharing and the end of its range."""
        able = np.bincount(self.row, self.able)[self.row]
        settled = ~self.able | (sharing & (np.isinf(self.reach) | (able == 1)))
        return all_members(self.sharp & settled, self.row, self.size)


class RiskSharing(Rule):
    """``sum of mad_i / (2 s_i) <= eps``: Bonferroni's bound with the best shares.

    The events can be made disjoint under unknown dependence (Frechet 1935), as the two sides of one
    coordinate always are. So it is exact where `Sides.exact` holds, as on unbounded ranges.
    """

    name = "risk-sharing"
    reference = "Roos et al. (2022), Theorem 1, with optimised Bonferroni shares"
    needs = "a joint constraint whose rows each hold one mean-MAD coordinate, times a number"
    operators = ("quantile",)
    sets = (MeanMADFamily,)
    rank = Rank.REDUCE - 38
    independent: ClassVar[bool] = False

    def sharing(self, sides: Sides) -> Mask:
        return sides.selected()

    def applies(self, task: Task) -> Rows:
        inner, owner = members(task.form)
        simple = inner.is_affine & (inner.dimension == 1) & inner.linear.numeric
        known = ~task.form.touching(np.isinf(task.set._mad))
        rows = all_members(simple, owner, task.size) & known
        if task.method in ("auto", "exact") and not task.options.get("joint") and rows.any():
            rows[rows] = self.is_exact(task.take(np.flatnonzero(rows)))
        return rows

    def is_exact(self, task: Task) -> Rows:
        sides = Sides(task)
        related = self.independent or not task.set.independent
        return sides.exact(self.sharing(sides)) & (related | (task.form.dimension == 1))

    def build(self, task: Task) -> Counterpart:
        sides = Sides(task)
        sharing = self.sharing(sides)
        at, constraints = np.flatnonzero(sharing), []
        guard = Vector.of(np.where(sharing, 0, sides.reach))
        if at.size:
            # In units of the equal share, which keeps the variables near one.
            equal = 1 / np.bincount(sides.row[at])[sides.row[at]]
            share = cp.Variable(len(at), nonneg=True)
            distance = Vector.of(cp.inv_pos(share)) * ((sides.half_mad / sides.eps)[at] / equal)
            guard += distance.add_up(at, guard.size)
            risks = Vector.of(share) * equal
            constraints = self.within_eps(risks, sides.row[at], sides.coordinate[at], task.eps)
        rows = Counterpart.of(sides.centre + guard.take(sides.side) * sides.slope, constraints)
        held = int((sides.able & ~sharing).sum())
        note = f"{held} sides are guarded to the end of their range, leaving eps to the others."
        return replace(largest(rows, sides.owner, task), note=note if held else "")

    def within_eps(self, risks: Vector, row: Ints, at: Ints, eps: Floats) -> list[cp.Constraint]:
        """Limit the ``risks``, given as shares of eps, that the coordinates ``at`` run."""
        return [risks.add_up(row, len(eps)).expr() <= 1]


class Product(RiskSharing):
    """``prod (1 - mad_i / (2 s_i)) >= 1 - eps`` for mutually independent coordinates.

    Every side that is able to shares the risk. Exact where `Sides.exact` holds.
    """

    name = "product"
    reference = "Roos et al. (2022), Theorem 14"
    needs = f"{RiskSharing.needs}, with independent=True"
    rank = Rank.REDUCE - 42
    independent = True
    automatic = False

    def sharing(self, sides: Sides) -> Mask:
        return sides.able

    def applies(self, task: Task) -> Rows:
        return task.set.independent and super().applies(task) & (task.form.dimension > 1)

    def within_eps(self, risks: Vector, row: Ints, at: Ints, eps: Floats) -> list[cp.Constraint]:
        row, _, both_sides = pairs(row, at)
        risks, level = risks.add_up(both_sides, len(row)), eps[row]
        small, large = np.flatnonzero(level < SMALL_RISK), np.flatnonzero(level >= SMALL_RISK)
        hazards = []
        if large.size:
            logs = Vector.of(cp.log(1 - (risks * level).take(large).expr()))
            hazards.append((row[large], logs * (-1 / level[large])))
        if small.size:
            # This is above -log(1 - p) on [0, eps], and equal to it at both ends.
            bend = np.maximum(-np.log1p(-level[small]) / level[small] - 1, 0)
            squares = Vector.of(cp.square(risks.take(small).expr()))
            hazards.append((row[small], risks.take(small) + squares * bend))
        return [Vector.scatter(len(eps), hazards).expr() <= -np.log1p(-eps) / eps]


class AutomaticProduct(Product):
    """The same with `Sides.selected`, so that it is never stricter than Bonferroni's rule."""

    rank = Rank.REDUCE - 40
    automatic = True

    def sharing(self, sides: Sides) -> Mask:
        return sides.selected()


def _largest_tails(own: MeanMADFamily) -> tuple[Floats, Floats]:
    """How much probability each coordinate can have above its mean, and how much below."""
    if own._beta is not None:
        return own._beta, 1 - own._beta
    weights = own._three_point.weights
    return 1 - weights[:, 0] - 1e-12, 1 - weights[:, 2] - 1e-12
