"""The set that is stated scenario by scenario."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Layout, scenario_numbers
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.region_list import RegionList
from dro_toolkit.conic.templates import batches
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.knowledge import Knowledge
from dro_toolkit.set_data.scenario_supports import ScenarioSupports
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.scenarios import read_probabilities
from dro_toolkit.sets.supports.convex_set import check_constraints, read_shape, stated_constraints


class EventWise(UncertaintySet):
    """All laws that pick a scenario, and then a point of its support (Chen, Sim and Xiong 2020).

    Each function below is called once with a CVXPY variable, and returns a list of DCP constraints.
    It may create continuous variables of its own. An auxiliary random quantity, such as a bound on
    ``abs(z - mean)``, is a further entry of ``z``. A set that holds no law is refused.

    Parameters
    ----------
    shape
        The shape of ``z``.
    supports
        For each scenario, a function from ``z`` to constraints. Supports may overlap, be unbounded
        or be single points. `robust` holds on all of them, also on those of probability 0. One may
        be empty only if its probability may be 0.
    expectations
        Pairs of a list of scenario numbers, from 0, and a function from the mean of ``z``, given
        that one of those scenarios occurs, to constraints.
    probabilities
        Those of the scenarios, by default equal; or a function from their vector to constraints.
        That they are nonnegative and sum to 1 goes without saying.
    """

    _shown = ("shape", "scenarios")
    _data: EventWiseData

    def __init__(
        self,
        shape: int | tuple[int, ...],
        supports: Iterable[Callable[[Any], Any]],
        *,
        expectations: Iterable[tuple[Any, Callable[[Any], Any]]] = (),
        probabilities: Any = None,
    ) -> None:
        layout = read_shape(shape)
        functions = _listed("supports", supports, "[lambda z: [z >= 0, z <= 1], ...]")
        if not functions:
            raise InvalidSetError("supports is empty; give one function for each scenario.")
        count = len(functions)
        events, conditions = _read_expectations(expectations, count)
        shares, limits = _read_probabilities(probabilities, count)
        regions = _compiled(layout, functions, "supports[{}]")
        means = _compiled(layout, conditions, "expectations[{}][1]")
        stated = Knowledge(
            np.arange(count), regions.with_plain_boxes(), events, means, shares, limits
        )
        possible = (shares > 0) & ~regions.boxes.empty
        knowledge = None
        if possible.any() and (limits is not None or (possible == (shares > 0)).all()):
            knowledge = stated.take(possible).standardised()
        if knowledge is None:
            raise InvalidSetError(f"This EventWise holds no law: {_why_empty(regions, stated)}")
        self._freeze(_layout=layout, _data=EventWiseData.of(regions, knowledge))

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self._data.supports)


def _listed(name: str, items: Any, example: str) -> list[Any]:
    if isinstance(items, str | Mapping) or not isinstance(items, Iterable):
        raise InvalidSetError(
            f"{name} is of type {type(items).__name__}, but must be a list such as {example}."
        )
    return list(items)


def _compiled(layout: Layout, functions: Sequence[Any], name: str) -> RegionList:
    z = cp.Variable(layout.shape, name="z")
    lists = [stated_constraints(name.format(k), f, z) for k, f in enumerate(functions)]
    return RegionList.of(
        z.size, batches(z, lists, lambda k: check_constraints(name.format(k), lists[k], z))
    )


def _read_expectations(expectations: Any, count: int) -> tuple[sp.csr_array, list[Any]]:
    """A one for each scenario of each event, and the function of each."""
    example, members = "([0, 1], lambda mean: [mean <= 3])", []
    pairs = _listed("expectations", expectations, f"[{example}]")
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not callable(pair[1]):
            raise InvalidSetError(
                f"expectations[{k}] must be a pair of scenario numbers and a function, as in "
                f"expectations=[{example}]."
            )
        name = f"expectations[{k}][0]"
        members.append(
            np.unique(scenario_numbers(name, pair[0], count, "EventWise", InvalidSetError))
        )
    columns = np.concatenate([np.empty(0, dtype=np.int64), *members])
    ends = np.cumsum([0, *map(len, members)])
    events = sp.csr_array((np.ones(len(columns)), columns, ends), (len(pairs), count))
    return events, [function for _, function in pairs]


def _read_probabilities(probabilities: Any, count: int) -> tuple[Floats, ConicSystem | None]:
    """The probabilities; or equal ones, and the constraints on the true ones."""
    equal = np.full(count, 1 / count)
    if probabilities is None:
        return equal, None
    if not callable(probabilities):
        rows = f"supports has {count} scenarios; give one probability each"
        return read_probabilities("probabilities", probabilities, count, rows), None
    p = cp.Variable(count, name="p")
    constraints = stated_constraints("probabilities", probabilities, p)
    check_constraints("probabilities", constraints, p)
    simplex = [
        ConicSystem.linear(Kind.NONNEG, -sp.eye_array(count), np.zeros(count)),
        ConicSystem.linear(Kind.ZERO, sp.csr_array(np.ones((1, count))), np.ones(1)),
    ]
    return equal, ConicSystem.sharing(count, [ConicSystem.of(p, constraints), *simplex])


def _why_empty(supports: RegionList, stated: Knowledge) -> str:
    """The first kind of statement that cannot be met, given those before it."""
    unit, known = supports.unit, stated.probabilities is None
    empty = ScenarioSupports.of(supports, unit).empty
    if empty.all() or (known and (empty & (stated.shares > 0)).any()):
        return (
            f"no point satisfies supports[{np.argmax(empty & (stated.shares > 0))}], and that "
            "scenario has a positive probability. Loosen it, or give it the probability 0."
        )
    possible = ~empty & (stated.shares > 0)

    def holds_law(first: int) -> bool:
        """With the first so many expectations."""
        means = stated.means.take(np.arange(len(stated.means)) < first)
        fewer = replace(stated, events=stated.events[:first], means=means)
        return fewer.take(possible).standardised() is not None

    if not holds_law(0):
        zero = f", with 0 for the empty supports[{np.argmax(empty)}]" if empty.any() else ""
        return f"no probabilities that sum to 1 satisfy the constraints on them{zero}. Loosen one."
    low, high = 0, len(stated.means)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds_law(middle) else (low, middle)
    earlier = " and meet the earlier expectations" if low else ""
    return (
        f"no mean that satisfies expectations[{low}] can lie within the supports of its scenarios"
        f"{earlier}. Loosen it, or widen the supports."
    )
