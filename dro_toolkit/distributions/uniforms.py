"""Mixtures of uniform laws with a common end, which are the unimodal laws of a scalar."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law


@dataclass(frozen=True, eq=False)
class Uniforms(Law):
    """With probability ``shares[i]``, uniform between ``starts[i]`` and ``ends[i]``."""

    coordinates: Ints
    starts: Floats
    ends: Floats
    shares: Floats
    attained: bool = True

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        which = rng.choice(len(self.shares), n, p=self.shares / self.shares.sum())
        return (self.starts[which] + rng.random(n) * (self.ends - self.starts)[which])[:, None]
