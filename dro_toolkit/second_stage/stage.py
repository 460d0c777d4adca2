"""A second stage in conic form and standard units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import ConicSystem

_WIDEST_COSTS = 1e12
"""A cost that is this much below the largest says nothing of their unit."""


class Products(NamedTuple):
    """Entry ``(row[k], column[k])`` of the matrix gains ``value[k]`` times a coefficient."""

    row: Ints
    column: Ints
    coefficient: Ints
    value: Floats


class Arguments(NamedTuple):
    """One item for each of the three arguments of a `Stage`, any of which may be empty."""

    limits: Any
    """Right-hand sides of linear inequalities. The optimal value falls as they rise."""
    offsets: Any
    """Right-hand sides of equations and of cones."""
    coefficients: Any
    """Factors of the variables."""


@dataclass(frozen=True, eq=False)
class Stage:
    """``Q(a) = min {cost @ y : offset + a - matrix @ y in cones}``, where ``a`` fills some rows.

    ``Q`` is convex in ``a``, and infinite where no ``y`` is feasible. That is all the rules need:
    whatever depends on the data or on the first-stage variables is in ``a``. Integer entries of
    ``y``, or `Products` with uncertain coefficients, take the convexity away.
    """

    system: ConicSystem
    cost: Floats
    nonneg: Mask
    integer: Mask
    limit_rows: Ints
    offset_rows: Ints
    products: Products
    coefficient_count: int

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def widths(self) -> Arguments:
        """The length of each argument."""
        return Arguments(len(self.limit_rows), len(self.offset_rows), self.coefficient_count)

    @property
    def size(self) -> int:
        """About how many coefficients one copy adds to a problem."""
        return self.system.matrix.nnz + self.system.width + len(self.products.row)

    @property
    def cost_unit(self) -> float:
        """A size midway between the costs, so that a penalty does not hide the others."""
        sizes = np.abs(self.cost[self.cost != 0])
        if not sizes.size:
            return 1.0
        return float(np.sqrt(sizes.max() * sizes[sizes * _WIDEST_COSTS >= sizes.max()].min()))

    @cached_property
    def receding(self) -> Stage:
        """The stage whose value is ``lim Q(a + t d) / t`` as a function of the direction ``d``."""
        return replace(self, system=self.system._replace(offset=0 * self.system.offset))

    def split(self, arguments: Floats) -> Arguments:
        """Part the columns of an array that has all the arguments side by side."""
        return Arguments(*np.split(arguments, np.cumsum(self.widths)[:-1], axis=-1))

    def right_sides(self, arguments: Floats) -> Floats:
        """``offset + a`` for each row of ``arguments``."""
        sides, given = np.tile(self.system.offset, (len(arguments), 1)), self.split(arguments)
        sides[:, self.limit_rows] += given.limits
        sides[:, self.offset_rows] += given.offsets
        return sides
