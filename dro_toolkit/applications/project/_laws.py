"""The extremal laws of the activities' durations (Ben-Tal and Hochman 1972; Roos 2021, 6.3).

The project's duration is convex in the activities' durations. So, if these are independent, its
expectation is largest when each follows the law that is largest in the convex order among those
that fit what is known, and smallest likewise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Laws:
    """One discrete law a row, independent of each other."""

    points: Floats
    weights: Floats

    @property
    def mean(self) -> Floats:
        return (self.points * self.weights).sum(axis=1)

    @property
    def std(self) -> Floats:
        return np.sqrt(((self.points - self.mean[:, None]) ** 2 * self.weights).sum(axis=1))

    @property
    def lower(self) -> Floats:
        return np.where(self.weights > 0, self.points, np.inf).min(axis=1)

    @property
    def upper(self) -> Floats:
        return np.where(self.weights > 0, self.points, -np.inf).max(axis=1)

    def of(self, activity: int) -> tuple[Floats, Floats]:
        """The distinct points of one activity that have weight, and their weights."""
        present = self.weights[activity] > 0
        points, group = np.unique(self.points[activity, present], return_inverse=True)
        return points, np.bincount(group, self.weights[activity, present]).astype(float)

    def spread_to(self, step: float) -> Laws:
        """Split each point over the multiples of ``step`` beside it, keeping its mean.

        The result is larger in the convex order.
        """
        below = np.floor(self.points / step)
        share = self.points / step - below
        weights = np.hstack([self.weights * (1 - share), self.weights * share])
        return Laws(step * np.hstack([below, below + 1]), weights)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """``size`` scenarios, one a column."""
        uniform = rng.random((len(self.points), size))
        drawn = np.repeat(self.points[:, :1], size, axis=1)
        thresholds = np.cumsum(self.weights, axis=1)
        for k in range(1, self.points.shape[1]):
            drawn += (uniform >= thresholds[:, k - 1, None]) * np.diff(self.points)[:, k - 1, None]
        return drawn


def ratio(top: Floats, bottom: Floats) -> Floats:
    """``top / bottom``, and 0 where ``bottom`` is 0."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom != 0)


def three_point(lower: Floats, mean: Floats, upper: Floats, mad: Floats) -> Laws:
    """The largest law with this range, mean and MAD: on both ends and the mean (Lemma 6.2)."""
    low, high = ratio(mad, 2 * (mean - lower)), ratio(mad, 2 * (upper - mean))
    middle = 1 - low - high
    weights = np.column_stack([low, np.where(middle > ROUNDING, middle, 0), high])
    return Laws(np.column_stack([lower, mean, upper]), weights / weights.sum(axis=1)[:, None])


def two_point(mean: Floats, mad: Floats, least_beta: Floats, most_beta: Floats) -> Laws:
    """A law below all those with this mean and MAD and with ``P(d >= mean)`` in a range.

    For one value of beta this is the smallest law of the set (Lemma 6.3). For a range, it takes
    the nearest point that any beta gives on either side of the mean. Each law of Lemma 6.3 has
    its two points outside these, and the same mean, so it is larger in the convex order.
    """
    below, above = ratio(mad, 2 * (1 - least_beta)), ratio(mad, 2 * most_beta)
    high = ratio(below, below + above)
    low_point = np.maximum(mean - below, 0)  # Rounding must not make a duration negative.
    return Laws(np.column_stack([low_point, mean + above]), np.column_stack([1 - high, high]))


def pert_beta_law(position: float) -> tuple[float, float] | None:
    """The MAD and ``P(d >= mean)`` of PERT's law on [0, 1] with its mean at ``position``.

    That is the beta law with standard deviation 1/6. None if there is none with this mean.
    """
    total = 36 * position * (1 - position) - 1
    if total <= 0:
        return None
    a, b = position * total, (1 - position) * total
    mad = 2 * position**a * (1 - position) ** b / (total * special.beta(a, b))
    return float(mad), float(special.betainc(b, a, 1 - position))
