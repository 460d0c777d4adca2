"""The second-moment set for a mean and a covariance that were estimated (Delage and Ye 2010)."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, as_floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.second_moments import DelageYeData
from dro_toolkit.sets.checks import (
    check_spread,
    check_support,
    read_second_moments,
)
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
    _cov: Floats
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
        data = DelageYeData(
            center=mean,
            cov=gamma2 * np.asarray(cov),
            std=np.sqrt(gamma2) * std,
            drift=float(np.sqrt(min(gamma1 / gamma2, 1))),
            lower=np.where(std > 0, lower, mean),
            upper=np.where(std > 0, upper, mean),
        )
        self._freeze(
            _layout=layout, _data=data, _cov=cov, _ends=(lower, upper), gamma1=gamma1, gamma2=gamma2
        )

    @property
    def mean(self) -> Any:
        """The centre of the ellipsoid that holds the mean."""
        return self._layout.wrap(self._data.center)

    @property
    def cov(self) -> Any:
        """The matrix that shapes the ellipsoid and the bound on the second moments."""
        return labelled_covariance(self._layout, self._cov)


def _radius(name: str, value: Any) -> float:
    radius = as_floats(name, value, InvalidSetError)
    if radius.shape:
        raise InvalidSetError(f"{name} has shape {radius.shape}, but must be one number.")
    check_spread(Layout(()), name, radius)
    return float(radius)
