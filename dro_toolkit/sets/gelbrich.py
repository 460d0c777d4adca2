"""The ball around a mean and a covariance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import read_table
from dro_toolkit.set_data.gelbrich import GelbrichData
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import read_second_moments
from dro_toolkit.sets.family import sized
from dro_toolkit.sets.views import labelled_covariance

_TYPICAL_SHARE = 0.25
"""While a parameter has no value, the radius is this share of the largest deviation."""


class Gelbrich(UncertaintySet):
    """All laws whose mean ``m`` and covariance ``C`` lie within ``radius`` of the given ones::

        norm(m - mean)^2 + trace(C + cov - 2 sqrt(sqrt(cov) @ C @ sqrt(cov))) <= radius^2

    The set holds the Wasserstein ball of order 2 and this radius around every law with the given
    moments (Gelbrich 1990). The radius is in the units of ``z``, so its entries should share one.
    It may be a ``cp.Parameter``, and 0 gives `Chebyshev`. ``cov`` may be singular. The support is
    unbounded.
    """

    _shown = ("mean", "cov", "radius")
    _cov: Floats
    radius: Any

    def __init__(self, mean: Any, cov: Any, radius: Any) -> None:
        if cov is None:
            raise InvalidSetError("cov is None, but must be a covariance matrix.")
        layout, cov, (mean, _) = read_second_moments(mean, cov, None)
        layout.require(np.isfinite(mean), "mean", mean, "must be finite.")
        nominal = replace(ChebyshevData.of(mean, cov), name=type(self).__name__)
        typical = _TYPICAL_SHARE * float(nominal.std.max()) or 1.0
        ball = sized("radius", radius, partial(_around, nominal), typical)
        self._freeze(_layout=layout, _cov=cov, **ball)

    @classmethod
    def from_samples(cls, data: Any, radius: Any, *, missing: str = "error") -> Gelbrich:
        """The ball around the mean and the covariance of the observations, one a row.

        The covariance has the divisor ``n``, so the set holds the empirical law. There may be fewer
        rows than columns. ``missing="drop"`` leaves out rows with a missing value.
        """
        table = read_table(data, missing=missing)
        return cls(table.layout.wrap(table.mean), table.cov, radius)

    @property
    def mean(self) -> Any:
        """The mean at the centre of the ball."""
        return self._layout.wrap(self._data.center)

    @property
    def cov(self) -> Any:
        """The covariance at the centre of the ball."""
        return labelled_covariance(self._layout, self._cov)


def _around(nominal: ChebyshevData, radius: float) -> GelbrichData | ChebyshevData:
    return GelbrichData.of(nominal, radius) if radius else nominal
