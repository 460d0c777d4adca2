"""The worst scenario of a convex row that holds a second stage."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.scenario.bilinear import Polytope, slopes_of_excess
from dro_toolkit.algorithms.scenario.budgets import BranchAndBound, Budgeted, GaveUp
from dro_toolkit.algorithms.scenario.parametric import ParametricRow
from dro_toolkit.algorithms.scenario.regions import SupportRegion
from dro_toolkit.analysis.conic import support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.errors import SolveError
from dro_toolkit.second_stage.tangents import Tangent, Tangents
from dro_toolkit.tolerances import FEASIBLE

MAX_BRANCHED = 20_000_000
"""The most evaluations times coefficients in a branch and bound that a programme can replace."""
_KEPT = 3
"""How many local maxima a search returns."""
_STEPS = 50
_LEAST_GAIN = 1e-10
"""A step must gain this share of the value."""
_ROOMS = (1e-9, 2 * FEASIBLE)
"""The second is for a decision that leaves a stage infeasible by the error of its solver."""
_REACH = 1e2
"""An unbounded support is searched up to this many of its units from its center."""


class RecourseSearch:
    """Searches the support of some coordinates, and keeps its maxima for the next decision.

    The local search alternates between the second stage, whose prices are slopes in z, and the
    point of the support that is highest for those slopes (Konno 1976). From a point without a
    feasible second stage it climbs the total violation instead.
    """

    def __init__(self, space: Space, coordinates: Ints, rng: np.random.Generator) -> None:
        self.space, self.coordinates, self._rng = space, coordinates, rng
        self.budgeted = Budgeted.of(space, coordinates)
        self._maxima: list[Floats] = []
        self._peaks: list[tuple[Tangent, Floats]] = []
        self._evaluations: float | None = None

    def find(self, row: Form, clock: Clock, starts: int, prove: bool) -> tuple[Floats, bool]:
        """Bad points of a frozen row, the worst first; and whether that is proved the worst."""
        self._row = ParametricRow.of(row, self.coordinates)
        self._tangents, self._peaks, proved = Tangents(self._row.stage), [], False
        with threads_left_open():
            self._climb(self._center, Clock())
            with suppress(OutOfTime):
                for point in self._maxima:
                    self._climb(point, clock)
                spread = self.space.spread[self.coordinates]
                for _ in range(starts):
                    self._climb(self._highest(self._rng.normal(size=len(spread)) / spread), clock)
                with suppress(SolveError):
                    proved = prove and not self._best.infeasible and self._prove(clock)
        distinct = {point.tobytes(): point for _, point in self._peaks}
        self._maxima = list(distinct.values())[: 3 * _KEPT]
        return np.array(self._maxima[:_KEPT]), proved

    def suggest(self, points: list[Floats]) -> None:
        """Let the next search also start from these points."""
        self._maxima = [*points, *self._maxima]

    @property
    def infeasible(self) -> bool:
        """Whether the last search ended at a point without a feasible second stage."""
        return self._best.infeasible

    @property
    def _best(self) -> Tangent:
        return self._peaks[0][0]

    def _climb(self, point: Floats, clock: Clock) -> None:
        """Add the local maximum above a point to the peaks, which are kept worst first."""
        clock.check()
        here = self._row.tangent(point, self._tangents)
        for _ in range(_STEPS):
            higher = self._highest(here.slopes)
            there = self._row.tangent(higher, self._tangents)
            if there.rank <= (here.infeasible, here.height + _LEAST_GAIN * abs(here.height)):
                break
            here, point = there, higher
        self._peaks.append((here, point))
        self._peaks.sort(key=lambda peak: peak[0].rank, reverse=True)

    def _prove(self, clock: Clock) -> bool:
        """Search until the first peak is the worst point; False if the set allows no proof."""
        linear = self._row.stage.system.cones.polyhedral
        if self.budgeted is None:
            return linear and self._polytope is not None and self._mixed(self._polytope, clock)
        region = self.budgeted.for_monotone(self._row.never_rises)
        if self._evaluations is None:
            self._evaluations = MAX_BRANCHED / max(self._row.stage.size, 500)
        values = partial(self._row.values, tangents=self._tangents)
        tree = BranchAndBound(values, region, self._peaks[0][1], self._best.height)
        try:
            tree.run(clock, self._evaluations if linear else np.inf)
            return True
        except GaveUp:
            self._evaluations /= 10
        finally:
            self._climb(tree.point, Clock())
        return self._mixed(Polytope.of_budget(region), clock)

    def _mixed(self, polytope: Polytope, clock: Clock) -> bool:
        """Ask a mixed-integer programme for a worse point until it proves that there is none."""
        for room in _ROOMS:
            with suppress(SolveError):
                while not (best := self._best).infeasible:
                    slopes = slopes_of_excess(self._row, polytope, best.height, room, clock)
                    if slopes is None:
                        return True
                    self._climb(self._highest(slopes), Clock())
                    if self._best is best:
                        break
        return False

    def _highest(self, slopes: Floats) -> Floats:
        if self.budgeted is not None:
            return self.budgeted.maximiser(slopes)
        point = self._region.maximize(slopes @ self._region.support.basis)
        return self._center if point is None else self._region.scenarios([point])[0]

    @cached_property
    def _center(self) -> Floats:
        return support(self.space, self.coordinates).center

    @cached_property
    def _region(self) -> SupportRegion:
        return SupportRegion(self.space, self.coordinates, _REACH)

    @cached_property
    def _polytope(self) -> Polytope | None:
        return Polytope.of_region(self._region.support)
