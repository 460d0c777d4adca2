"""The moment problem of a maximum of concave functions, for every operator on laws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import incidence, owners
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.max_min import MaxMin
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.maximise import maximiser
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.conditioning import conditioned, rarity
from dro_toolkit.rules.eventwise.faces import ON_FACE
from dro_toolkit.rules.eventwise.gather import Copied, positions
from dro_toolkit.rules.eventwise.payoffs import meeting_event, whole_event
from dro_toolkit.rules.eventwise.programme import Programme
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.eventwise.solve import depths
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.tolerances import SOLVER_NOISE

_CUTS = ([-1.6, -0.9, -0.3, 0.3, 0.9, 1.6], [-1.2, -0.4, 0.4, 1.2], [-0.6, 0.6])
"""Where a range is cut into slabs, in standard deviations from the mean; the finest first."""
_WIDEST = 100.0
"""On a range of more standard deviations, rare outliers fill a variance at almost no cost."""
_FARTHEST = 1e4
"""A solver may miss a region more spreads away than this, so it is moved nearer, and grows."""
_SEARCH_STEPS = 30


class RegionProblem:
    """Bounds for one row ``level + unit * g``, where ``g`` is a `MaxMin` of ``z - center``.

    Give each outcome to a concave function that attains the maximum there, and replace the outcomes
    of each function and scenario by their mean. That keeps the moments within the description, and
    by Jensen's inequality does not lower the payoff. So every law of the set gives a feasible point
    of the `Programme` that pays as much. Each result includes a margin for the solver's error.
    """

    def __init__(self, task: Task, row: MaxMin, convex: bool, most_cells: float) -> None:
        self.task, self.coordinates = task, task.form.touches.indices.astype(np.int64)
        size, center = task.space.size, base_of(task.set).center[self.coordinates]
        pieces, self.owner = np.vstack(row), owners(np.array([len(each) for each in row]))
        pieces[:, -1] += pieces[:, :-1] @ center
        self.count, self.most_cells = len(row), 0 if convex else most_cells
        moves = np.abs(pieces[:, :-1]) @ task.space.spread[self.coordinates]
        self.unit = float(moves.max()) or 1.0
        self.level = max(pieces[self.owner == k, -1].min() for k in range(len(row)))
        pieces[:, -1] -= self.level
        self.pieces = pieces / self.unit
        # If all slopes have cancelled, any direction will do.
        slopes = self._in_space(self.pieces[:, :-1] + (not moves.any())).tocoo()
        directions = Matrix.of((len(pieces), size), slopes.row, slopes.col, slopes.data)
        self.event = meeting_event(whole_event(task, directions, convex).in_every_scenario())

    def expectation(self) -> float:
        return self.level + self.unit * self._largest(self._paying(), self.pieces)

    def cvar(self, eps: float) -> float:
        """The largest mean of a part of the law that has the mass ``eps``."""
        cells = self._paying() + self.event
        return self.level + self.unit * self._largest(cells, self.pieces, eps)

    def probability(self, strict: bool) -> float:
        """The event is the union of the polyhedra on which a concave function is nonnegative."""
        within = self._within(-self.level / self.unit)
        reached = depths(within, within.faces.item >= len(self.event.limits)).depths
        return self._mass(within.take(np.flatnonzero(reached > (ON_FACE if strict else -ON_FACE))))

    def quantile(self, eps: float, accuracy: float) -> float:
        """Bisection on the level, below the CVaR. Only a level whose tail is small is returned."""
        self.most_cells = 0
        high = self._largest(self._paying() + self.event, self.pieces, eps)
        low, trial = -np.inf, 0.0 if np.isinf(high) else high - accuracy * (1 + abs(high))
        for _ in range(_SEARCH_STEPS):
            if self._mass(self._within(trial)) <= eps:
                high = trial
            else:
                low = trial
            if np.isinf(high):
                if (trial := 4 * low + 1) > _FARTHEST:
                    break
            elif np.isinf(low):
                trial = min(high - 1, 2 * high) if high < 1 else 0.0
            elif high - low <= 1.01 * accuracy * (1 + abs(high)):
                break
            else:
                trial = (low + high) / 2
        return self.level + self.unit * high

    def _in_space(self, slopes: Floats) -> sp.csr_array:
        """Slopes in the row's coordinates, as slopes in all."""
        shape = (len(self.coordinates), self.task.space.size)
        return sp.csr_array(slopes) @ incidence(np.arange(shape[0]), self.coordinates, shape)

    def _copies(self) -> tuple[Cells, Copied]:
        """A cell for each concave function in each scenario, and the pieces of each cell."""
        scenarios, each = self.event.size, np.arange(len(self.owner))
        cells = self.event.take(np.repeat(np.arange(scenarios), self.count))
        owner = (self.count * np.arange(scenarios)[:, None] + self.owner).ravel()
        return cells, Copied(owner, np.tile(each, scenarios))

    def _paying(self) -> Cells:
        cells, pieces = self._copies()
        return replace(cells, pieces=pieces)

    def _within(self, level: float) -> Cells:
        """The cells on which each concave function is at least ``level``."""
        cells, pieces = self._copies()
        normals = -self._in_space(self.pieces[:, :-1])
        room, moves = self.pieces[:, -1] - level, abs(normals) @ self.task.space.spread
        room = np.where(moves > 0, np.maximum(room, -_FARTHEST * moves), room)
        limits = room + normals @ cells.center
        return _with_faces(cells, normals, limits, pieces)

    def _mass(self, cells: Cells) -> float:
        """The largest probability of some cells."""
        if not cells.size:
            return 0.0
        ones = Copied(np.arange(cells.size), np.zeros(cells.size, dtype=np.int64))
        one = np.eye(1, self.pieces.shape[1], len(self.coordinates))
        return min(self._largest(replace(cells, pieces=ones) + self.event, one), 1.0)

    def _largest(self, cells: Cells, pieces: Floats, eps: float | None = None) -> float:
        """The largest payoff, where ``cells.pieces`` are rows of ``pieces``.

        With ``eps`` it is the mean over the cells that have pieces, whose mass is ``eps``.
        """
        cells, informed = conditioned(cells, rarity(self.task))
        cells, squares = self._in_slabs(cells) if informed else (cells, [])
        programme = Programme(cells, informed)
        systems, width = [programme.system], programme.system.width
        for square in squares:
            excess = self._integrals(programme, np.arange(cells.size), square).sum(axis=0)
            systems.append(ConicSystem.linear(Kind.NONNEG, sp.csr_array([-excess]), np.zeros(1)))
        paying, position = np.unique(cells.pieces.owner, return_inverse=True)
        if eps is not None:
            tail = sp.csr_array((programme.scale[paying] / eps, (0 * paying, paying)), (1, width))
            systems.append(ConicSystem.linear(Kind.ZERO, tail, np.ones(1)))
        gains = self._integrals(programme, cells.pieces.owner, pieces[cells.pieces.item])
        gains, objective = gains / (eps or 1), gains.sum(axis=0) / (eps or 1)
        if len(paying) < len(position):
            # One more column for each cell, below all its gains.
            least = incidence(np.arange(len(position)), position, (len(position), len(paying)))
            below = sp.hstack([-gains, least])
            systems.append(ConicSystem.linear(Kind.NONNEG, below, np.zeros(len(position))))
            objective = np.repeat([0.0, 1.0], [width, len(paying)])
        solution = maximiser(ConicSystem.sharing(width, systems), objective, "a worst-case value")
        if solution is None:
            return np.inf
        value = float(objective @ solution)
        return value + SOLVER_NOISE * (1 + abs(value)) / (eps or 1)

    def _integrals(self, programme: Programme, cell: Ints, affine: Floats) -> sp.csr_array:
        """``E[affine[k] @ (z - center, 1); cell[k]]``, as rows over the programme's columns."""
        cells, description = programme.cells, programme.cells.description
        assert description.shifts is not None
        shifts = description.shifts[:, self.coordinates].toarray()[cells.scenario[cell]]
        offsets = affine[:, -1] + (affine[:, :-1] * shifts).sum(axis=1)
        slopes = sp.coo_array(affine[:, :-1] @ description.basis[self.coordinates])
        moments = positions(programme.entries, cell[slopes.row], slopes.col.astype(np.int64))
        assert (moments >= 0).all()
        rows = np.append(np.arange(len(cell)), slopes.row)
        columns = np.append(cell, cells.size + moments)
        entries = np.append(offsets, slopes.data) * programme.scale[columns]
        return sp.csr_array((entries, (rows, columns)), (len(cell), programme.system.width))

    def _in_slabs(self, cells: Cells) -> tuple[Cells, list[Floats]]:
        """Cut the cells along each bounded coordinate whose variance is known, not just bounded.

        A description has only the upper bound. In standard units ``u^2 <= (a + b) u - a b`` on the
        slab from ``a`` to ``b``. So the affine functions ``(a + b) u - a b - 1``, returned for
        each such coordinate and each cell, have a nonnegative expectation.
        """
        base, at = base_of(self.task.set), self.coordinates
        attained = np.zeros(base.size, dtype=bool)
        for block, place in blocks(base):
            attained[place] = isinstance(block, ChebyshevData) and not block.at_most
        low, high = ((end - base.center) / base.spread for end in (base.lower, base.upper))
        chosen = np.flatnonzero((attained & (low < high) & (high - low <= _WIDEST))[at])
        fits = (c for c in _CUTS if cells.size * (len(c) + 1.0) ** len(chosen) <= self.most_cells)
        if (cuts := next(fits, None)) is None:
            return cells, []
        squares: list[Floats] = []
        for k, j in zip(chosen, at[chosen], strict=True):
            edges = np.unique(np.clip([low[j], *cuts, high[j]], low[j], high[j]))
            cell, slab = np.divmod(np.arange(cells.size * (len(edges) - 1)), len(edges) - 1)
            signs = np.repeat([-1.0, 1.0], len(edges) - 1)
            normals = self._in_space(np.outer(signs, np.arange(len(at)) == k))
            limits = signs * (base.center[j] + base.spread[j] * np.append(edges[:-1], edges[1:]))
            faces = Copied(np.tile(np.arange(len(cell)), 2), np.append(slab, slab + len(edges) - 1))
            cells = _with_faces(cells.take(cell), normals, limits, faces)
            square = np.zeros((len(cell), len(at) + 1))
            square[:, k] = (edges[slab] + edges[slab + 1]) / base.spread[j]
            square[:, -1] = -edges[slab] * edges[slab + 1] - 1
            squares = [*(earlier[cell] for earlier in squares), square]
        return cells, squares


def _with_faces(cells: Cells, normals: sp.csr_array, limits: Floats, faces: Copied) -> Cells:
    """The cells cut by further faces, which are rows of ``normals @ z <= limits``."""
    owner = np.append(cells.faces.owner, faces.owner)
    return replace(
        cells,
        normals=sp.vstack([cells.normals, normals], format="csr"),
        limits=np.append(cells.limits, limits),
        faces=Copied(owner, np.append(cells.faces.item, len(cells.limits) + faces.item)),
    )
