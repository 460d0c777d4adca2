"""The worst scenarios of the rows of a form: exact where a rule has one, else by local search."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.convex_max.search import search
from dro_toolkit.algorithms.scenario.recourse import RecourseSearch
from dro_toolkit.algorithms.scenario.regions import SupportRegion
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import SolveError, TooLargeError, UnboundedError, UnsupportedError
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.task import Options, Task
from dro_toolkit.routes import PLANNER
from dro_toolkit.rules.eventwise.union import by_scenario, gapped_sets, has_only_hull
from dro_toolkit.rules.support.base import center_of, scattered, tied
from dro_toolkit.rules.support.corners import Corners
from dro_toolkit.rules.support.points import numbers

_FEW = 512
"""The most vertices that are listed and kept for one set of coordinates."""
_LISTED_STAGES = 10_000
"""The most vertices at which a second stage is solved in the place of a search."""
_KEPT = 3
"""How many local maxima one search returns."""


class WorstPoints(NamedTuple):
    """Points of the support, one a row and the worst first, with the row's value at each."""

    points: Floats
    values: Floats
    exact: bool = False
    """Whether the first is known to be the worst of all."""
    unbounded: bool = False
    """Whether the row is known to have no finite worst case."""


class Finder:
    """Keeps the compiled supports and the last local maxima from one decision to the next.

    ``repeats`` is about how many searches there will be; it lowers the limit on enumeration.
    """

    center: Floats
    """A point of the support."""

    def __init__(self, space: Space, rng: np.random.Generator, repeats: int = 1) -> None:
        self.space, self._rng, self._options = space, rng, Options(repeats=repeats)
        self._apart: Finder | None = None
        """For an `EventWise`, the finder on the supports of its scenarios."""
        if gapped_sets(space).any():
            cases, places = by_scenario(Form.free(space, 0.0))
            self._apart = Finder(places.space, rng, repeats * cases.total)
            self.center = self._apart.center[places.in_scenario(cases.case[0])]
        else:
            self.center = center_of(space)
        self._regions: dict[tuple[bytes, bool], SupportRegion] = {}
        self._last: dict[tuple[int, bytes], list[Floats]] = {}
        self._vertices: dict[bytes, Floats | None] = {}
        self._too_hard: set[int] = set()
        self._searches: dict[tuple[int, bytes], RecourseSearch] = {}

    def find(self, form: Form, index: int, clock: Clock, thorough: bool) -> WorstPoints:
        """Search row ``index`` at the present values of the variables and parameters."""
        row = without_constant_entries(form.take(np.array([index])).frozen())
        if holding(row, Select).any():  # A point alone need not tell the event that is worst.
            point, value = self._exact(row), evaluate(Task(PLANNER, "value", row).counterpart())
            return WorstPoints(point[None, :], np.asarray(value), exact=True)
        if self._apart is not None:
            return self._on_union(self._apart, row, index, clock, thorough)
        if has_only_hull(self.space):
            raise UnsupportedError(
                "No worst scenario is known for an EventWise given an event on other data too; "
                "make those further entries of the EventWise."
            )
        if (vertices := self._few_vertices(row)) is not None:
            touched = row.touches.indices
            values = np.nan_to_num(numbers(row, touched, vertices)[:, 0], nan=np.inf, posinf=np.inf)
            best = np.argsort(-values, kind="stable")[:_KEPT]
            return WorstPoints(self._filled(touched, vertices[best]), values[best], exact=True)
        unbounded = False
        staged = bool(row.coefficients_per_point and row.dimension[0] and row.convex[0])
        if index not in self._too_hard and (not staged or self._is_listed(row, index, thorough)):
            try:
                return self._ranked(row, self._exact(row)[None, :])._replace(exact=True)
            except UnboundedError:
                unbounded = True
            except (UnsupportedError, TooLargeError, SolveError):
                self._too_hard.add(index)
        if staged:
            return self._of_recourse(row, index, clock, thorough)._replace(unbounded=unbounded)
        points = [self.center[None, :]]
        if row.dimension.any():
            points += self._searched(row, index, clock, thorough)
        return self._ranked(row, np.vstack(points))._replace(unbounded=unbounded)

    def _on_union(
        self, apart: Finder, row: Form, index: int, clock: Clock, thorough: bool
    ) -> WorstPoints:
        """Search each scenario on its own, since a point between two supports cannot occur."""
        cases, places = by_scenario(row)
        # The finder keeps what it learns by the number of the row.
        numbered = cases.form.add_up(
            index * cases.total + np.arange(cases.total), (index + 1) * cases.total
        )
        each = [
            apart.find(numbered, index * cases.total + k, clock, thorough)
            for k in range(cases.total)
        ]
        points = np.vstack(
            [w.points[:, places.in_scenario(s)] for w, s in zip(each, cases.case, strict=True)]
        )
        values = np.concatenate([worst.values for worst in each])
        best = np.argsort(-values, kind="stable")[:_KEPT]
        exact, unbounded = all(w.exact for w in each), any(w.unbounded for w in each)
        return WorstPoints(points[best], values[best], exact, unbounded)

    def _is_listed(self, row: Form, index: int, thorough: bool) -> bool:
        """Whether a rule should solve the second stages of a row at all its points."""
        if row.touching(scattered(self.space))[0]:
            return True
        unstructured = thorough and self._search(row, index).budgeted is None
        return unstructured and bool(Corners(row).totals[0] <= _LISTED_STAGES)

    def _of_recourse(self, row: Form, index: int, clock: Clock, thorough: bool) -> WorstPoints:
        """Only a thorough search tries to prove its point the worst."""
        search = self._search(row, index)
        points, proved = search.find(row, clock, 40 if thorough else 10, prove=thorough)
        worst = self._ranked(row, self._filled(search.coordinates, points))
        return worst._replace(exact=proved or bool(worst.values[0] == np.inf))

    def _search(self, row: Form, index: int) -> RecourseSearch:
        coordinates = tied(self.space, row.touches.indices)
        if (key := (index, coordinates.tobytes())) not in self._searches:
            self._searches[key] = RecourseSearch(self.space, coordinates, self._rng)
        return self._searches[key]

    def _few_vertices(self, row: Form) -> Floats | None:
        """The vertices of a convex row, if they are worth keeping for other rows and rounds."""
        touched = row.touches.indices
        if not len(touched) or not row.convex.all():
            return None
        if (key := touched.tobytes()) not in self._vertices:
            corners, bounded = Corners(row), np.isfinite(self.space.upper - self.space.lower)
            whole = bounded[touched].all() and len(tied(self.space, touched)) == len(touched)
            few = whole and corners.totals[0] <= _FEW and not scattered(self.space).any()
            self._vertices[key] = corners.points()[:, touched].toarray() if few else None
        return self._vertices[key]

    def _exact(self, row: Form) -> Floats:
        law = Task(PLANNER, "value", row, options=self._options).law().listed()
        return self._filled(law.coordinates, law.points)[0]

    def _searched(self, row: Form, index: int, clock: Clock, thorough: bool) -> list[Floats]:
        """The local maxima of the convex part, and the maximum of the concave part, if any."""
        region = self._region(tied(self.space, row.touches.indices), thorough)
        region.clock, convex, maximisers = Clock(), row, []
        if not row.convex.all():
            summands, owner = row.summands()
            convex, concave = (
                (summands * chosen).add_up(owner, 1) + row.affine_part
                for chosen in (summands.convex, summands.concave)
            )
            with suppress(UnsupportedError, UnboundedError, SolveError):
                maximisers.append(self._exact(concave.frozen())[None, :])
            maximisers.append(self._filled(region.coordinates, region.scenarios(region.landmarks)))
        if convex.coefficients_per_point:
            maximisers.append(self._of_recourse(convex.frozen(), index, clock, False).points)
        elif convex.dimension.any():
            key = (index, region.coordinates.tobytes())
            outcome = search(
                region.expression(convex),
                region,
                rng=self._rng,
                initial=self._last.get(key, ()),
                starts=["random"],
                random_starts=40 if thorough else 5,
                keep=_KEPT,
                clock=clock,
            )
            self._last[key] = [candidate.point for candidate in outcome.candidates]
            maximisers.append(self._filled(region.coordinates, region.scenarios(self._last[key])))
        return maximisers

    def _region(self, coordinates: Ints, thorough: bool) -> SupportRegion:
        far = thorough and bool(np.isinf(self.space.upper - self.space.lower)[coordinates].any())
        key = (coordinates.tobytes(), far)
        if key not in self._regions:
            self._regions[key] = SupportRegion(self.space, coordinates, 1e4 if far else 1e2)
        return self._regions[key]

    def _filled(self, coordinates: Ints, values: Floats) -> Floats:
        """Whole points, one a row: ``values`` at the ``coordinates``, and the center elsewhere."""
        points = np.tile(self.center, (len(values), 1))
        points[:, coordinates] = values
        return np.clip(points, self.space.lower, self.space.upper)

    def _ranked(self, row: Form, points: Floats) -> WorstPoints:
        touched = row.touches.indices
        values = numbers(row, touched, points[:, touched])[:, 0]
        # Outside its domain a convex function is inf, and any other is of no use.
        values[np.isnan(values)] = np.inf if row.convex.all() else -np.inf
        order = np.argsort(-values, kind="stable")
        return WorstPoints(points[order], values[order])
