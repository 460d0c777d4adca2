"""Phase 2 of Algorithm MCF (Roos 2021, Algorithms 4.1 and 4.2): climb from every start."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.convex_max.edges import value_inside
from dro_toolkit.algorithms.convex_max.objective import Objective
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.algorithms.convex_max.starts import FAMILIES, Starts
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import SolveError, UnboundedError

MAX_STEPS = 2_000
_ROUGH, _FINE = 1e-4, 1e-9
"""A climb stops when a step gains less than this share of the rise over one fixed point."""
_SAME_POINT = 1e-2
"""On a curved set, points closer than this share of its width count as one."""
_SAME_ON_CURVE = 1e-7
"""On a curved set, points also count as one within this share of their size: solver noise."""
_SAME_VERTEX = 1e-9
"""On a polyhedron, points closer than this share of its width and their size count as one."""
_NEAR_PROBE = 1e-3
"""A probe goes this share of the way to the middle, or of the size of an unbounded point."""
_FAR_PROBE = 2e-2
"""A probe goes this share of the way to each landmark."""
_NO_GAIN = 1e-15
"""A gain below this share of the value is rounding error."""


@dataclass(eq=False)
class Candidate:
    """A feasible point (see `Region`) and the family of starts that led to it.

    ``value`` is infinite if the point is outside the domain of the expression or overflows it.
    ``local`` says that neither a step nor a probe from the point gains anything.
    """

    point: Floats
    value: float
    start: str
    local: bool = False


@dataclass(frozen=True)
class Outcome:
    """Distinct candidates, the best first, and whether the time ran out."""

    candidates: list[Candidate]
    timed_out: bool


def search(
    expr: cp.Expression,
    region: Region,
    *,
    rng: np.random.Generator,
    initial: Iterable[Floats] = (),
    starts: Sequence[str] = FAMILIES,
    random_starts: int = 20,
    keep: int = 1,
    clock: Clock | None = None,
) -> Outcome:
    """Find up to ``keep`` local maxima of a convex scalar ``expr`` in ``region.variables``.

    ``initial`` holds flat starting points, which need not be feasible. Parameters in ``expr``
    are read now. Of the ``starts``, ``"random"`` is the cheapest, because the other two first
    minimise ``expr``. Arguments are not checked. Raises `UnboundedError` if ``expr`` is seen to
    grow without limit along a ray.
    """
    region.clock, region.cut_short = clock or Clock(), False
    objective = Objective(expr, region.variables)
    phase_one = Starts(objective, region, rng, random_starts)
    climber = _Climber(objective, region, phase_one)
    try:
        for point in initial:
            climber.start(phase_one.at(point), "initial")
        if not region.bounded:
            for direction in phase_one.far_away():
                climber.step(direction)
        for family in starts:
            for direction in getattr(phase_one, family)():
                climber.start(direction, family)
        climber.finish(keep)
    except OutOfTime:
        climber.give_up()
        return Outcome(climber.best(keep), timed_out=True)
    return Outcome(climber.best(keep), timed_out=region.cut_short)


class _Climber:
    """Holds the candidates. Each is improved in place, so none is lost when the time runs out."""

    def __init__(self, objective: Objective, region: Region, starts: Starts) -> None:
        self._objective, self._region, self._starts = objective, region, starts
        self._level = objective.value(region.feasible_point)
        self._candidates: list[Candidate] = []
        self._polished: set[Candidate] = set()
        self._steps: dict[bytes, Floats] = {}

    def start(self, direction: Floats | None, family: str) -> None:
        """Climb roughly from one start, and to the very top if it beats all before it."""
        if direction is None:
            return
        with suppress(SolveError):  # one start fewer; the candidate is not marked as local
            point = self._region.maximize(direction)
            if point is None:
                return
            candidate = Candidate(*self._evaluate(point), family)
            record = max((other.value for other in self._candidates), default=-np.inf)
            self._candidates.append(candidate)
            self._climb(candidate, _ROUGH if self._region.curved else _FINE)
            if record == -np.inf or self._gains(candidate.value, record, _FINE):
                self._polish(candidate)

    def finish(self, keep: int) -> None:
        """Polish the best candidates until the first ``keep`` distinct ones all are."""
        if not self._candidates:
            self._candidates.append(Candidate(*self._evaluate(self._region.feasible_point), "none"))
        while rough := [c for c in self.best(keep) if c not in self._polished]:
            with suppress(SolveError):
                self._polish(rough[0])

    def give_up(self) -> None:
        """The time is up: a landmark may be higher than any climb has come."""
        record = max((other.value for other in self._candidates), default=-np.inf)
        for point in self._region.points_at_hand:
            value = self._objective.value(point)
            if value < np.inf and (record == -np.inf or self._gains(value, record, _FINE)):
                self._candidates.append(Candidate(point, value, "none"))
        if not self._candidates:
            self._candidates.append(Candidate(self._region.feasible_point, np.inf, "none"))

    def best(self, keep: int) -> list[Candidate]:
        ranked = sorted(self._candidates, key=lambda c: -c.value)
        points = np.array([c.point[: self._region.size] for c in ranked])
        at_hand = np.array(self._region.points_at_hand)[:, : self._region.size]
        spread = np.ptp([*points, *at_hand], axis=0)
        if self._region.curved:
            near = _SAME_POINT * spread + _SAME_ON_CURVE * (
                spread.max() + np.abs(points).max(axis=0)
            )
        else:
            near = _SAME_VERTEX * (spread + np.abs(points).max(axis=0))
        distinct: list[Candidate] = []
        left = np.ones(len(ranked), dtype=bool)
        while left.any() and len(distinct) < keep:
            first = int(np.argmax(left))
            same = left & np.all(np.abs(points - points[first]) <= near, axis=1)
            twins = [ranked[i] for i in np.flatnonzero(same)]
            # A polished twin stands for the group, unless it is measurably lower.
            level = [c for c in twins if not self._gains(twins[0].value, c.value, _FINE)]
            distinct.append(next((c for c in level if c in self._polished), twins[0]))
            left &= ~same
        return distinct

    def step(self, subgradient: Floats | None) -> Floats | None:
        """The feasible point that maximises the tangent plane with this slope."""
        if subgradient is None:
            return None
        key = subgradient.tobytes()
        if key not in self._steps:
            point = self._region.maximize(subgradient)
            if point is None:
                raise UnboundedError(
                    "The expression has no maximum: the constraints leave a direction open in "
                    "which it grows without limit. Add bounds on the variables."
                )
            if len(self._steps) * len(point) > 5_000_000:
                self._steps.clear()
            self._steps[key] = point
        return self._steps[key]

    def _climb(self, candidate: Candidate, tolerance: float) -> bool:
        """Algorithm 4.1; True if it came to rest.

        On a curved set the steps shrink geometrically, so the slope is taken a little ahead of
        the point for as long as that gains.
        """
        previous, streak = candidate.point, 0
        for _ in range(MAX_STEPS):
            if candidate.value == np.inf:
                return True
            here = candidate.point
            direction = self._starts.at(here + streak / (streak + 3) * (here - previous))
            gained = self._move(candidate, direction, tolerance)
            if not gained and streak == 0:
                return direction is not None
            previous, streak = here, streak + 1 if gained and self._region.curved else 0
        return False

    def _polish(self, candidate: Candidate) -> None:
        """Climb to rest, then probe for a way on.

        Lemma 4.3 needs a gradient and a unique best step. At a kink, a tie or a saddle the
        climb can rest below a local maximum, and the slope at a point nearby leads on.
        """
        self._polished.add(candidate)
        for _ in range(MAX_STEPS):
            if not self._climb(candidate, _FINE):
                return
            if candidate.value == np.inf or not self._probe(candidate):
                candidate.local = not self._region.cut_short
                return

    def _probe(self, candidate: Candidate) -> bool:
        here = candidate.point
        nearby = [here + _NEAR_PROBE * (self._region.anchor - here)]
        nearby += [here + _FAR_PROBE * (mark - here) for mark in self._region.landmarks[1:]]
        if not self._region.bounded:
            size = _NEAR_PROBE * (1 + np.abs(here))
            nearby += [here + size, here - size]
        return any(self._move(candidate, self._starts.at(point), _FINE) for point in nearby)

    def _move(self, candidate: Candidate, subgradient: Floats | None, tolerance: float) -> bool:
        """Take the step if it is uphill, and say whether it gained more than the tolerance."""
        point = self.step(subgradient)
        if point is None:
            return False
        before = candidate.value
        point, value = self._evaluate(point)
        if value > before:
            candidate.point, candidate.value = point, value
        return self._gains(value, before, tolerance)

    def _gains(self, value: float, before: float, tolerance: float) -> bool:
        """Compare on a scale that adding a constant to the expression does not change."""
        if not value > before or value == np.inf:
            return value > before
        height = abs(value - self._level) if self._level < np.inf else abs(value)
        return value - before > tolerance * height + _NO_GAIN * abs(value)

    def _evaluate(self, point: Floats) -> tuple[Floats, float]:
        return value_inside(self._objective.value, self._region, point)
