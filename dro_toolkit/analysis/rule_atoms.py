"""What a `DecisionRule` is made of besides affine atoms: bends, and a choice by event.

Each comes as a node of the user's expression, and as the `Function` that the node is read as.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.spatial import KDTree

from dro_toolkit._cvxpy import Atom, Wrap
from dro_toolkit.analysis.functions import Function, Max, Traits
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import DROError, UnsupportedError
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.sets.base import UncertaintySet, data_of
from dro_toolkit.tolerances import FEASIBLE, ROUNDING

_SAME_POINT = 1e-9
"""In standard units, how far a point may lie from a scenario and still be that scenario."""
_COMPARED = 2_000_000
"""How many pairs of a coordinate and an end of a range are compared at once."""


class Bend(Wrap):
    """Marks ``cp.pos(u)`` as a bend of a rule, to be read as a `Hinge`."""


class Hinge(Max):
    """``max(u, 0)`` at a breakpoint. Its weight may have any sign, since it can be lifted."""

    def __init__(self) -> None:
        super().__init__(2)

    @property
    def key(self) -> Hashable:
        return Hinge


class Partition(ABC):
    """Puts scenario ``i`` of a set of ``size`` coordinates into the event ``event[i]``."""

    def __init__(self, size: int, event: Ints) -> None:
        self.size, self.event, self.count = size, event, int(event.max()) + 1

    @property
    def finite(self) -> bool:
        """Whether each scenario is one of the listed points of the set."""
        return False

    @abstractmethod
    def events_at(self, points: Floats, strict: bool = True) -> Ints:
        """The event for each point, one a row. Unless ``strict``, any that is near will do."""


class SupportPartition(Partition):
    """Of the scenarios of an `EventWise`."""

    def __init__(self, data: EventWiseData, event: Ints) -> None:
        super().__init__(data.size, event)
        self.data = data

    def events_at(self, points: Floats, strict: bool = True) -> Ints:
        """The event of the supports whose ranges hold each point; there must be exactly one."""
        (lower, upper, _, empty), events = self.data.supports.boxes, []
        lower, upper, event = lower[~empty], upper[~empty], self.event[~empty]
        points = np.where(np.isfinite(points), points, self.data.center)
        for chunk in np.array_split(points, 1 + len(points) * lower.size // _COMPARED):
            gaps = np.maximum(lower - chunk[:, None], chunk[:, None] - upper)
            gaps = (gaps / self.data.spread).max(axis=2)
            events.append(event[gaps.argmin(axis=1)])
            inside = gaps <= FEASIBLE
            for faulty, fault in (
                (~inside.any(axis=1), "lies in no support"),
                (
                    (inside & (event != events[-1][:, None])).any(axis=1),
                    "may lie in several events",
                ),
            ):
                if strict and faulty.any():
                    raise _unknown_event(chunk[faulty][0], f"{fault} of the {self.data.name}")
        return np.concatenate(events)


class PointPartition(Partition):
    """Of the rows of ``ball.points``."""

    def __init__(self, ball: BallData | UncertaintySet, event: Ints) -> None:
        super().__init__(ball.size, event)
        self._ball = ball

    @property
    def ball(self) -> BallData:
        """The data at the present radius."""
        return self._ball if isinstance(self._ball, BallData) else data_of(self._ball)

    @property
    def finite(self) -> bool:
        return self.ball.on_samples

    @cached_property
    def _distinct(self) -> tuple[KDTree, Ints, Ints]:
        """The distinct points, with the least and the largest event of each."""
        points, position = np.unique(self.ball.points, axis=0, return_inverse=True)
        least, most = np.full(len(points), self.count), np.zeros(len(points), dtype=np.int64)
        np.minimum.at(least, position.ravel(), self.event)
        np.maximum.at(most, position.ravel(), self.event)
        return KDTree(points / self._units), least, most

    @cached_property
    def _units(self) -> Floats:
        """What distances are measured in. A label outweighs every coordinate that moves."""
        ball = self.ball
        scale = getattr(ball, "scale", np.ones(ball.size))
        widest = (ball.spread / np.where(ball.labels, np.inf, scale)).max()
        return np.where(ball.labels, _SAME_POINT**0.5 * ball.spread / widest, scale)

    @property
    def follows_points(self) -> bool:
        """Whether equal points are always in the same event."""
        _, least, most = self._distinct
        return bool((least == most).all())

    def events_at(self, points: Floats, strict: bool = True) -> Ints:
        """The event of the sample nearest to each point, one a row.

        If ``strict``, a set whose samples cannot move refuses a point that does not tell its event.
        """
        (tree, least, most), ball = self._distinct, self.ball
        known = np.asarray(np.isfinite(points).all(axis=1))
        points = np.where(known[:, None], points, ball.points[0])
        nearest = tree.query(points / self._units, p=getattr(ball, "norm", 2))[1]
        if strict and ball.on_samples:
            room = _SAME_POINT * ball.spread + ROUNDING * np.abs(points)
            for faulty, fault in (
                (
                    (np.abs(points - tree.data[nearest] * self._units) > room).any(axis=1),
                    "is not listed",
                ),
                ((least != most)[nearest] & known, "is listed in several events"),
            ):
                if faulty.any():
                    raise _unknown_event(points[faulty][0], f"{fault} in the {ball.name}")
        return least[nearest]


def _unknown_event(point: Floats, fault: str) -> UnsupportedError:
    return UnsupportedError(
        f"The point {point} {fault}, so it does not tell which rule of the DecisionRule with "
        "events applies. Read that one with .at(scenario, event=k)."
    )


class Select(Function):
    """Of the values in its second argument, the one for the event of the point in its first."""

    def __init__(self, partition: Partition) -> None:
        self.partition, self.widths = partition, (partition.size, partition.count)

    @property
    def key(self) -> Hashable:
        return Select, id(self.partition)

    def chosen(self, points: Floats) -> Ints:
        """The event for each run of the flat first argument."""
        return self.partition.events_at(points.reshape(-1, self.widths[0]))

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        if args[0].variables():
            raise UnsupportedError("A DecisionRule with events has no value at an unknown point.")
        events = self.chosen(args[0].value)
        return args[1][np.arange(len(events)) * self.widths[1] + events]

    def numbers(self, args: Sequence[Floats]) -> Floats:
        events = self.chosen(args[0])
        return args[1][np.arange(len(events)) * self.widths[1] + events]

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(False, False, (False, False), (False, False), signs[1] > 0, signs[1] < 0)


class ByEvent(Atom):
    """The row of ``table`` that belongs to the event of the `Uncertain` ``z``."""

    def __init__(self, z: cp.Expression, table: cp.Expression, partition: Partition) -> None:
        self.partition = partition
        super().__init__(z, table)

    def get_data(self) -> list[Any]:
        return [self.partition]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[1].shape[1:]

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 1

    def is_decr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        return "a DecisionRule with events"

    def numeric(self, values: list[Any]) -> Any:
        # The size of an expression is measured at the center of the set, which is no scenario.
        (event,) = self.partition.events_at(np.reshape(values[0], (1, -1)), strict=False)
        return np.asarray(values[1])[event]

    def at_draws(self, points: Floats, tables: Floats) -> Floats:
        """The value for many draws, along the first axis; one table may serve them all."""
        events = self.partition.events_at(points.reshape(len(points), -1))
        return tables[np.arange(len(points)) % len(tables), events]

    def _grad(self, values: list[Any]) -> list[None]:
        return [None, None]

    def graph_implementation(self, *_: Any, **__: Any) -> Any:
        raise DROError(
            "A DecisionRule is used outside any operator, where it has no value. Wrap the "
            "expression in an operator such as sup_expectation, or the constraint in robust."
        )
