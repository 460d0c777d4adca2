"""Mixtures of laws on rays that start at a mode."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law


@dataclass(frozen=True, eq=False)
class Radial(Law):
    """``mode + T * steps[K]``: a ray ``K`` with the given weights, and an independent ``T``."""

    coordinates: Ints
    mode: Floats
    steps: Floats
    weights: Floats
    scales: Callable[[int, np.random.Generator], Floats]
    """Draws ``T``."""
    attained: bool = True

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        rays = rng.choice(len(self.weights), n, p=self.weights / self.weights.sum())
        return self.mode + self.scales(n, rng)[:, None] * self.steps[rays]
