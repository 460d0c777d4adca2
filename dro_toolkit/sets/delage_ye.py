"""The second-moment set for a mean and a covariance that were estimated (Delage and Ye 2010)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout, Mask, as_floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import (
    check_spread,
    check_support,
    covariance_factor,
    read_second_moments,
)
from dro_toolkit.sets.interval_mad import IntervalMAD
from dro_toolkit.sets.views import WithRange, labelled_covariance


class DelageYe(WithRange):
    """All laws on ``lower <= z <= upper`` whose first two moments are near the given ones::

        (E z - mean) @ inv(cov) @ (E z - mean) <= gamma1
        E outer(z - mean, z - mean) <= gamma2 * cov      (in the semidefinite order)

    ``Chebyshev.from_samples(data, confidence=...)`` returns one. ``cov`` may be singular, and
    ``z - mean`` then lies in its range. The mean of an entry that varies must lie strictly inside
    its range. ``gamma1 >= 0`` and ``gamma2 > 0`` are numbers.
    """

    _shown = ("mean", "cov", "gamma1", "gamma2", "lower", "upper")
    _center: Floats
    _cov: Floats
    _std: Floats
    gamma1: float
    gamma2: float

    def __init__(
        self,
        mean: Any,
        cov: Any,
        gamma1: float,
        gamma2: float,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> None:
        if cov is None:
            raise InvalidSetError("cov is None, but must be a covariance matrix.")
        layout, cov, (mean, std, lower, upper) = read_second_moments(
            mean, cov, None, lower=lower, upper=upper
        )
        check_support(layout, lower, upper)
        layout.require(
            np.isfinite(mean)
            & np.where(std > 0, (lower < mean) & (mean < upper), (lower <= mean) & (mean <= upper)),
            "mean",
            mean,
            lambda i: f"must lie inside the support [{lower[i]:g}, {upper[i]:g}]; widen that.",
        )
        gamma1, gamma2 = _radius("gamma1", gamma1), _radius("gamma2", gamma2)
        if gamma2 == 0:
            raise InvalidSetError("gamma2 is 0, but must be positive; 1 keeps cov as the bound.")
        self._freeze(
            _layout=layout,
            _center=mean,
            _cov=cov,
            _std=std,
            _lower=np.where(std > 0, lower, mean),
            _upper=np.where(std > 0, upper, mean),
            _ends=(lower, upper),
            gamma1=gamma1,
            gamma2=gamma2,
        )

    @property
    def mean(self) -> Any:
        """The centre of the ellipsoid that holds the mean."""
        return self._layout.wrap(self._center)

    @property
    def cov(self) -> Any:
        """The matrix that shapes the ellipsoid and the bound on the second moments."""
        return labelled_covariance(self._layout, self._cov)

    @cached_property
    def _factor(self) -> Floats:
        """``F`` with ``z = mean + F @ u`` and ``E outer(u, u)`` at most the identity."""
        return covariance_factor(self._cov) * np.sqrt(self.gamma2)

    @cached_property
    def _spread(self) -> Floats:
        """The largest root mean square distance of each entry from the centre."""
        return self._std * np.sqrt(self.gamma2)

    @property
    def _drift(self) -> float:
        """The largest norm of ``E u``."""
        return float(np.sqrt(min(self.gamma1 / self.gamma2, 1)))

    @cached_property
    def _confined(self) -> Mask:
        """The coordinates that vary and have a finite end."""
        return (self._std > 0) & (np.isfinite(self._lower) | np.isfinite(self._upper))

    @property
    def _is_free(self) -> bool:
        """Whether the support rules out no law."""
        return not self._confined.any()

    def _constraints(self, z: Any) -> list[Any]:
        return in_range(z, self._center, self._std, self._factor)

    def _member(self, coordinates: Ints) -> Law:
        return Discrete(coordinates, self._center[None, coordinates], np.ones(1))

    def _relaxed(self) -> tuple[UncertaintySet, str] | None:
        center, reach = self._center, self._drift * self._spread
        larger = IntervalMAD(
            center - reach, center + reach, self._spread, self._lower, self._upper, center=center
        )
        return larger, "the second moments, but for MAD <= std"


def in_range(z: Any, center: Floats, std: Floats, factor: Floats) -> list[Any]:
    """The equalities that a singular covariance ``factor @ factor.T`` imposes on ``z``."""
    varying = np.flatnonzero(std > 0)
    if factor.shape[1] >= len(varying):
        return []
    normals = np.linalg.svd(factor[varying] / std[varying, None])[0][:, factor.shape[1] :].T
    normals = np.where(np.abs(normals) > 1e-13, normals, 0) / std[varying]
    return [normals @ (z[varying] - center[varying]) == 0]


def _radius(name: str, value: Any) -> float:
    radius = as_floats(name, value, InvalidSetError)
    if radius.shape:
        raise InvalidSetError(f"{name} has shape {radius.shape}, but must be one number.")
    check_spread(Layout(()), name, radius)
    return float(radius)
