"""Scalar laws coupled through a normal vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law

_OPEN_LEVELS = (1e-300, 1 - 1e-16)
"""Levels are kept inside (0, 1), at whose ends a quantile may be infinite."""


class GaussianCopula(Law):
    """Entry ``i`` is the quantile of its marginal at ``Phi((factor @ normal)[i])``.

    A marginal is a sorted `Discrete` law or has the method ``ppf``.
    """

    def __init__(self, marginals: Sequence[Any], factor: Floats) -> None:
        self.marginals, self.factor = list(marginals), factor
        self.coordinates, self.attained = np.arange(len(marginals)), True

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        levels = ndtr(self.factor @ rng.standard_normal((n, self.factor.shape[1])).T)
        levels = np.clip(levels, *_OPEN_LEVELS)
        return np.column_stack(list(map(_quantiles, self.marginals, levels)))


def _quantiles(law: Any, levels: Floats) -> Floats:
    if isinstance(law, Discrete):
        return law.points[np.searchsorted(np.cumsum(law.weights)[:-1], levels), 0]
    return law.ppf(levels)
