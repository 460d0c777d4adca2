"""Balls of laws around the empirical law of some observations."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from dro_toolkit.arrays import as_floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import Table, read_table
from dro_toolkit.set_data.samples import BallData, DivergenceData, WassersteinData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.views import WithRange

_KINDS = {
    "kl": ("kl", "kullbackleibler"),
    "chi2": ("chi2", "chisquare", "chisquared"),
    "tv": ("tv", "totalvariation"),
}


class Ball(UncertaintySet):
    """What `Wasserstein` and `Divergence` share."""

    _data: BallData
    radius: float

    @classmethod
    def from_samples(cls, data: Any, radius: float, **keywords: Any) -> Self:
        """The constructor, under the name that the moment sets use."""
        build: Any = cls
        return build(data, radius, **keywords)

    def _read(self, samples: Any, radius: Any, missing: str) -> Table:
        table = read_table(samples, "samples", missing=missing, least=1)
        size = as_floats("radius", radius, InvalidSetError)
        if size.shape or not 0 <= size < np.inf:
            raise InvalidSetError(f"radius is {radius!r}, but must be one finite number >= 0.")
        self._freeze(_layout=table.layout, radius=float(size))
        return table

    @property
    def samples(self) -> Any:
        """The observations, one a row."""
        return self._layout.wrap_rows(self._data.points.copy())


class Wasserstein(Ball, WithRange):
    """All laws that the empirical law can be moved to, at a mean distance of at most ``radius``.

    This is the type-1 Wasserstein ball (Mohajerin Esfahani and Kuhn 2018).

    Parameters
    ----------
    samples
        The observations, one a row: an array or a DataFrame.
    radius
        In the units of the data; 0 gives the sample average.
    norm
        1, 2 or ``numpy.inf``: how the distance between two points is measured.
    lower, upper
        The support, which has to hold the observations. None is the sample's own, with a warning.
    missing
        ``"drop"`` leaves out rows with a missing value, which are otherwise an error.
    """

    _shown = ("samples", "radius", "norm", "lower", "upper")
    norm: float

    def __init__(
        self,
        samples: Any,
        radius: float,
        *,
        norm: Any = 1,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        missing: str = "error",
    ) -> None:
        table = self._read(samples, radius, missing)
        order = np.inf if isinstance(norm, str) and norm.lower() == "inf" else norm
        if np.ndim(order) or isinstance(order, bool) or order not in (1, 2, np.inf):
            raise InvalidSetError(f"norm is {norm!r}, but must be 1, 2 or numpy.inf.")
        ends = table.support(lower, upper)
        box = {"lower": ends[0], "upper": ends[1]} if self.radius > 0 else {}
        data = WassersteinData.around(table.rows.copy(), self.radius, norm=float(order), **box)
        self._freeze(_data=data, _ends=ends, norm=data.norm)


class Divergence(Ball):
    """All reweightings ``q`` of the ``N`` observations within ``radius`` of equal weights.

    ``kind`` is ``"kl"`` for ``sum(q log(N q))``, ``"chi2"`` for ``mean((N q - 1)^2)``, or ``"tv"``
    for ``sum(|q - 1 / N|) / 2`` (Ben-Tal et al. 2013). Radius 0 gives the sample average. No law
    of the set puts weight on a point that was not observed. ``missing`` is as for `Wasserstein`.
    """

    _shown = ("samples", "radius", "kind")
    kind: str

    def __init__(
        self, samples: Any, radius: float, *, kind: str = "kl", missing: str = "error"
    ) -> None:
        table = self._read(samples, radius, missing)
        spelled = "".join(filter(str.isalnum, str(kind).lower()))
        name = next((name for name, spellings in _KINDS.items() if spelled in spellings), None)
        if name is None:
            raise InvalidSetError(f"kind is {kind!r}, but must be 'kl', 'chi2' or 'tv'.")
        self._freeze(
            _data=DivergenceData.around(table.rows.copy(), self.radius, kind=name), kind=name
        )
