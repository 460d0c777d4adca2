"""Phase 1 of Algorithm MCF (Roos 2021, sections 4.3 and 4.4): where the climbs begin.

Each family yields directions. A starting *point* need not be feasible: it stands for the
subgradient there, which is all that the first step of a climb uses.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dro_toolkit.algorithms.convex_max.objective import Objective
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.trust_region import maximize_on_ball

FAMILIES = ("center", "random", "box")

Directions = Iterator[Floats | None]
_RETREAT = (1 - 1e-9, 1 - 1e-6, 1 - 1e-3, *0.5 ** np.arange(1, 20))
"""Where a point has no subgradient, these shares of the way to it from the middle are tried."""
_SAME_MINIMIZER = 1e-6
"""Minimisers closer than this share of the set's width count as one."""


class Starts:
    """The first directions for one objective over one region. None is a start that fell through."""

    def __init__(
        self, objective: Objective, region: Region, rng: np.random.Generator, random_starts: int
    ) -> None:
        self._objective, self._region = objective, region
        self._rng, self._random_starts = rng, random_starts

    def at(self, point: Floats) -> Floats | None:
        """The subgradient at ``point`` or, where there is none, nearer the middle of the set."""
        point = point[: self._region.size]
        direction = self._objective.direction(point)
        if direction is not None:
            return direction
        anchor = self._region.anchor[: self._region.size]
        for share in _RETREAT:
            direction = self._objective.direction(anchor + share * (point - anchor))
            if direction is not None:
                break
        return direction

    def random(self) -> Directions:
        """Directions uniform on the sphere (section 4.3.5)."""
        for _ in range(self._random_starts):
            yield self._rng.standard_normal(self._region.size)

    def box(self) -> Directions:
        """From the corner of the bounding box that is furthest from a minimiser (section 4.4.3)."""
        lower, upper = self._region.box
        for origin in self._minimizers:
            reach = 1 + np.abs(origin)
            low = np.where(np.isfinite(lower), lower, np.minimum(origin, upper) - reach)
            high = np.where(np.isfinite(upper), upper, np.maximum(origin, lower) + reach)
            corner = np.where(high - origin >= origin - low, high, low)
            yield from self._towards(origin, corner, line=origin is self._minimizers[0])

    def center(self) -> Directions:
        """From the maximisers of a Taylor model on ellipsoids at the analytic centre (4.4.2).

        Between the inscribed and the circumscribing ellipsoid comes one that is scaled to touch
        the boundary. When the set is an ellipsoid, that one is the set itself (section 4.3.2).
        """
        ellipsoid = self._region.ellipsoid
        if ellipsoid is None:
            return
        center, axes = ellipsoid.center, ellipsoid.axes
        offsets = np.array(self._region.landmarks)[:, : self._region.size] - center
        touching = np.linalg.norm(np.linalg.lstsq(axes, offsets.T)[0], axis=0).max()
        for origin in self._minimizers:
            slope, curvature = self._taylor(origin, center, axes)
            for radius in (touching, 1.0, ellipsoid.outer):
                furthest = center + axes @ maximize_on_ball(slope, curvature, radius)
                yield from self._towards(origin, furthest, line=radius == 1.0)

    def far_away(self) -> Directions:
        """Subgradients at distant points, which expose growth along a ray of an unbounded set."""
        anchor = self._region.anchor[: self._region.size]
        distance = 1e6 * (1 + np.abs(anchor).max())
        lower, upper = self._region.box
        up, down = np.isinf(upper), np.isinf(lower)
        for sign, is_open in ((1, up), (-1, down)):
            for entry in np.flatnonzero(is_open):
                yield self.at(anchor + sign * distance * (np.arange(len(anchor)) == entry))
        for heading in self._rng.standard_normal((20, len(anchor))):
            yield self.at(anchor + distance * (up | down) * heading)
            yield self.at(anchor + distance * (up * 1 - down) * np.abs(heading))

    @cached_property
    def _minimizers(self) -> list[Floats]:
        """The minimiser over the set, then the unconstrained one if it exists and differs."""
        region, expr = self._region, self._objective.expr
        inside = region.relaxation.minimizer(expr, True, region.clock)
        if inside is None:
            inside = region.anchor[: region.size]
        overall = region.relaxation.minimizer(expr, False, region.clock)
        if overall is None or np.allclose(
            overall, inside, atol=_SAME_MINIMIZER * np.ptp(region.landmarks)
        ):
            return [inside]
        return [inside, overall]

    def _towards(self, origin: Floats, furthest: Floats, line: bool) -> Directions:
        """The furthest point itself, the direction method and the line method (section 4.3.3)."""
        yield self.at(furthest)
        yield furthest - origin
        if line:
            crossing = self._region.relaxation.far_crossing(origin, furthest, self._region.clock)
            yield None if crossing is None else self.at(crossing)

    def _taylor(self, origin: Floats, center: Floats, axes: Floats) -> tuple[Floats, Floats]:
        """The second-order model at ``origin``, as ``slope @ u + u @ curvature @ u / 2``.

        The Hessian is a secant over a tenth of each axis, so that a kink counts as curvature.
        Where that fails or is zero, the Euclidean distance takes its place.
        """
        gradient = self._objective.subgradient(origin)
        rises = np.zeros_like(axes)
        for j, axis in enumerate(axes.T):
            self._region.clock.check()
            ahead = self._objective.subgradient(origin + 0.1 * axis)
            behind = self._objective.subgradient(origin - 0.1 * axis)
            if ahead is not None and behind is not None:
                rises[:, j] = (ahead - behind) / 0.2
        with np.errstate(all="ignore"):
            curvature = axes.T @ rises
            slope = rises.T @ (center - origin) + (0 if gradient is None else axes.T @ gradient)
            scale = np.abs(curvature).max() + np.abs(slope).max()
        if not curvature.any() or not np.isfinite(scale):
            return axes.T @ (center - origin), axes.T @ axes
        return slope / scale, (curvature / scale + curvature.T / scale) / 2
