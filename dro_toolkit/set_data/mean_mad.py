"""A mean, a mean absolute deviation and a range for each coordinate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.three_point import ThreePoint, extremal_member, largest_mad, three_point
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.set_data.base import Relaxation, SetData


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanMADData(SetData):
    """``E z = mean`` and ``E |z - mean| = mad``; with ``beta``, also ``P(z >= mean) = beta``."""

    name: str = "MeanMAD"
    mean: Floats
    mad: Floats
    """At most the largest MAD possible; infinite only for an unknown MAD on the whole line."""
    at_most: bool = False
    """Whether ``mad`` is an upper bound."""
    beta: Floats | None = None

    @classmethod
    def of(
        cls,
        mean: Floats,
        mad: Floats | None,
        lower: Floats,
        upper: Floats,
        *,
        independent: bool = False,
        at_most: bool = False,
    ) -> MeanMADData:
        """Cap the MAD, which is unknown if None, and make a coordinate without one constant."""
        largest = largest_mad(mean, lower, upper)
        capped = largest if mad is None else np.minimum(mad, largest)
        return cls(
            mean=mean,
            center=mean,
            mad=capped,
            lower=np.where(capped > 0, lower, mean),
            upper=np.where(capped > 0, upper, mean),
            independent=independent,
            at_most=at_most or mad is None,
        )

    @property
    def three_point(self) -> ThreePoint:
        """The laws on the ends and the mean, which are worst for every convex function."""
        return three_point(self.mean, self.mad, self.lower, self.upper)

    def marginals(self, coordinates: Ints) -> list[Discrete]:
        """For each coordinate, the law of the set that is worst for every convex function."""
        numbers = (array[coordinates] for array in (self.mean, self.mad, self.lower, self.upper))
        beta = None if self.beta is None else self.beta[coordinates]
        points, weights, attained = extremal_member(*numbers, beta=beta)
        return [
            Discrete(coordinates[[i]], points[i, w > 0, None], w[w > 0], bool(attained[i]))
            for i, w in enumerate(weights)
        ]

    def deviation_scale(self) -> Floats:
        return self.mad

    @property
    def may_be_constant(self) -> bool:
        return self.at_most

    def member(self, coordinates: Ints) -> Law:
        if self.at_most:
            return super().member(coordinates)
        return Product([replace(law, attained=True) for law in self.marginals(coordinates)])

    def components(self) -> Ints:
        return super().components() if self.independent else np.arange(self.size)

    def joined(self, others: Sequence[SetData]) -> SetData | None:
        sets = [self, *(data for data in others if isinstance(data, MeanMADData))]
        if len(sets) <= len(others) or any(
            (data.independent and data.size > 1)
            or (data.name, data.at_most) != (self.name, self.at_most)
            for data in sets
        ):
            return None
        names = ["mean", "center", "mad", "lower", "upper"] + ["beta"] * (self.beta is not None)
        arrays = {name: np.concatenate([getattr(data, name) for data in sets]) for name in names}
        return MeanMADData(name=self.name, independent=False, at_most=self.at_most, **arrays)

    def relaxed(self) -> Relaxation | None:
        if self.independent and self.size > 1:
            return Relaxation(replace(self, independent=False), "independence")
        if self.beta is not None:
            return Relaxation(replace(self, name="MeanMAD", beta=None), "beta")
        if not self.at_most:
            return Relaxation(replace(self, at_most=True), "that the MAD is attained")
        return None
