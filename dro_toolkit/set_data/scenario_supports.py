"""The supports of an `EventWise` as plain sets, each scenario over coordinates of its own.

A row that touches the coordinates of one scenario then has the worst value on that support, and the
rules for a support treat the rows of all scenarios at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.enclosure import tightened
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.conic.region_list import RegionList
from dro_toolkit.conic.standard import standardised
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.supports import ConicData, SupportData, middle_of

_FEW = 8
"""So many supports that are no boxes get a set each, which the rules for an ellipsoid recognise."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatedData(SupportData):
    """A product of sets of ``len(unit)`` coordinates each. ``unit`` serves where one is endless."""

    name: str = "EventWise"
    unit: Floats

    def deviation_scale(self) -> Floats:
        half = super().deviation_scale()
        return np.where(np.isfinite(half), half, np.resize(self.unit, self.size))


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatedConicData(RepeatedData, ConicData):
    """The same for sets that are no boxes."""


class ScenarioSupports(NamedTuple):
    """With the ``sets`` end to end, scenario ``s`` has the coordinates from ``first[s]`` on.

    That is -1 if its support is empty.
    """

    sets: list[SupportData]
    first: Ints

    @classmethod
    def of(cls, supports: RegionList, unit: Floats) -> ScenarioSupports:
        lower, upper, is_box, empty = supports.boxes
        boxes, others = (np.flatnonzero(kind & ~empty) for kind in (is_box, ~is_box))
        sets: list[SupportData] = []
        order = [boxes]
        if boxes.size:
            low, high = lower[boxes].ravel(), upper[boxes].ravel()
            middle = middle_of(low, high)
            sets.append(RepeatedData(lower=low, upper=high, center=middle, is_box=True, unit=unit))
        few = len(others) <= _FEW
        for group in others[:, None] if few else [others]:
            for members, region in _not_empty(supports, group):
                low, high = lower[members].ravel(), upper[members].ravel()
                low, high = tightened(region, low, high) if few else (low, high)
                center = np.clip(region.center, low, high)
                sets.append(
                    RepeatedConicData(
                        support=region,
                        is_box=False,
                        unit=unit,
                        lower=low,
                        upper=high,
                        center=center,
                    )
                )
                order.append(members)
        listed, first = np.concatenate(order), np.full(len(supports), -1)
        first[listed] = len(unit) * np.arange(len(listed))
        return cls(sets, first)

    @property
    def empty(self) -> Mask:
        return self.first < 0


def _not_empty(supports: RegionList, members: Ints) -> Iterator[tuple[Ints, ConicRegion]]:
    """The product of these supports in standard units; by halves if one of them is empty."""
    chosen = supports.take(np.isin(np.arange(len(supports)), members))
    try:
        region = standardised(chosen.region, "support")
    except InvalidSetError:
        for half in np.array_split(members, 2) if len(members) > 1 else []:
            yield from _not_empty(supports, half)
    else:
        yield members, region
