"""A convex set as the affine image of a conic one, and linear functions over it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import Cones, ConicForm, Kind, picker
from dro_toolkit.errors import SolveError

_BATCH = 20_000
"""How many nonzeros the copies of a set in one solve may have together."""
_FAR = 1e7
"""A solver that ends this far out, in standard units, has followed an unbounded curve."""


@dataclass(frozen=True, eq=False)
class ConicRegion:
    """The points ``center + basis @ v`` with ``offset - matrix @ v`` in ``cones``.

    ``v`` is in standard units and may hold auxiliary entries, for which ``basis`` has empty
    columns. In the support of a set, ``v = 0`` is feasible and well inside.
    """

    center: Floats
    basis: sp.csr_array
    matrix: sp.csr_array
    offset: Floats
    cones: Cones

    @classmethod
    def of(cls, form: ConicForm) -> ConicRegion:
        """A conic form as it stands."""
        size = len(form.columns)
        shape = (size, form.matrix.shape[1])
        basis = sp.csr_array((np.ones(size), (np.arange(size), form.columns)), shape=shape)
        return cls(np.zeros(size), basis, form.matrix, form.offset, form.cones)

    @classmethod
    def product(cls, regions: Sequence[ConicRegion]) -> ConicRegion:
        """The Cartesian product."""
        if len(regions) == 1:
            return regions[0]
        return cls(
            np.concatenate([region.center for region in regions]),
            sp.csr_array(sp.block_diag([region.basis for region in regions])),
            sp.csr_array(sp.block_diag([region.matrix for region in regions])),
            np.concatenate([region.offset for region in regions]),
            Cones.join([region.cones for region in regions]),
        )

    @property
    def width(self) -> int:
        """The length of ``v``."""
        return int(self.matrix.shape[1])

    def shifted(self, origin: Floats) -> ConicRegion:
        """The same set, with ``v`` measured from ``origin``."""
        center, offset = self.center + self.basis @ origin, self.offset - self.matrix @ origin
        # What rounding leaves of a cancelled entry would pass for its scale in a later solve.
        cancelled = np.abs(offset) < tolerances.ROUNDING * np.abs(self.offset)
        return replace(self, center=center, offset=np.where(cancelled, 0.0, offset))

    def near_center(self, reach: float) -> ConicRegion:
        """The part of the set in which no entry of ``v`` is larger than ``reach``."""
        eye, ones = sp.eye_array(self.width), np.ones(2 * self.width)
        return replace(
            self,
            matrix=sp.csr_array(sp.vstack([self.matrix, eye, -eye])),
            offset=np.concatenate([self.offset, reach * ones]),
            cones=Cones.join([self.cones, Cones.of(Kind.NONNEG, ones)]),
        )

    def constraints(self, v: cp.Expression) -> list[cp.Constraint]:
        """Put ``v`` in the set."""
        return self.cones.constraints(picker(self.offset - self.matrix @ v))

    def containing(self, z: cp.Expression) -> list[cp.Constraint]:
        """Put the flat ``z`` in the set."""
        v = cp.Variable(self.width)
        return [z == self.center + self.basis @ v, *self.constraints(v)]

    def maximizers(self, directions: Floats) -> Floats:
        """For each row, a point that maximises ``row @ z``; NaN if that has no upper limit."""
        costs = np.asarray(directions @ self.basis)
        largest = np.abs(costs).max(axis=1, initial=0)
        v, pending = np.zeros(costs.shape), np.flatnonzero(largest)
        step = max(1, _BATCH // (1 + self.matrix.nnz))
        for first in range(0, len(pending), step):
            rows = pending[first : first + step]
            v[rows] = self._solved(costs[rows] / largest[rows, None])
        points = self.center + v @ self.basis.T
        points[np.isnan(v).any(axis=1)] = np.nan
        return points

    def nearest(self, entries: Ints, target: Floats) -> Floats:
        """A point whose listed entries are as close to ``target`` as the set allows."""
        v, basis = cp.Variable(self.width), self.basis[entries]
        units = np.maximum(abs(basis).sum(axis=1), tolerances.TINY)
        miss = cp.multiply(1 / units, basis @ v - (target - self.center[entries]))
        solvers.solve(cp.Problem(cp.Minimize(cp.norm1(miss)), self.constraints(v)), "a scenario")
        return self.center + self.basis @ v.value

    def _solved(self, costs: Floats) -> Floats:
        """All rows in one solve, and by halves if that one does not give each a maximum."""
        copies, v = ConicRegion.product([self] * len(costs)), cp.Variable(costs.size)
        # The simplex method takes costs below 1e-7 for zero, so it gets large ones.
        gain = costs.ravel() * (1e3 if self.cones.polyhedral else 1.0) @ v
        try:
            value = solvers.solve(cp.Problem(cp.Maximize(gain), copies.constraints(v)), "a support")
        except SolveError:
            if len(costs) == 1 and not self._runs_away(costs[0]):
                raise
            value = np.inf
        if value == -np.inf:
            raise SolveError(
                "No point of the support lies in the domain of the expression, or the data are "
                "badly scaled. Check the domain, and rescale."
            )
        if np.isfinite(value) and (self.cones.polyhedral or np.abs(v.value).max() < _FAR):
            return np.reshape(v.value, costs.shape)
        if len(costs) > 1:
            return np.vstack([self._solved(half) for half in np.array_split(costs, 2)])
        return np.full(costs.shape, np.nan)

    def _runs_away(self, cost: Floats) -> bool:
        """Whether the maximum lies on every large box, as along the side of a parabola."""
        v, reach = cp.Variable(self.width), 1e4
        problem = cp.Problem(cp.Maximize(cost @ v), [*self.constraints(v), cp.abs(v) <= reach])
        solvers.solve(problem, "a support")
        return v.value is not None and bool(np.abs(v.value).max() > 0.9 * reach)
