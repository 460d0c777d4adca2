"""An interval for each mean, and a bound on each mean absolute deviation from a fixed point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.description import (
    Description,
    DescriptionSize,
    Focus,
    axes,
    bounded_deviations,
    two_sided,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class IntervalMADData(SetData):
    """``mean_lower <= E z <= mean_upper`` and ``E |z - center| <= mad``."""

    name: str = "IntervalMAD"
    mad: Floats
    mean_lower: Floats
    mean_upper: Floats
    """The ends of the means that some law of the set has."""

    @classmethod
    def of(
        cls,
        mean_lower: Floats,
        mean_upper: Floats,
        mad: Floats,
        lower: Floats,
        upper: Floats,
        center: Floats,
        independent: bool = False,
    ) -> IntervalMADData:
        """Narrow the intervals to the means that are possible."""
        low, high = np.maximum(mean_lower, lower), np.minimum(mean_upper, upper)
        varies = (mad > 0) & (high > lower) & (low < upper)
        return cls(
            center=center,
            mad=mad * varies,
            mean_lower=np.maximum(low, center - mad),
            mean_upper=np.minimum(high, center + mad),
            lower=np.where(varies, lower, center),
            upper=np.where(varies, upper, center),
            independent=independent,
        )

    @property
    def means(self) -> tuple[Floats, Floats]:
        """The least and the largest mean of each coordinate."""
        return self.mean_lower, self.mean_upper

    def deviation_scale(self) -> Floats:
        return self.mad

    @property
    def may_be_constant(self) -> bool:
        return True

    @property
    def by_coordinate(self) -> bool:
        return True

    def describe(self, focus: Focus) -> list[Description]:
        used = focus.coordinates
        low, high = (((end - self.center) / self.spread)[used] for end in self.means)
        return [bounded_deviations(low, high).placed(two_sided(axes(self.mad, used)))]

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(1.0, touched)

    def relaxed(self) -> Relaxation | None:
        if not self.independent or self.size == 1:
            return None
        return Relaxation(replace(self, independent=False), "independence")
