"""Sets given by a mean, a mean absolute deviation and a range (Postek et al. 2018)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout, broadcast, flag
from dro_toolkit.bounds.three_point import largest_mad
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.sets.checks import check_mean, check_spread
from dro_toolkit.sets.fitting import MeanMADFit
from dro_toolkit.sets.views import WithMean, WithRange
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE


class MeanMADFamily(MeanMADFit, WithMean, WithRange):
    """What `MeanMAD` and `MeanMADBeta` share."""

    _data: MeanMADData
    _stated_mad: Floats | None
    independent: bool
    at_most: bool

    def _store(
        self,
        layout: Layout,
        mean: Floats,
        mad: Floats | None,
        lower: Floats,
        upper: Floats,
        independent: bool,
        at_most: bool,
    ) -> None:
        check_mean(layout, mean, lower, upper)
        most = largest_mad(mean, lower, upper)
        if mad is not None:
            check_spread(layout, "mad", mad)
        if mad is not None and not at_most:
            # On a half-line the largest MAD is approached but not attained.
            closed = np.isfinite(upper - lower)
            slack = EDGE_OF_POSSIBLE * most + 8 * np.spacing(np.abs(mean))
            layout.require(
                np.where(closed, mad <= most + slack, mad < most) | (mad == 0),
                "mad",
                mad,
                lambda i: (
                    f"mean {mean[i]:g} on [{lower[i]:g}, {upper[i]:g}] allows "
                    f"{'at most' if closed[i] else 'only less than'} {most[i]:g}; "
                    "lower it or widen the support."
                ),
            )
        independent = flag("independent", independent)
        data = MeanMADData.of(mean, mad, lower, upper, independent=independent, at_most=at_most)
        self._freeze(
            _layout=layout,
            _data=data,
            _stated_mad=mad,
            _ends=(lower, upper),
            independent=independent,
            at_most=data.at_most,
        )

    @property
    def mad(self) -> Any:
        """The mean absolute deviation of each entry, or None if it is not known."""
        return None if self._stated_mad is None else self._layout.wrap(self._stated_mad)


class MeanMAD(MeanMADFamily):
    """All laws with ``E z = mean``, ``E |z - mean| = mad`` and ``lower <= z <= upper``, by entry.

    Parameters
    ----------
    mean, mad, lower, upper
        Scalars, arrays or pandas objects; they broadcast. ``mad`` is the mean absolute deviation
        from the mean, at most ``2 (mean - lower) (upper - mean) / (upper - lower)``. With
        ``mad=None`` only the mean and the range are known. An entry with ``mad=0`` is certain.
    independent
        Whether the entries are mutually independent. By default their dependence is unknown.
    at_most
        Whether ``mad`` is an upper bound instead of an equality.
    """

    _shown = ("mean", "mad", "lower", "upper", "independent", "at_most")

    def __init__(
        self,
        mean: Any,
        mad: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        independent: bool = False,
        at_most: bool = False,
    ) -> None:
        layout, (mean, spread, lower, upper) = broadcast(
            mean=mean, mad=0 if mad is None else mad, lower=lower, upper=upper
        )
        known = None if mad is None else spread
        self._store(layout, mean, known, lower, upper, independent, flag("at_most", at_most))


class MeanMADBeta(MeanMADFamily):
    """The laws of `MeanMAD` that also have ``P(z >= mean) = beta``, entry by entry.

    ``beta`` lies between ``mad / (2 (upper - mean))`` and ``1 - mad / (2 (mean - lower))``. It
    leaves the worst case of a convex function as it is, and fixes the best case.
    """

    _shown = ("mean", "mad", "beta", "lower", "upper", "independent")
    _fitted = ("mean", "mad", "beta")

    def __init__(
        self,
        mean: Any,
        mad: Any,
        beta: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        independent: bool = False,
    ) -> None:
        layout, (mean, mad, beta, lower, upper) = broadcast(
            mean=mean, mad=mad, beta=beta, lower=lower, upper=upper
        )
        self._store(layout, mean, mad, lower, upper, independent, at_most=False)
        layout.require((beta >= 0) & (beta <= 1), "beta", beta, "a probability lies in [0, 1].")
        varies = self._data.mad > 0
        least = self._data.mad / (2 * np.where(varies, upper - mean, 1))
        most = 1 - self._data.mad / (2 * np.where(varies, mean - lower, 1))
        inside = (
            (least - EDGE_OF_POSSIBLE <= beta)
            & (beta <= most + EDGE_OF_POSSIBLE)
            & (beta > 0)
            & (beta < 1)
        )
        layout.require(
            inside | ~varies,
            "beta",
            beta,
            lambda i: (
                f"mean {mean[i]:g} and mad {mad[i]:g} on [{lower[i]:g}, {upper[i]:g}] need it "
                f"between {least[i]:g} and {most[i]:g}, and neither 0 nor 1; "
                "change it, or use MeanMAD."
            ),
        )
        beta = np.clip(beta, least, np.maximum(least, most))
        self._freeze(_data=replace(self._data, name="MeanMADBeta", beta=beta))

    @property
    def beta(self) -> Any:
        """The probability that each entry is at least its mean."""
        return self._layout.wrap(np.asarray(self._data.beta))
