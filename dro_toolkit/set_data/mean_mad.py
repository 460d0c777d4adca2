"""A mean, a mean absolute deviation and a range for each coordinate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import ThreePoint, extremal_member, largest_mad, three_point
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.description import (
    Description,
    DescriptionSize,
    Exactness,
    Focus,
    Moments,
    axes,
    bounded_deviations,
    two_sided,
)

_JUST_BELOW = 1e-7
"""In MADs, how far a point is moved so that it no longer counts as at least the mean."""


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

    @property
    def has_linear_rules(self) -> bool:
        return not self.independent

    def member(self, coordinates: Ints) -> Law:
        if self.at_most:
            return super().member(coordinates)
        return Product([replace(law, attained=True) for law in self.marginals(coordinates)])

    @property
    def by_coordinate(self) -> bool:
        return True

    def joined(self, others: Sequence[SetData]) -> SetData | None:
        sets = [self, *(data for data in others if isinstance(data, MeanMADData))]
        if len(sets) <= len(others) or any(
            (data.independent and data.size > 1)
            or (data.beta is None, data.at_most) != (self.beta is None, self.at_most)
            for data in sets
        ):
            return None
        names = ["mean", "center", "mad", "lower", "upper"] + ["beta"] * (self.beta is not None)
        arrays = {name: np.concatenate([getattr(data, name) for data in sets]) for name in names}
        return MeanMADData(
            name=self.name, independent=False, at_most=self.at_most, setting=None, **arrays
        )

    def describe(self, focus: Focus) -> list[Description]:
        """For a convex payoff a MAD is as good as an upper bound; else each sign is a scenario."""
        used = focus.coordinates
        unknown, signed = np.isinf(self.mad[used]), focus.nonconvex[used] & (not self.at_most)
        factors = []
        if (free := used[unknown]).size:
            factors.append(_mean_alone(len(free)).placed(axes(self.spread, free)))
        if (bounded := used[~unknown & ~signed]).size:
            factors.append(_mad_at_most(len(bounded)).placed(two_sided(axes(self.mad, bounded))))
        for j in used[signed, None]:
            beta = None if self.beta is None or self.mad[j] == 0 else float(self.beta[j][0])
            completion = None if beta is None else partial(self._with_beta, j[0], beta)
            factors.append(_two_signs(beta).placed(axes(self.mad, j), completion=completion))
        return factors

    def exactness(self) -> Ints:
        # The scenarios are closed, which matters if their edges carry mass that is accounted for.
        largest = largest_mad(self.mean, self.lower, self.upper)
        on_ends = (self.mad >= largest * (1 - tolerances.EDGE_OF_POSSIBLE)) & (self.mad > 0)
        delicate = (on_ends & (not self.at_most)) | (self.beta is not None)
        return np.where(delicate, Exactness.CONTINUOUS, Exactness.ALWAYS)

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(2.0 ** np.minimum(nonconvex * (not self.at_most), 200), touched)

    def _with_beta(self, coordinate: int, beta: float, law: Discrete, spare: Mask) -> Discrete:
        """Move the mass at the mean that has to count as below it just below."""
        column = np.searchsorted(law.coordinates, coordinate)
        gaps = (law.points[:, column] - self.mean[coordinate]) / self.mad[coordinate]
        excess, at_mean = law.weights[gaps >= 0].sum() - beta, (gaps >= 0) & (gaps < _JUST_BELOW)
        if excess <= tolerances.EDGE_OF_POSSIBLE or not at_mean.any():
            return law
        moved = law.weights * at_mean * min(excess / law.weights[at_mean].sum(), 1)
        below = law.points.copy()
        below[:, column] = self.mean[coordinate] - _JUST_BELOW * self.mad[coordinate]
        points, weights = np.vstack([law.points, below]), np.append(law.weights - moved, moved)
        return Discrete(law.coordinates, points, weights, attained=False).listed()

    def relaxed(self) -> Relaxation | None:
        if self.independent and self.size > 1:
            return Relaxation(replace(self, independent=False), "independence")
        if self.beta is not None:
            return Relaxation(replace(self, beta=None), "beta")
        if not self.at_most:
            return Relaxation(replace(self, at_most=True), "that the MAD is attained")
        return None


@lru_cache(maxsize=64)
def _mean_alone(width: int) -> Description:
    return Description.of(width, lambda moments: [moments.mean == 0])


@lru_cache(maxsize=64)
def _mad_at_most(width: int) -> Description:
    return bounded_deviations(np.zeros(width), np.zeros(width))


@lru_cache(maxsize=64)
def _two_signs(beta: float | None) -> Description:
    """``E u = 0`` and ``E abs(u) = 1`` say that each side has half of the deviation."""

    def halves(moments: Moments) -> list[cp.Constraint]:
        above = [] if beta is None else [moments.probability[1] == beta]
        return [moments.u[:, 0] == [-0.5, 0.5], *above]

    return Description.of(1, halves, supports=[lambda u: [u <= 0], lambda u: [u >= 0]], order=1)
