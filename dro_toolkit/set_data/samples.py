"""Balls of laws around the empirical law of some observations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Discrete, Law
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


@dataclass(frozen=True, eq=False, kw_only=True)
class BallData(SetData):
    """The laws within ``radius`` of the one that puts ``weights`` on the rows of ``samples``."""

    samples: Floats
    weights: Floats
    """Positive, with the sum 1."""
    points: Floats
    """The rows as they were listed: the samples, and those of weight 0, which only the support
    holds."""
    point_weights: Floats
    radius: float

    @classmethod
    def around(
        cls, points: Floats, radius: float, weights: Floats | None = None, **fields: Any
    ) -> Self:
        """The ball on the range of the points, unless ``fields`` give another.

        ``weights`` are nonnegative and need not sum to 1; by default they are equal.
        """
        listed = np.ones(len(points)) if weights is None else weights
        samples, weights = points if listed.all() else points[listed > 0], listed[listed > 0]
        mean = np.average(samples, axis=0, weights=weights)
        center = np.clip(mean, samples.min(axis=0), samples.max(axis=0))
        box = {"lower": points.min(axis=0), "upper": points.max(axis=0)}
        return cls(
            samples=samples,
            weights=weights / weights.sum(),
            points=points,
            point_weights=listed / listed.sum(),
            radius=radius,
            center=center,
            **{**box, "mean": None if radius else center, **fields},
        )

    @property
    def on_samples(self) -> bool:
        """Whether every law of the set lives on the observations."""
        return True

    def deviation_scale(self) -> Floats:
        return self.points.std(axis=0)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if not self.on_samples:
            return []
        shares = cp.Variable(len(self.points))
        return [z == shares @ self.points, shares >= 0, cp.sum(shares) == 1]

    def member(self, coordinates: Ints) -> Law:
        return Discrete(coordinates, self.samples[:, coordinates], self.weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class WassersteinData(BallData):
    """The samples may move, by ``radius`` on average in this ``norm``."""

    name: str = "Wasserstein"
    norm: float

    @property
    def on_samples(self) -> bool:
        return self.radius == 0

    def deviation_scale(self) -> Floats:
        return np.maximum(super().deviation_scale(), self.radius)

    def describe(self, focus: Focus) -> list[Description]:
        """Each sample is a scenario, and ``w`` is how far it moves, in radii."""
        used = focus.coordinates
        basis = axes(np.full(self.size, self.radius), used)
        moves = _unit_moves(len(used), self.norm)
        return [moves.placed(basis, shifts=self.samples - self.center, weights=self.weights)]

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(np.where(touched > 0, len(self.samples), 1.0), touched, shared=False)

    def relaxed(self) -> Relaxation | None:
        if self.norm == 1:
            return None
        larger = replace(self, norm=1.0, radius=self.radius * self.size ** (1 - 1 / self.norm))
        return Relaxation(larger, "the norm, but a 1-norm ball that holds the set")


@dataclass(frozen=True, eq=False, kw_only=True)
class DivergenceData(BallData):
    """The samples may be reweighted; ``kind`` is ``"kl"``, ``"chi2"`` or ``"tv"``."""

    name: str = "Divergence"
    kind: str


@lru_cache(maxsize=64)
def _unit_moves(width: int, norm: float) -> Description:
    def lifting(u: cp.Expression, w: cp.Expression) -> Constraints:
        return [cp.SOC(w[0], u)] if norm == 2 else absolute_values(u, w)

    def within_radius(moments: Moments) -> Constraints:
        return [cp.sum(moments.lifted_mean) <= 1]

    lifted = width if norm == 1 else 1
    return Description.of(width, within_radius, lifted=lifted, lifting=lifting, order=1)
