"""Balls of laws around the empirical law of some observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.set_data.base import SetData

UNSEEN = 1e-15
"""The weight that stands for 0 in a total-variation ball, which can move mass to such a point."""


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

    @property
    def is_scattered(self) -> bool:
        """Whether the support may be less than its convex hull."""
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
class DivergenceData(BallData):
    """The samples may be reweighted; ``kind`` is ``"kl"``, ``"chi2"`` or ``"tv"``."""

    name: str = "Divergence"
    kind: str

    @classmethod
    def of(cls, points: Floats, weights: Floats | None, radius: float, kind: str) -> Self:
        """The ball as a user states it."""
        if weights is not None and kind == "tv" and radius > 0:
            weights = np.maximum(weights / weights.sum(), UNSEEN)
        return cls.around(points, radius, weights, kind=kind)
