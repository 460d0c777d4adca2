"""Wasserstein balls: the samples may move, at a cost that a norm and an order set."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.description import (
    Constraints,
    Description,
    DescriptionSize,
    Focus,
    Moments,
    absolute_values,
    axes,
)
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.set_data.setting import Setting

_RELEASED = 1e-3
"""In a larger ball without labels, the radius moves a label by this share of its spread."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportData(BallData):
    """``E norm(move / scale) ** order <= radius ** order``; a *label* has scale 0, and stays.

    Each subclass has routes of its own, so that a rule meets only the balls that it is meant for.
    """

    name: str = "Wasserstein"
    norm: float
    order: float
    scale: Floats

    @staticmethod
    def of(
        points: Floats,
        weights: Floats | None,
        ends: tuple[Floats, Floats],
        radius: float,
        *,
        norm: float,
        order: float,
        scale: Floats,
    ) -> TransportData:
        """The ball within the box ``ends``, as the subclass that fits."""
        if radius == 0 or not scale.any():
            ones = np.ones(len(scale))
            return WassersteinData.around(points, 0.0, weights, norm=norm, order=1.0, scale=ones)
        reach = radius * scale if order == np.inf else np.where(scale > 0, np.inf, 0.0)
        stated = {"ends": ends} if order == np.inf else {}
        return _kind(order, scale).around(
            points,
            radius,
            weights,
            lower=np.maximum(ends[0], points.min(axis=0) - reach),
            upper=np.minimum(ends[1], points.max(axis=0) + reach),
            norm=norm,
            order=order,
            scale=scale,
            **stated,
        )

    def changed(self, **changes: Any) -> TransportData:
        """The ball with other values in some fields, as the subclass that fits them."""
        stated = {field.name: getattr(self, field.name) for field in fields(self)} | changes
        return _kind(stated["order"], stated["scale"])(**stated)

    @property
    def on_samples(self) -> bool:
        return self.radius == 0

    @property
    def labels(self) -> Mask:
        return self.scale == 0

    @property
    def is_scattered(self) -> bool:
        differ = (self.lower < self.upper)[self.labels].any()
        return bool(self.on_samples or self.order == np.inf or differ)

    def walls(self, points: Floats) -> tuple[Mask, Mask]:
        """For each point and coordinate, whether the lower and the upper end can stop a move."""
        reach = self.radius * self.scale if self.order == np.inf else np.inf
        below, above = points - reach < self.lower, points + reach > self.upper
        return below & ~self.labels, above & ~self.labels

    @cached_property
    def walled(self) -> Mask:
        """The coordinates in which the box can stop the move of some point."""
        return np.asarray(np.logical_or(*self.walls(self.points)).any(axis=0))

    def deviation_scale(self) -> Floats:
        return np.maximum(super().deviation_scale(), self.radius * self.scale)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.on_samples or not self.is_scattered:
            return super().constraints(z)
        if self.order < np.inf:
            seen = np.unique(self.points[:, self.labels], axis=0)
            shares = cp.Variable(len(seen))
            return [
                z[np.flatnonzero(self.labels)] == shares @ seen,
                shares >= 0,
                cp.sum(shares) == 1,
            ]
        # Each point that the box stops has a move of its own, and the others share one.
        stopped = np.asarray(np.logical_or(*self.walls(self.points)).any(axis=1))
        owners = np.vstack([np.eye(len(stopped))[stopped], ~stopped])
        shares, moves = cp.Variable(len(self.points)), cp.Variable((len(owners), self.size))
        steps = moves @ np.diag(self.radius * self.scale)
        constraints = [
            z == shares @ self.points + cp.sum(steps, axis=0),
            shares >= 0,
            cp.sum(shares) == 1,
            lengths(moves, self.norm) <= owners @ shares,
        ]
        if stopped.any():
            held = cp.diag(shares[np.flatnonzero(stopped)])
            constraints.append(steps[:-1] <= held @ (self.upper - self.points[stopped]))
            constraints.append(steps[:-1] >= held @ (self.lower - self.points[stopped]))
        return constraints

    def describe(self, focus: Focus) -> list[Description]:
        """Each sample is a scenario, and ``u`` is its move, in radii."""
        used = focus.coordinates
        # A larger ball than this holds every law on the box too, and would shrink it to a point.
        moving = used[self.scale[used] > 0]
        ample = 2 * np.sum((self.upper - self.lower)[moving] / self.scale[moving])
        basis = axes(min(self.radius, ample or np.inf) * self.scale, used)
        moves = _unit_moves(len(used), self.norm, self.order)
        return [moves.placed(basis, shifts=self.samples - self.center, weights=self.weights)]

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(np.where(touched > 0, len(self.samples), 1.0), touched, shared=False)

    def relaxed(self) -> Relaxation | None:
        """The norm that suits the order; then order 1; then labels that move."""
        if self.norm != self.order:
            growth = np.count_nonzero(self.scale) ** max(1 / self.order - 1 / self.norm, 0)
            larger = self.changed(norm=self.order, radius=self.radius * growth)
            return Relaxation(
                larger, f"the norm, but a {self.order:g}-norm ball that holds the set"
            )
        if self.order == 2:
            return Relaxation(self.changed(order=1.0), "the order, but the ball of order 1")
        if self.order == 1 and self.labels.any():
            scale = np.where(self.labels, _RELEASED * self.spread / self.radius, self.scale)
            return Relaxation(self.changed(scale=scale), "that the columns of scale 0 stay")
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class WassersteinData(TransportData):
    """Order 1, with scale 1 in every coordinate; or any ball of radius 0."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledData(TransportData):
    """Order 1, with positive scales."""

    @cached_property
    def unscaled(self) -> TransportData:
        """The ball of ``z / scale``."""
        places = ("samples", "points", "center", "lower", "upper", "scale")
        return self.changed(**{name: getattr(self, name) / self.scale for name in places})


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledData(TransportData):
    """Order 1, with labels."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OrderTwoData(TransportData):
    """Order 2."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleWiseData(TransportData):
    """Order infinity: each sample stays within the radius."""

    ends: tuple[Floats, Floats]
    """The box as it was stated, which a larger radius would fill more of."""

    def for_every_value(self, setting: Setting) -> SetData:
        lower, upper = np.where(self.labels, (self.lower, self.upper), self.ends)
        return replace(self, setting=setting, lower=lower, upper=upper)


def lengths(moves: cp.Expression, norm: float) -> cp.Expression:
    """The norm of each row."""
    return cp.norm(moves, "inf" if norm == np.inf else int(norm), axis=1)


def _kind(order: float, scale: Floats) -> type[TransportData]:
    if order > 1:
        return OrderTwoData if order == 2 else SampleWiseData
    return WassersteinData if (scale == 1).all() else ScaledData if scale.all() else LabelledData


@lru_cache(maxsize=64)
def _unit_moves(width: int, norm: float, order: float) -> Description:
    """``w`` is the cost of the move ``u``."""

    def length(u: cp.Expression) -> cp.Expression:
        return lengths(cp.reshape(u, (1, width), order="C"), norm)

    def lifting(u: cp.Expression, w: cp.Expression) -> Constraints:
        if order == 2:
            return [(cp.sum_squares(u) if norm == 2 else cp.square(length(u))) <= w[0]]
        return [cp.SOC(w[0], u)] if norm == 2 else absolute_values(u, w)

    def within_radius(moments: Moments) -> Constraints:
        return [cp.sum(moments.lifted_mean) <= 1]

    if order == np.inf:
        return Description.of(width, lambda _: [], supports=[lambda u: [length(u) <= 1]], order=2)
    lifted = width if norm == order == 1 else 1
    return Description.of(width, within_radius, lifted=lifted, lifting=lifting, order=int(order))
