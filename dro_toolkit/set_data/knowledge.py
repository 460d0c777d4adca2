"""What an `EventWise` states about the scenarios that can occur, brought to standard units.

A law gives scenario ``s`` the probability ``p_s``, and has a mean there that lies in its support.
Every choice of probabilities and means that meets the conditions is such a law, with one point in
each scenario. So one conic programme decides whether the set is empty, and its most central
solution serves as the origin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.maximise import constraints_on, maximiser
from dro_toolkit.conic.region_list import RegionList, column_sizes
from dro_toolkit.errors import SolveError
from dro_toolkit.set_data.supports import middle_of

_DEPTH_SOUGHT = 0.1
"""How far inside the supports the means are asked to lie, in standard units."""
_INTERIOR = 1e-6
"""Means that can lie this far inside their supports are not forced onto an edge."""
_WELL_SCALED = 1e-2
"""At this depth the units fit the set, and a second solve would show nothing new."""
_DOUBTFUL = 1e-4
"""A scenario with this share of an equal probability, in the central law, may be impossible."""
_IMPOSSIBLE = {True: 1e-11, False: 1e-8}
"""Such a share that counts as zero, if the programme is linear and if it is not."""
_NOISE = 1e-10
"""In standard units, what the solve for a central law leaves in the place of zero."""
_GRID = 2.0**20
"""The origin of a mean moves by multiples of one such share of the unit, so never by noise."""


def without_noise(values: Floats) -> Floats:
    """Tiny coefficients would mislead the scaling of a later solve."""
    return values * (np.abs(values) > _NOISE)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Given the scenarios in row ``k`` of ``events``, the mean lies in set ``k`` of ``means``."""

    scenarios: Ints
    """The numbers that the user gave them."""
    supports: RegionList
    events: sp.csr_array
    means: RegionList
    shares: Floats
    """The probabilities if they are known, and else those of some law."""
    probabilities: ConicSystem | None
    """The constraints on the probabilities, which are its first columns; None if they are known."""
    interior: bool = True
    """Whether the conditions on the means leave every part of every support within reach."""

    @property
    def center(self) -> Floats:
        return self.shares @ self.supports.origin

    @property
    def typical(self) -> Floats:
        """The size of each probability."""
        count = len(self.shares)
        return self.shares if self.probabilities is None else np.full(count, 1 / count)

    def take(self, kept: Mask) -> Knowledge:
        """What is left if the other scenarios have the probability zero."""
        events = self.events[:, np.flatnonzero(kept)]
        met, limits = np.diff(events.indptr) > 0, self.probabilities
        if limits is not None:
            columns = np.delete(np.arange(limits.width), np.flatnonzero(~kept))
            limits = limits._replace(matrix=limits.matrix[:, columns])
        return Knowledge(
            self.scenarios[kept],
            self.supports.take(kept),
            events[np.flatnonzero(met)],
            self.means.take(met),
            self.shares[kept] / self.shares[kept].sum(),
            limits,
        )

    @property
    def gathering(self) -> sp.csr_array:
        """Takes the probabilities and the first moments on the supports to those on the events.

        A first moment is about the origin of its support, or of the set of its event's mean.
        """
        supports, means, pairs = self.supports, self.means, self.events.tocoo()
        count, rows = len(supports), (len(means) + means.columns[pairs.row]).ravel()
        gaps = without_noise((supports.origin[pairs.col] - means.origin[pairs.row]) / supports.unit)
        values = np.concatenate([pairs.data, gaps.ravel(), np.ones(gaps.size)])
        columns = [pairs.col, np.repeat(pairs.col, gaps.shape[1])]
        columns.append(count + supports.columns[pairs.col].ravel())
        return sp.csr_array(
            (values, (np.concatenate([pairs.row, rows, rows]), np.concatenate(columns))),
            (len(means) + means.system.width, count + supports.system.width),
        )

    @property
    def moments(self) -> ConicSystem:
        """All conditions, over the probabilities, the first moments and further columns."""
        count, means = len(self.supports), self.means
        named, perspective = count + self.supports.system.width, means.perspective
        auxiliary = perspective.matrix[:, len(means) + np.flatnonzero(means.entry < 0)]
        sizes = self.events @ self.typical
        scale = sp.diags_array(1 / sizes[means.row_owner])
        summed = sp.csr_array(perspective.matrix @ self.gathering)
        summed.data = without_noise(summed.data)
        summed.eliminate_zeros()
        gathered = sp.hstack([scale @ summed, auxiliary], format="csr")
        if (limits := self.probabilities) is None:
            limits = ConicSystem.linear(Kind.ZERO, sp.diags_array(1 / self.shares), np.ones(count))
        extra = limits.width - count
        limits = limits.moved(np.append(np.arange(count), named + np.arange(extra)), named + extra)
        return ConicSystem.sharing(named, [perspective._replace(matrix=gathered), limits])

    def standardised(self) -> Knowledge | None:
        """Without the impossible scenarios, and about a central law; None if it has no law."""
        supports, means = (
            regions.moved_to(middle_of(*regions.boxes[:2]))
            for regions in (self.supports, self.means)
        )
        knowledge = replace(self, supports=supports, means=means)._rescaled(0.0)
        lower, upper, is_box, _ = self.supports.boxes
        if self.probabilities is None and is_box.all():
            if not len(means):
                return knowledge
            group = self._groups
            if np.isfinite(upper - lower).all() and group.max() + 1 < len(group):
                return knowledge._through_pooled_boxes(self, group)
        # The second pass sees the set from nearby, so it also finds a small set far out empty.
        for _ in range(2):
            if (central := knowledge._central_law()) is None:
                return None
            solution, depth = central
            if self.probabilities is not None and depth < _INTERIOR:
                possible = knowledge._possible(solution)
                if not possible.all():
                    return self.take(possible).standardised()
            interior = depth >= _INTERIOR or not len(means)
            knowledge = replace(knowledge._centred(solution), interior=interior)
            if depth >= _WELL_SCALED:
                break
        return knowledge

    @property
    def _groups(self) -> Ints:
        """Labels from 0, alike for scenarios that are in the same events."""
        listed, seen = sp.csr_array(self.events.T).sorted_indices(), dict[bytes, int]()
        runs = np.split(listed.indices, listed.indptr[1:-1])
        return np.array([seen.setdefault(run.tobytes(), len(seen)) for run in runs])

    def _through_pooled_boxes(self, stated: Knowledge, group: Ints) -> Knowledge | None:
        """The mean of a group of bounded boxes ranges over their average, which is a box too.

        So a law is found with one scenario for each group, however many it has.
        """
        lower, upper, _, _ = stated.supports.boxes
        shares, first = np.bincount(group, self.shares), np.unique(group, return_index=True)[1]
        average = sp.csr_array((self.shares / shares[group], (group, np.arange(len(group)))))
        low, high = average @ lower, average @ upper
        boxes, events = RegionList.of_boxes(low, high), self.events[:, first]
        pooled = Knowledge(first, boxes, events, stated.means, shares, None).standardised()
        if pooled is None:
            return None
        along = (pooled.supports.origin - low) / np.maximum(high - low, tolerances.TINY)
        points = lower + np.clip(along, 0, 1)[group] * (upper - lower)
        v = (
            self.supports.selector.T
            @ ((points - self.supports.origin) / self.supports.unit).ravel()
        )
        return replace(self._centred(np.append(np.ones(len(group)), v)), interior=pooled.interior)

    def _rescaled(self, noise: float) -> Knowledge:
        """In a unit that covers both the size of the supports and the distances between them."""
        lists, pairs = (self.supports, self.means), self.events.tocoo()
        within, sizes = column_sizes(lists, noise)
        origins, unit = self.supports.origin, self.supports.unit
        gaps = np.abs(origins[pairs.col] - self.means.origin[pairs.row])
        between = np.maximum(origins.std(axis=0), gaps.sum(axis=0) / max(len(gaps), 1))
        rounding = np.maximum(noise * unit, 100 * tolerances.ROUNDING * np.abs(origins).max(axis=0))
        factors = np.maximum(within, between * (between > rounding) / unit)
        factors = np.exp2(np.round(np.log2(np.where(factors > 0, factors, 1))))
        supports, means = (
            regions.rescaled(np.where(regions.entry < 0, size, factors[regions.entry]))
            for regions, size in zip(lists, sizes, strict=True)
        )
        return replace(self, supports=supports, means=replace(means, unit=supports.unit))

    @property
    def _laws(self) -> ConicSystem:
        """The probabilities and first moments of all laws, divided by the `typical` sizes."""
        moments, supports = self.moments, self.supports
        sizes = np.append(self.typical, self.typical[supports.column_owner])
        scale = sp.diags_array(np.pad(sizes, (0, moments.width - len(sizes)), constant_values=1))
        moments = moments._replace(matrix=sp.csr_array(moments.matrix @ scale))
        return ConicSystem.sharing(len(sizes), [supports.perspective, moments])

    def _central_law(self) -> tuple[Floats, float] | None:
        """A solution of `_laws`, and how far it is from every edge of a support."""
        laws, rows = self._laws, self.supports.system
        inward = rows.cones.inward * (np.diff(rows.matrix.indptr) > 0)
        inward = np.where(rows.cones.rows_of(Kind.NONNEG), inward, rows.cones.inward)
        column = np.pad(inward, (0, laws.cones.size - len(inward)))
        v = cp.Variable(laws.width + 1)
        constraints = constraints_on(laws.beside(sp.csr_array(column[:, None])), v)
        constraints += [v[-1] >= 0, v[-1] <= _DEPTH_SOUGHT, v[-1] <= v[: len(self.shares)]]
        problem = cp.Problem(cp.Maximize(v[-1]), constraints)
        try:
            depth = solvers.solve(problem, "a law of the EventWise", cp.CLARABEL)
        except SolveError:
            depth = solvers.solve(problem, "a law of the EventWise")
        return None if depth == -np.inf else (v.value[:-1], depth)

    def _possible(self, solution: Floats) -> Mask:
        """Which scenarios have a positive probability under some law."""
        laws, possible = self._laws, solution[: len(self.shares)] > _DOUBTFUL
        while (doubtful := np.flatnonzero(~possible)).size:
            # One more column for each, below its mass and below 1.
            count = len(doubtful)
            eye = sp.eye_array(laws.width + count, format="csr")
            gains = eye[laws.width :]
            below = sp.vstack([gains - eye[doubtful], gains])
            capped = ConicSystem.linear(Kind.NONNEG, below, np.repeat([0.0, 1.0], count))
            system = ConicSystem.sharing(laws.width, [laws, capped])
            best = maximiser(system, gains.sum(axis=0), "the scenarios that can occur")
            assert best is not None
            occurs = best[laws.width :] > _IMPOSSIBLE[laws.cones.polyhedral]
            if not occurs.any():
                break
            possible[doubtful[occurs]] = True
        return possible

    def _centred(self, solution: Floats) -> Knowledge:
        """Measured from the means of a solution of `_laws`."""
        supports, count = self.supports, len(self.shares)
        masses = np.maximum(solution[:count], _IMPOSSIBLE[False])
        v = solution[count:][: supports.system.width] / masses[supports.column_owner]
        supports, shares = supports.shifted(without_noise(v)), self.shares
        if self.probabilities is not None:
            shares = masses / masses.sum()
        weights = self.events.multiply(shares).tocsr()
        moves = weights @ supports.origin / weights.sum(axis=1)[:, None] - self.means.origin
        steps = np.round(moves / supports.unit * _GRID) / _GRID
        means = self.means.shifted(self.means.selector.T @ steps.ravel())
        noise = tolerances.SOLVER_NOISE * max(0.1, np.abs(v).max(initial=0))
        return replace(self, supports=supports, means=means, shares=shares)._rescaled(noise)
