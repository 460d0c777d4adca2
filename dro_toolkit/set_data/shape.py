"""Second moments, and a shape about a mode."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.distributions.base import Law
from dro_toolkit.distributions.radial import Radial
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.second_moments import ChebyshevData


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeData(SetData):
    """The laws of ``mode + T * Z``, where the scalar ``T >= 0`` is independent of ``Z``."""

    mean: Floats
    mode: Floats
    std: Floats
    cov: Floats | None
    """None if the correlations are unknown. A scalar always has one."""
    generator: Generator
    """The law of ``T``, scaled to the mean 1."""
    steps: ChebyshevData
    """The laws of ``Z``."""
    alpha: float | None = None
    """The order of unimodality, for a set that was stated by one."""

    @cached_property
    def skewed(self) -> Mask:
        """Which coordinates have a mode other than their mean."""
        return self.mean != self.mode

    @cached_property
    def shapeless(self) -> ChebyshevData:
        """The laws of any shape with the same moments."""
        return ChebyshevData.of(self.mean, self.cov, std=self.std)

    def radial(self, steps: Floats, weights: Floats, attained: bool = True) -> Radial:
        """The law for a discrete ``Z``, with one step a row."""
        coordinates = np.arange(self.size)
        return Radial(coordinates, self.mode, steps, weights, self.generator.draw, attained)

    def deviation_scale(self) -> Floats:
        return self.std

    def member(self, coordinates: Ints) -> Law:
        moments = self.steps
        known = moments.cov is not None and moments.std.any()
        axes = moments.factor.T if known else moments.std[None, :]
        steps = moments.mean + np.vstack([axes, -axes]) * np.sqrt(len(axes))
        weights = np.full(len(steps), 1 / len(steps))
        mode, draw = self.mode[coordinates], self.generator.draw
        return Radial(coordinates, mode, steps[:, coordinates], weights, draw)

    def relaxed(self) -> Relaxation:
        return Relaxation(self.shapeless, "the shape")
