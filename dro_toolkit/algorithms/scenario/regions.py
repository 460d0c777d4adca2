"""A support as a region for convex maximisation."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.analysis.conic import boxed, support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.rules.support.affine import budget_shares
from dro_toolkit.rules.support.points import symbolic
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData


class SupportRegion(Region):
    """The support of some sorted coordinates, in its standard units.

    An unbounded support is cut off at ``reach`` such units.
    """

    def __init__(self, space: Space, coordinates: Ints, reach: float) -> None:
        self.coordinates, self.support = coordinates, support(space, coordinates)
        blocks = np.unique(space.block[coordinates])
        alone = len(blocks) == 1 and not boxed(space)[coordinates[0]]
        self._set = space.sets[blocks[0]] if alone else None
        v = cp.Variable(self.support.width)
        constraints = self.support.constraints(v)
        if np.isinf(space.upper - space.lower)[coordinates].any():
            constraints += [v <= reach, v >= -reach]
        self._z = Vector.of(v).apply(self.support.basis) + Vector.of(self.support.center)
        super().__init__([v], constraints)

    def expression(self, row: Form) -> cp.Expression:
        """A row of numbers as a function of the region's variable."""
        zero = np.zeros(1, dtype=np.int64)
        value = symbolic(
            row, zero, zero, lambda _, cols: self._z.take(np.searchsorted(self.coordinates, cols))
        )
        return cp.sum(value.expr())

    def scenarios(self, points: list[Floats]) -> Floats:
        """Points of the region as values of the coordinates, one a row."""
        return self.support.center + np.array(points)[:, : self.size] @ self.support.basis.T

    def _solve(self, direction: Floats) -> Floats | None:
        """A budget set and a ball need no solver."""
        if isinstance(self._set, EllipsoidData):
            return direction / (np.linalg.norm(direction) or 1.0)
        if isinstance(self._set, BudgetData):
            slopes = direction[: len(self.coordinates)]
            one_row = np.zeros(len(slopes), dtype=np.int64)
            shares = budget_shares(one_row, np.abs(slopes), max(self._set.gamma, 1.0))
            return np.concatenate([np.sign(slopes) * shares, shares])
        return super()._solve(direction)
