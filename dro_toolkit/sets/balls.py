"""Balls of laws around the empirical law of some observations."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.estimation.table import Table, read_table
from dro_toolkit.set_data.samples import UNSEEN, BallData, DivergenceData
from dro_toolkit.set_data.transport import TransportData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_spread
from dro_toolkit.sets.family import sized
from dro_toolkit.sets.scenarios import read_weights
from dro_toolkit.sets.views import WithRange

_KINDS = {
    "kl": ("kl", "kullbackleibler"),
    "chi2": ("chi2", "chisquare", "chisquared"),
    "tv": ("tv", "totalvariation"),
}
_EXPONENTS = (1, 2, np.inf)
_TYPICAL_RADIUS = 0.1
"""The stand-in for a parameter: a divergence, or a share of the spread of the samples."""


class _Observations(NamedTuple):
    table: Table
    weights: Floats | None


class Ball(UncertaintySet):
    """What `Wasserstein` and `Divergence` share."""

    _data: BallData
    radius: Any

    @classmethod
    def from_samples(cls, data: Any, radius: Any, **keywords: Any) -> Self:
        """The constructor, under the name that the moment sets use."""
        build: Any = cls
        return build(data, radius, **keywords)

    def _read(self, samples: Any, weights: Any, missing: str) -> _Observations:
        table = read_table(samples, "samples", missing=missing, least=1)
        if weights is not None:
            given = read_table(samples, "samples", least=1, lazy=True)
            weights = read_weights(weights, given)[~np.isnan(given.rows).any(axis=1)]
            if not weights.any():
                raise InvalidSetError("weights is 0 for every complete row; fill in the others.")
            self._freeze(_shown=(*self._shown, "weights"))
        self._freeze(_layout=table.layout)
        return _Observations(table, weights)

    @property
    def samples(self) -> Any:
        """The observations, one a row."""
        return self._layout.wrap_rows(self._data.points.copy())

    @property
    def weights(self) -> Floats:
        """The probability of each observation."""
        weights = self._data.point_weights
        return weights * (weights > 2 * UNSEEN)


class Wasserstein(Ball, WithRange):
    """All laws that the samples can be moved to, with ``E cost ** order <= radius ** order``.

    A move costs ``norm(move / scale)`` (Mohajerin Esfahani and Kuhn 2018).

    Parameters
    ----------
    samples
        The observations, one a row: an array or a DataFrame.
    radius
        In the units of the data, or of ``scale``; 0 gives the sample average. It may be a
        ``cp.Parameter``.
    norm
        1, 2 or ``numpy.inf``: how the length of a move is measured.
    order
        1, 2 or ``numpy.inf``. Order 2 keeps a squared loss finite. With order infinity no sample
        moves further than ``radius``.
    scale
        One number >= 0 for each column. A column with scale 0 cannot move, as a label or a
        response; the loss may be any function of it.
    weights
        The probabilities of the samples, by default equal.
    lower, upper
        The support, which has to hold the observations. None is the sample's own, with a warning.
    missing
        ``"drop"`` leaves out rows with a missing value, which are otherwise an error. The other
        rows share their weight.
    """

    _shown = ("samples", "radius", "norm", "lower", "upper")
    norm: float
    order: float
    _scale: Floats

    def __init__(
        self,
        samples: Any,
        radius: Any,
        *,
        norm: Any = 1,
        order: Any = 1,
        scale: Any = None,
        weights: Any = None,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        missing: str = "error",
    ) -> None:
        table, weights = self._read(samples, weights, missing)
        norm, order = _exponent("norm", norm), _exponent("order", order)
        stated = ("order",) * (order != 1) + ("scale",) * (scale is not None)
        scale = table.layout.align("scale", 1 if scale is None else scale, InvalidSetError)
        check_spread(table.layout, "scale", scale)
        ends = table.support(lower, upper)
        shape = {"norm": norm, "order": order}
        rows, moving = table.rows.copy(), scale > 0
        build = partial(TransportData.of, rows, weights, ends, scale=scale, **shape)
        typical = _TYPICAL_RADIUS * (table.std[moving] / scale[moving]).max(initial=0) or 1.0
        self._freeze(_ends=ends, _scale=scale, **shape, **sized("radius", radius, build, typical))
        self._freeze(_shown=(*self._shown, *stated))

    @property
    def scale(self) -> Any:
        """The unit in which each entry moves."""
        return self._layout.wrap(self._scale.copy())


class Divergence(Ball):
    """All reweightings ``q`` of the observations within ``radius`` of their ``weights`` ``w``.

    ``kind`` is ``"kl"`` for ``sum(q log(q / w))``, ``"chi2"`` for ``sum((q - w)^2 / w)``, or
    ``"tv"`` for ``sum(|q - w|) / 2`` (Ben-Tal et al. 2013). The weights are equal by default, and
    radius 0 keeps them. No law of the set puts weight on a point that is not listed, and only
    ``"tv"`` on one of weight 0. ``radius`` may be a ``cp.Parameter``, and ``missing`` is as for
    `Wasserstein`.
    """

    _shown = ("samples", "radius", "kind")
    kind: str

    def __init__(
        self,
        samples: Any,
        radius: Any,
        *,
        kind: str = "kl",
        weights: Any = None,
        missing: str = "error",
    ) -> None:
        table, weights = self._read(samples, weights, missing)
        spelled = "".join(filter(str.isalnum, str(kind).lower()))
        name = next((name for name, spellings in _KINDS.items() if spelled in spellings), None)
        if name is None:
            raise InvalidSetError(f"kind is {kind!r}, but must be 'kl', 'chi2' or 'tv'.")
        build = partial(DivergenceData.of, table.rows.copy(), weights, kind=name)
        self._freeze(kind=name, **sized("radius", radius, build, _TYPICAL_RADIUS))


def _exponent(name: str, value: Any) -> float:
    number = np.inf if isinstance(value, str) and value.lower() == "inf" else value
    plain = isinstance(number, Real) and not isinstance(number, bool)
    if (
        not (plain or (isinstance(number, np.ndarray) and not number.shape))
        or number not in _EXPONENTS
    ):
        raise InvalidSetError(f"{name} is {value!r}, but must be 1, 2 or numpy.inf.")
    return float(number)
