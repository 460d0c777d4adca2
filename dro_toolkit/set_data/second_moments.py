"""Second moments about a center: with a known mean, or with a mean in an ellipsoid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.completions import with_covariance, with_variances
from dro_toolkit.set_data.description import (
    Completion,
    Description,
    DescriptionSize,
    Exactness,
    Focus,
    Moments,
    axes,
)
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.mean_mad import MeanMADData

_LEAST_PIVOT = 1e-6
"""With a smaller Cholesky pivot, a correlation matrix may be singular."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SecondMomentData(SetData):
    """``z = center + factor @ u``, with ``E outer(u, u) = I`` and ``norm(E u) <= drift``."""

    cov: Floats | None
    """``E outer(z - center, z - center)``. None if only its diagonal is known; a scalar has one."""
    std: Floats
    """The root of that diagonal."""
    at_most: bool = False
    """Whether the second moments are upper bounds, in the semidefinite order."""
    drift: float = 0.0

    @cached_property
    def factor(self) -> Floats:
        """``F`` of full column rank with ``F @ F.T == cov``; only if that is known."""
        return covariance_factor(np.asarray(self.cov))

    @cached_property
    def confined(self) -> Mask:
        """The coordinates that vary and have a finite end, which rules out some laws."""
        return (self.std > 0) & (np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def is_free(self) -> bool:
        """Whether the support rules out no law."""
        return not self.confined.any()

    @property
    def is_correlated(self) -> bool:
        """Whether the set knows the cross moments of several coordinates."""
        return self.cov is not None and self.size > 1

    def deviation_scale(self) -> Floats:
        return self.std

    @property
    def may_be_constant(self) -> bool:
        return self.at_most

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        """The equations that a singular covariance imposes on ``z``."""
        varying = np.flatnonzero(self.std > 0)
        if self.cov is None or (rank := self.factor.shape[1]) >= len(varying):
            return []
        std = self.std[varying]
        normals = np.linalg.svd(self.factor[varying] / std[:, None])[0][:, rank:].T
        normals = np.where(np.abs(normals) > tolerances.RANK, normals, 0) / std
        return [normals @ (z[varying] - self.center[varying]) == 0]

    def describe(self, focus: Focus) -> list[Description]:
        """The second moments as upper bounds, projected on the directions that matter."""
        if self.cov is None:
            used = focus.coordinates
            standard = _unit_variances(len(used))
            return [standard.placed(axes(self.std, used), completion=self._completion)]
        ranged = self.confined & focus.ranges
        basis = self._projected(np.vstack([focus.directions @ self.factor, self.factor[ranged]]))
        standard = _unit_covariance(basis.shape[1], self.drift)
        return [standard.placed(basis, ranged=ranged, completion=self._completion)]

    def exactness(self) -> Ints:
        """Variance can be added far away at no cost, or on a range if the payoff is convex."""
        if self.at_most or self.is_free:
            return super().exactness()
        if self.is_correlated:
            return np.full(self.size, Exactness.NEVER)
        return np.where(self.confined, Exactness.CONVEX, Exactness.ALWAYS)

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        if not self.is_correlated:
            return DescriptionSize(1.0, touched, shared=self.cov is None)
        order = np.minimum(rank + self.confined.sum(), self.size)
        return DescriptionSize(1.0, (touched > 0) * (order + (order + 1) ** 4 / 1200), shared=False)

    @property
    def _completion(self) -> Completion | None:
        if self.at_most:
            return None
        if self.is_correlated:
            return partial(with_covariance, self.center, self.factor)
        return partial(with_variances, self.center, self.std, self.lower, self.upper)

    def _projected(self, directions: Floats) -> Floats:
        """The factor, turned and cut to as few columns as span these whitened directions."""
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        if not lengths.any():
            return np.zeros((self.size, 1))
        unit = directions / np.where(lengths > 0, lengths, 1)
        _, sizes, turn = np.linalg.svd(unit, full_matrices=False)
        rank = np.count_nonzero(sizes > tolerances.RANK * sizes[0])
        return self.factor if rank == self.factor.shape[1] else self.factor @ turn[:rank].T


@dataclass(frozen=True, eq=False, kw_only=True)
class ChebyshevData(SecondMomentData):
    """The mean is the center."""

    name: str = "Chebyshev"
    mean: Floats

    @classmethod
    def of(
        cls,
        mean: Floats,
        cov: Floats | None = None,
        *,
        std: Floats | None = None,
        lower: Floats | float = -np.inf,
        upper: Floats | float = np.inf,
        at_most: bool = False,
    ) -> ChebyshevData:
        """From a covariance, or from standard deviations if the correlations are unknown."""
        mean = np.array(mean, dtype=float)
        std = np.sqrt(np.diag(np.asarray(cov))) if std is None else np.array(std, dtype=float)
        varies = (std > 0) & (lower < mean) & (mean < upper)
        return cls(
            mean=mean,
            center=mean,
            cov=np.diag(std**2) if cov is None and len(mean) == 1 else cov,
            std=std,
            lower=np.where(varies, lower, mean),
            upper=np.where(varies, upper, mean),
            at_most=at_most,
        )

    def member(self, coordinates: Ints) -> Law:
        mean, std = self.mean[coordinates], self.std[coordinates]
        if self.at_most or not std.any():
            return Discrete(coordinates, mean[None, :], np.ones(1))
        lower, upper = self.lower[coordinates], self.upper[coordinates]
        if not self.is_correlated:
            marginals = zip(coordinates, mean, std, lower, upper, strict=True)
            return Product([_two_point(*marginal) for marginal in marginals])
        steps = self.factor[coordinates].T * np.sqrt(self.factor.shape[1])
        points = mean + np.vstack([steps, -steps])
        if (points < lower).any() or (points > upper).any():
            return super().member(coordinates)
        return Discrete(coordinates, points, np.full(len(points), 1 / len(points)))

    @property
    def by_coordinate(self) -> bool:
        return self.cov is None

    def joined(self, others: Sequence[SetData]) -> SetData | None:
        sets = [self, *(data for data in others if isinstance(data, ChebyshevData))]
        if len(sets) <= len(others) or any(
            data.is_correlated or data.at_most != self.at_most for data in sets
        ):
            return None
        mean, std, lower, upper = (
            np.concatenate([getattr(data, name) for data in sets])
            for name in ("mean", "std", "lower", "upper")
        )
        return ChebyshevData.of(mean, std=std, lower=lower, upper=upper, at_most=self.at_most)

    def relaxed(self) -> Relaxation:
        if self.is_correlated:
            return Relaxation(replace(self, cov=None), "the correlations")
        # By Jensen's inequality the MAD is at most the standard deviation.
        larger = MeanMADData.of(self.mean, self.std, self.lower, self.upper, at_most=True)
        return Relaxation(larger, "the second moments, but for MAD <= std")


@dataclass(frozen=True, eq=False, kw_only=True)
class DelageYeData(SecondMomentData):
    """The mean may drift from the center, and the second moments are upper bounds."""

    name: str = "DelageYe"
    cov: Floats
    at_most: bool = True

    def relaxed(self) -> Relaxation:
        low, high = (self.center + side * self.drift * self.std for side in (-1, 1))
        larger = IntervalMADData.of(low, high, self.std, self.lower, self.upper, self.center)
        return Relaxation(larger, "the second moments, but for MAD <= std")


@lru_cache(maxsize=64)
def _unit_covariance(width: int, drift: float) -> Description:
    def near_zero(moments: Moments) -> list[cp.Constraint]:
        return [cp.norm(moments.mean) <= drift if drift else moments.mean == 0]

    return Description.of(width, near_zero, unit_covariance=True)


@lru_cache(maxsize=64)
def _unit_variances(width: int) -> Description:
    return Description.of(
        width,
        lambda moments: [moments.mean == 0, moments.lifted_mean <= 1],
        lifted=width,
        lifting=lambda u, w: [cp.SOC(w + 1, cp.vstack([w - 1, 2 * u]), axis=0)],
        order=2,
    )


def covariance_factor(cov: Floats) -> Floats:
    """A matrix ``F`` of full column rank with ``F @ F.T == cov``; triangular if cov is regular."""
    std = np.sqrt(np.diag(cov))
    safe = np.where(std > 0, std, 1.0)
    correlation = cov / np.outer(safe, safe)
    try:
        factor = np.linalg.cholesky(correlation)
        if np.diag(factor).min() > _LEAST_PIVOT:
            return std[:, None] * factor
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(correlation)
    keep = values > tolerances.ROUNDING * len(cov)
    return std[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def _two_point(coordinate: int, mean: float, std: float, lower: float, upper: float) -> Discrete:
    """The law on two points of the range, as near to symmetric as it allows."""
    if std == 0:
        return Discrete(np.array([coordinate]), np.array([[mean]]), np.ones(1))
    down = min(max(std, std**2 / (upper - mean)), mean - lower)
    up = std**2 / down
    points = np.clip([[mean - down], [mean + up]], lower, upper)
    return Discrete(np.array([coordinate]), points, np.array([up, down]) / (up + down))
