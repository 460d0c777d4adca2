"""The first moments of a scalar, and perhaps its shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.hankel import examine, quadrature, recentred
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.distributions.uniforms import Uniforms
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.tolerances import EDGE_OF_POSSIBLE

_LOST = 1e-5
"""The largest rounding error that a standardised moment may inherit."""
_ONE_POINT = 1e-12
"""A law that stays this near to its center, in standard units, is constant."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentsData(SetData):
    """``z = center + scale * x``, where the first moments of ``x`` are known.

    For a unimodal law the center is the mode, and ``z = center + scale * x * U`` with ``U`` uniform
    on [0, 1] and independent of ``x`` (Khinchine 1938).
    """

    name: str = "Moments"
    mean: Floats
    moments: Floats
    """As the user stated them: raw, or if ``central`` the mean and the central moments."""
    central: bool
    symmetric: bool
    unimodal: bool
    variance: float | None
    scale: float
    mixing: Floats
    """``1, E x, E x^2, ...``."""
    only: tuple[Floats, Floats] | None
    """The points and weights of ``x``, if the moments leave one law."""

    @classmethod
    def of(
        cls,
        moments: Floats,
        lower: float = -np.inf,
        upper: float = np.inf,
        symmetric: bool = False,
        mode: float | None = None,
        central: bool = False,
    ) -> MomentsData:
        """Find the moments of ``x``, and check that it has a law. A ``mode`` makes it unimodal."""
        mean, order, unimodal = float(moments[0]), len(moments), mode is not None
        center = mean if symmetric or mode is None else mode
        origin = mean if central else 0.0
        about = np.array([1.0, mean - origin, *moments[1:]])
        room = np.array([center - lower, upper - center])
        room = np.full(2, room.min()) if symmetric else room
        variance, scale = (
            None,
            min(
                room[np.isfinite(room) & (room > 0)], default=abs(mean - center) or abs(mean) or 1.0
            ),
        )
        if order > 1:
            values, errors = recentred(about[:3], mean - origin, 1.0)
            variance = 0.0 if abs(values[2]) <= 4 * errors[2] else float(values[2])
            scale = np.sqrt(abs(variance) + (mean - center) ** 2) or abs(mean) or 1.0
        mixing, errors = recentred(about, center - origin, scale)
        if variance != 0 and (lost := errors > _LOST * np.maximum(np.abs(mixing), 1)).any():
            raise InvalidSetError(
                f"moments[{np.argmax(lost) - 1}] has too few digits left: the mean is "
                f"{abs(mean) / scale:.3g} standard deviations from zero. Pass the mean and the "
                "central moments, with central=True."
            )
        factors = np.arange(1, order + 2) if unimodal else np.ones(order + 1)
        mixing, errors = mixing * factors, errors * factors

        def refuse(k: int, limit: float, must: str) -> InvalidSetError:
            nearest = moments[k - 1] + (limit - mixing[k]) * scale**k / factors[k]
            return InvalidSetError(
                f"moments[{k - 1}] is {moments[k - 1]:.10g}, but {must} {nearest:.10g}; "
                "correct it, or assume less."
            )

        if symmetric:
            for k in range(1, order + 1, 2):
                if abs(mixing[k]) > 8 * errors[k] + EDGE_OF_POSSIBLE * max(1, mixing[k - 1]):
                    raise refuse(k, 0.0, "a symmetric law with the moments before it has")
            mixing[1::2] = 0
        verdict = examine(mixing, errors, -room[0] / scale, room[1] / scale)
        if k := verdict.order:
            shape = "symmetric " * symmetric + "unimodal " * unimodal
            side = "at least" if verdict.limit > mixing[k] else "at most"
            where = f"on [{lower:g}, {upper:g}]"
            where += f" with mode {center:g} and" if unimodal else " with"
            raise refuse(k, verdict.limit, f"a {shape}law {where} the moments before it has {side}")
        ends = np.array([lower, upper])
        if symmetric:
            ends = np.where(room < np.abs(ends - center), center + room * [-1, 1], ends)
        if verdict.only is not None and not np.abs(verdict.only[0]).max() > _ONE_POINT:
            ends = np.full(2, mean)
        return cls(
            mean=np.array([mean]),
            center=np.array([center]),
            lower=ends[:1].copy(),
            upper=ends[1:].copy(),
            moments=moments,
            central=central,
            symmetric=symmetric,
            unimodal=unimodal,
            variance=variance,
            scale=float(scale),
            mixing=mixing,
            only=verdict.only,
        )

    def deviation_scale(self) -> Floats:
        return np.array([self.scale])

    def member(self, coordinates: Ints) -> Law:
        center = self.center[0]
        lower, upper = ((end[0] - center) / self.scale for end in (self.lower, self.upper))
        points, weights = self.only or quadrature(self.mixing, lower, upper)
        points = np.clip(center + self.scale * points, self.lower, self.upper)
        if self.unimodal:
            return Uniforms(coordinates, np.full(len(points), center), points, weights)
        return Discrete(coordinates, points[:, None], weights)

    def relaxed(self) -> Relaxation:
        if self.symmetric or self.unimodal:
            ends, symmetric = (self.lower[0], self.upper[0]), self.symmetric and self.unimodal
            larger = MomentsData.of(self.moments, *ends, symmetric, central=self.central)
            return Relaxation(larger, "unimodality" if self.unimodal else "symmetry")
        if self.variance is None:
            return Relaxation(MeanMADData.of(self.mean, None, self.lower, self.upper), "")
        cov = np.array([[self.variance]])
        second = ChebyshevData.of(self.mean, cov, lower=self.lower, upper=self.upper)
        return Relaxation(second, "the moments past the second" if len(self.moments) > 2 else "")
