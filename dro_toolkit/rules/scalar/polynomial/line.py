"""One coordinate of a set and its event, in standard units: a moment problem on an interval."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.bounds.three_point import largest_mad
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.moments import MomentsData
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

_LINES: WeakKeyDictionary[SetData, dict[int, Line | None]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Line:
    """The laws of ``u = (z - centre) / scale`` are mixtures over ``lower <= x <= upper``.

    What is mixed is the point ``x``; for a symmetric law, the pair ``x`` and ``-x``; and for a
    unimodal law, these spread evenly back to 0 (Popescu 2005).
    """

    centre: float
    scale: float
    lower: float
    upper: float
    moments: Floats
    """``1, E x, E x^2, ...``."""
    absolute: bool = False
    """Whether ``E abs(x) = 1`` is known as well."""
    loose: bool = False
    """Whether the last piece of information is an upper bound."""
    symmetric: bool = False
    unimodal: bool = False
    only: tuple[Floats, Floats] | None = None
    """The points and weights of ``x``, if it has just one law."""
    event: tuple[float, float] = (-np.inf, np.inf)
    """The interval that ``u`` is known to lie in."""
    cache: dict[Any, Any] = field(default_factory=dict, init=False)
    """The results of solves that do not depend on the payoff."""

    @property
    def conditional(self) -> bool:
        return bool(np.isfinite(self.event).any())

    @property
    def reach(self) -> tuple[float, float]:
        """The values of ``u`` that are possible given the event."""
        return max(self.lower, self.event[0]), min(self.upper, self.event[1])

    @cached_property
    def inside(self) -> Piecewise:
        """The indicator of the event."""
        return Piecewise.indicator(*self.event)

    def features(self, x: float) -> Floats:
        """Polynomials near ``x``, one a row, that have expectation zero under all laws."""
        order = len(self.moments) - 1
        rows = np.column_stack([-self.moments[1:], np.eye(order)])
        if self.absolute:
            return np.vstack([rows, [-1, np.sign(x)]])
        return rows[1::2, : order // 2 * 2 + 1] if self.symmetric else rows

    def for_degree(self, degree: int) -> Line:
        """Drop an odd last moment on the whole line: far mass can mend it at no cost."""
        order = len(self.moments) - 1
        whole = np.isinf(self.lower) and np.isinf(self.upper)
        if order % 2 and order > max(degree, 1) and whole and self.only is None:
            if "even" not in self.cache:
                self.cache["even"] = replace(self, moments=self.moments[:-1])
            return self.cache["even"]
        return self


def line_of(ambiguity: SetData, coordinate: int) -> Line | None:
    """None unless all that bears on this coordinate is information on it alone."""
    lines = _LINES.setdefault(ambiguity, {})
    if coordinate not in lines:
        lines[coordinate] = _line(ambiguity, coordinate)
    return lines[coordinate]


def scalar_rows(task: Task) -> Mask:
    """Which rows are functions of one coordinate that has a `Line`."""
    single = task.form.dimension == 1
    for row in np.flatnonzero(single).tolist():
        single[row] = line_of(task.set, coordinate_of(task, row)) is not None
    return single


def coordinate_of(task: Task, row: int = 0) -> int:
    """The first coordinate that a row depends on."""
    touches = task.form.touches
    return int(touches.indices[touches.indptr[row]])


def line_at(task: Task, row: int = 0) -> Line:
    """The `Line` of one of the `scalar_rows`."""
    line = line_of(task.set, coordinate_of(task, row))
    assert line is not None
    return line


def _line(ambiguity: SetData, j: int) -> Line | None:
    if not isinstance(ambiguity, ConditionalData):
        return _marginal(ambiguity, j)
    base, touching = ambiguity.base, ambiguity.faces[:, j] != 0
    apart = isinstance(base, MeanMADData) and base.beta is None and base.independent
    if (ambiguity.oblique & touching).any() or not (apart or touching.all()):
        return None
    block, coordinates = next(b for b in blocks(base) if j in b.coordinates)
    line = _marginal(block, j - int(coordinates[0]))
    if line is None:
        return None
    start = (
        (ambiguity.lower[j] - line.centre) / line.scale
        if ambiguity.lower[j] > base.lower[j]
        else -np.inf
    )
    end = (
        (ambiguity.upper[j] - line.centre) / line.scale
        if ambiguity.upper[j] < base.upper[j]
        else np.inf
    )
    return replace(line, event=(start, end))


def _of_moments(ambiguity: MomentsData) -> Line:
    """In units that make the highest even moment 1, which keeps the cones well scaled."""
    even = (len(ambiguity.mixing) - 1) // 2 * 2
    zoom = ambiguity.mixing[even] ** (1 / even) if even > 2 else 1.0
    centre, scale = ambiguity.center[0], ambiguity.scale * zoom
    return Line(
        centre,
        scale,
        (ambiguity.lower[0] - centre) / scale,
        (ambiguity.upper[0] - centre) / scale,
        ambiguity.mixing / zoom ** np.arange(len(ambiguity.mixing)),
        symmetric=ambiguity.symmetric,
        unimodal=ambiguity.unimodal,
        only=None if ambiguity.only is None else (ambiguity.only[0] / zoom, ambiguity.only[1]),
    )


def _marginal(ambiguity: SetData, j: int) -> Line | None:
    """The `Line` of coordinate ``j`` of a set without an event."""
    lower, upper = ambiguity.lower[j], ambiguity.upper[j]
    more: dict[str, Any]
    if isinstance(ambiguity, ShapeData) and ambiguity.size == 1 and ambiguity.alpha == 1:
        moments = np.array([ambiguity.mean[0], ambiguity.std[0] ** 2])
        ambiguity = MomentsData.of(moments, mode=ambiguity.mode[0], central=True)
    if isinstance(ambiguity, MomentsData):
        return _of_moments(ambiguity)
    if isinstance(ambiguity, MeanMADData):
        centre, spread = ambiguity.mean[j], ambiguity.mad[j]
        most = float(largest_mad(ambiguity.mean, ambiguity.lower, ambiguity.upper)[j])
        if ambiguity.beta is not None and spread < most * (1 - EDGE_OF_POSSIBLE):
            return None  # A line has no beta, unless the largest MAD implies it.
        known = bool(np.isfinite(spread))
        more = {
            "moments": np.array([1.0, 0]),
            "absolute": known,
            "loose": ambiguity.at_most and known,
        }
    elif isinstance(ambiguity, ChebyshevData):
        if ambiguity.is_correlated and not ambiguity.is_free:
            return None
        centre, spread = ambiguity.mean[j], ambiguity.std[j]
        most = np.sqrt((centre - lower) * (upper - centre))
        more = {"moments": np.array([1.0, 0, 1]), "loose": ambiguity.at_most}
    else:
        return None
    scale = min(spread, most) if np.isfinite(spread) else abs(centre) or 1.0
    low, high = (lower - centre) / scale, (upper - centre) / scale
    if (
        not ambiguity.at_most
        and spread >= most * (1 - EDGE_OF_POSSIBLE)
        and np.isfinite(high - low)
    ):
        more["only"] = np.array([low, high]), np.array([high, -low]) / (high - low)
    return Line(centre, scale, low, high, **more)
