"""Laws with a given mean and covariance, under which one aggregate has a given shape."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.set_data.completions import with_covariance
from dro_toolkit.set_data.second_moments import ChebyshevData


def along(moments: ChebyshevData, direction: Matrix, points: Floats, weights: Floats) -> Law:
    """A law of the set under which ``direction @ z`` has its largest variance.

    In standard deviations from its mean, that aggregate takes these points with these weights.
    """
    _, cols, values = direction.entries
    if not moments.is_correlated:
        steps = np.outer(points, np.sign(values.constant) * moments.std[cols])
        inside = np.clip(moments.mean[cols] + steps, moments.lower[cols], moments.upper[cols])
        return Discrete(cols, inside, weights).listed()
    axis = values.constant @ moments.factor[cols]
    steps = np.outer(points, moments.factor @ axis / (np.linalg.norm(axis) or 1))
    line = Discrete(np.arange(moments.size), moments.mean + steps, weights)
    return with_covariance(moments.mean, moments.factor, line, np.ones(len(weights), dtype=bool))
