"""Sets given by a mean, a mean absolute deviation and a range (Postek et al. 2018)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Layout, broadcast, flag
from dro_toolkit.bounds.three_point import ThreePoint, extremal_member, largest_mad, three_point
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import ROUNDING, check_mean, check_spread
from dro_toolkit.sets.fitting import MeanMADFit
from dro_toolkit.sets.views import WithMean, WithRange


class MeanMADFamily(MeanMADFit, WithMean, WithRange):
    """The data that `MeanMAD` and `MeanMADBeta` share."""

    _mean: Floats
    _mad: Floats
    """Capped at the largest MAD possible; infinite only for ``mad=None`` on the whole line."""
    _beta: Floats | None = None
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
            slack = ROUNDING * most + 8 * np.spacing(np.abs(mean))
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
        capped = most if mad is None else np.minimum(mad, most)
        self._freeze(
            _layout=layout,
            _mean=mean,
            _mad=capped,
            _lower=np.where(capped > 0, lower, mean),
            _upper=np.where(capped > 0, upper, mean),
            _stated_mad=mad,
            _ends=(lower, upper),
            independent=flag("independent", independent),
            at_most=at_most or mad is None,
        )

    @property
    def mad(self) -> Any:
        """The mean absolute deviation of each entry, or None if it is not known."""
        return None if self._stated_mad is None else self._layout.wrap(self._stated_mad)

    @property
    def _three_point(self) -> ThreePoint:
        return three_point(self._mean, self._mad, self._lower, self._upper)

    def _marginals(self, coordinates: Ints) -> list[Discrete]:
        """For each coordinate, the law of the set that is worst for every convex function."""
        data = (self._mean, self._mad, self._lower, self._upper)
        beta = None if self._beta is None else self._beta[coordinates]
        points, weights, attained = extremal_member(*(a[coordinates] for a in data), beta=beta)
        return [
            Discrete(coordinates[[i]], points[i, w > 0, None], w[w > 0], bool(attained[i]))
            for i, w in enumerate(weights)
        ]

    @property
    def _may_be_constant(self) -> bool:
        return self.at_most

    def _member(self, coordinates: Ints) -> Law:
        if self.at_most:
            return Discrete(coordinates, self._mean[None, coordinates], np.ones(1))
        return Product([replace(law, attained=True) for law in self._marginals(coordinates)])

    def _components(self) -> np.ndarray:
        return super()._components() if self.independent else np.arange(self.size)

    def _joined(self, others: Sequence[UncertaintySet]) -> UncertaintySet | None:
        parts = [self, *(s for s in others if isinstance(s, type(self)))]
        if len(parts) <= len(others) or any(
            (s.independent and s.size > 1) or s.at_most != self.at_most for s in parts
        ):
            return None
        names = ["_mean", "_mad", "_lower", "_upper"] + ["_beta"] * (self._beta is not None)
        data = {name: np.concatenate([getattr(s, name) for s in parts]) for name in names}
        joined = object.__new__(type(self))
        joined._freeze(
            _layout=Layout(data["_mean"].shape),
            _stated_mad=data["_mad"],
            _ends=(data["_lower"], data["_upper"]),
            independent=False,
            at_most=self.at_most,
            **data,
        )
        return joined

    def _relaxed(self) -> tuple[UncertaintySet, str] | None:
        if self.independent and self.size > 1:
            return self._replaced(type(self), independent=False), "independence"
        if self._beta is not None:
            return self._replaced(MeanMAD, _beta=None), "beta"
        if not self.at_most:
            return self._replaced(MeanMAD, at_most=True), "that the MAD is attained"
        return None

    def _replaced(self, kind: type[MeanMADFamily], **changes: Any) -> MeanMADFamily:
        copy = object.__new__(kind)
        copy._freeze(**{**self.__dict__, **changes})
        return copy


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
    _beta: Floats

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
        varies = self._mad > 0
        least = self._mad / (2 * np.where(varies, upper - mean, 1))
        most = 1 - self._mad / (2 * np.where(varies, mean - lower, 1))
        inside = (least - ROUNDING <= beta) & (beta <= most + ROUNDING) & (beta > 0) & (beta < 1)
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
        self._freeze(_beta=np.clip(beta, least, np.maximum(least, most)))

    @property
    def beta(self) -> Any:
        """The probability that each entry is at least its mean."""
        return self._layout.wrap(self._beta)
