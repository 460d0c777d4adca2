"""The ball around a mean and a covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import read_table
from dro_toolkit.set_data.gelbrich import GelbrichData
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import read_second_moments, read_spread
from dro_toolkit.sets.views import labelled_covariance


class Gelbrich(UncertaintySet):
    """All laws whose mean ``m`` and covariance ``C`` lie within ``radius`` of the given ones::

        norm(m - mean)^2 + trace(C + cov - 2 sqrt(sqrt(cov) @ C @ sqrt(cov))) <= radius^2

    The set holds the Wasserstein ball of order 2 and this radius around every law with the given
    moments (Gelbrich 1990). The radius is in the units of ``z``, so its entries should share one.
    ``cov`` may be singular. The support is unbounded, and radius 0 gives `Chebyshev`.
    """

    _shown = ("mean", "cov", "radius")
    _cov: Floats
    radius: float

    def __init__(self, mean: Any, cov: Any, radius: float) -> None:
        if cov is None:
            raise InvalidSetError("cov is None, but must be a covariance matrix.")
        layout, cov, (mean, _) = read_second_moments(mean, cov, None)
        layout.require(np.isfinite(mean), "mean", mean, "must be finite.")
        radius = read_spread("radius", radius)
        nominal = replace(ChebyshevData.of(mean, cov), name=type(self).__name__)
        data = GelbrichData.of(nominal, radius) if radius else nominal
        self._freeze(_layout=layout, _data=data, _cov=cov, radius=radius)

    @classmethod
    def from_samples(cls, data: Any, radius: float, *, missing: str = "error") -> Gelbrich:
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
