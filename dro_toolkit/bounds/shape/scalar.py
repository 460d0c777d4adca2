"""Exact worst cases of a piecewise-linear function of one scalar ``Y = T * W``.

``W`` is any law with a given mean and standard deviation. Averaging the loss over ``T`` leaves a
plain moment problem in ``W`` (Van Parys, Goulart and Morari 2017, Theorem 1).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.crossing import crossing
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.bounds.shape.exchange import maximise
from dro_toolkit.bounds.shape.generators import Generator

Averaged = Callable[[Floats], Floats]

_BESIDE_MODE = 1e-9
"""How many standard deviations from the mode a limit at the mode is taken."""
_MOST_LANDMARKS = 4000
_QUANTILE_ACCURACY = 1e-10
"""Where the search for a quantile stops, in steps."""
_THRESHOLD_ACCURACY = 1e-6
"""The same for the threshold of a CVaR, which is flat at the best one."""
_KINK = 1e-3
"""A CVaR has a kink in its threshold if the slope jumps by more than this."""
_FLAT_STEP = 1e-6
"""The first step for a loss that does not vary, as a share of its value."""
_LEAST_STEP = 1e-200
"""The first step for a loss that is zero."""
_CERTAIN = 1e-12
"""``W`` is constant if its standard deviation is this share of its mean."""


class Worst(NamedTuple):
    """A supremum, and a standardised law of ``W`` that reaches it."""

    value: float
    points: Floats
    weights: Floats
    parabola: Any = None
    """For an expectation or a probability, the proof: see `exchange.Extremum`."""
    threshold: float = np.nan
    """For a quantile or a CVaR, the level that the search ended at."""


class Search(NamedTuple):
    """Where to start looking for a threshold, in what steps, and to what share of a step."""

    start: float
    step: float
    tolerance: float


@dataclass(frozen=True)
class Scalar:
    """The laws of ``T * W``, where ``W`` has this mean and standard deviation."""

    generator: Generator
    mean: float
    std: float

    @property
    def spread(self) -> float:
        """The standard deviation of ``T * W``."""
        variance = self.generator.variance
        return float(np.hypot(self.std * np.sqrt(1 + variance), self.mean * np.sqrt(variance)))

    def expectation(self, loss: Piecewise) -> Worst:
        """The largest ``E loss(Y)``."""
        central = int(np.searchsorted(loss.knots, 0))
        worst = self._maximise(averaged_bends(self.generator, loss), loss.knots)
        affine = loss.intercepts[central] + loss.slopes[central] * self.mean
        return worst._replace(value=worst.value + affine)

    def probability(self, loss: Piecewise, strict: bool) -> Worst:
        """The largest ``P(loss(Y) >= 0)``, or ``P(loss(Y) > 0)`` if ``strict``."""
        event = loss.nonnegative(strict)
        worst = self._maximise(_averaged_indicator(self.generator, event), _edges(event))
        return worst._replace(value=float(np.clip(worst.value, 0, 1)))

    def quantile(self, loss: Piecewise, eps: float, search: Search | None = None) -> Worst:
        """The least ``t`` with ``P(loss(Y) > t) <= eps`` for every law."""

        def tail(level: float) -> tuple[float, Worst]:
            worst = self.probability(loss - level, strict=True)
            return worst.value, worst

        search = search or self._search(loss, eps, _QUANTILE_ACCURACY)
        low, high = crossing(tail, eps, *search)
        return Worst(high.level, low.witness.points, low.witness.weights, threshold=high.level)

    def cvar(self, loss: Piecewise, eps: float, search: Search | None = None) -> Worst:
        """The least ``t + sup E (loss(Y) - t)^+ / eps``, whose slope is ``1 - P(loss > t) / eps``.

        The worst laws just below and above the best ``t`` are mixed so that it is their quantile.
        """

        def tail(level: float) -> tuple[float, Worst]:
            excess = loss - level
            worst = self.expectation(excess.positive_part())
            event = averaged_event(self.generator, excess, strict=True)
            return float(worst.weights @ event(self.mean + self.std * worst.points)), worst

        sides = crossing(tail, eps, *search or self._search(loss, eps, _THRESHOLD_ACCURACY))
        (low, more, below), (high, less, above) = sides
        values = low + below.value / eps, high + above.value / eps
        if (more - less) / eps > _KINK and high > low:
            # A kink, as at a cap: the two tangents meet at it.
            falls, rises = more / eps - 1, 1 - less / eps
            best = low + (values[0] - values[1] + rises * (high - low)) / (falls + rises)
            values = min(values), best + tail(best)[1].value / eps
        share = (eps - less) / (more - less) if more > less else 0.0
        weights = np.append(share * below.weights, (1 - share) * above.weights)
        points, threshold = np.append(below.points, above.points), high + share * (low - high)
        return Worst(min(values), points, weights, threshold=threshold)

    def _search(self, loss: Piecewise, eps: float, tolerance: float) -> Search:
        reach = self.spread * np.sqrt((1 - eps) / eps) / 2
        step = np.abs(loss.slopes).max() * max(reach, self.spread) / 2
        start = float(loss.sampled(self.mean + np.array([-reach, reach])).max())
        return Search(start, step or _FLAT_STEP * abs(start) or _LEAST_STEP, tolerance)

    def _maximise(self, function: Averaged, knots: Floats) -> Worst:
        """The largest ``E function(W)``, for the average of a loss with these knots."""
        if self.std <= _CERTAIN * abs(self.mean):
            value = float(function(np.array([self.mean]))[0])
            return Worst(value, np.array([-1.0, 1.0]), np.full(2, 0.5))
        factors = self.generator.landmarks
        factors = factors[:: 1 + len(knots) * len(factors) // _MOST_LANDMARKS]
        marks = (np.outer(knots, 1 / factors).ravel() - self.mean) / self.std
        # An event that ends at the mode jumps there, and may hold at the mode alone.
        near = np.array([-_BESIDE_MODE, 0, _BESIDE_MODE])
        left, middle, right = function(near * self.std)
        mode = -self.mean / self.std
        marks = np.append(
            marks[np.abs(marks - mode) > _BESIDE_MODE],
            mode + (near if middle > max(left, right) else near[::2]),
        )
        best = maximise(lambda u: function(self.std * (u - mode)), marks)
        return Worst(best.value, best.points, best.weights, best.parabola)


def averaged_bends(generator: Generator, loss: Piecewise) -> Averaged:
    """``w -> E loss(T w)``, less the line that the loss follows just left of 0."""
    bends, knots = np.diff(loss.slopes), loss.knots
    sides = np.where(knots >= 0, 1.0, -1.0)

    def average(w: Floats) -> Floats:
        point, knot = np.nonzero(np.outer(w, sides) > 0)
        parts = np.abs(w[point]) * generator.excess(knots[knot] / w[point]) * bends[knot]
        return np.bincount(point, parts, minlength=len(w)).astype(float)

    return average


def averaged_event(generator: Generator, loss: Piecewise, strict: bool) -> Averaged:
    """``w -> P(loss(T w) >= 0)``, or with ``>`` if ``strict``."""
    return _averaged_indicator(generator, loss.nonnegative(strict))


def _edges(event: Piecewise) -> Floats:
    """The start and the end of each interval on which an indicator is 1, in order."""
    holds = np.concatenate([[0], event.intercepts, [0]])
    return np.append(event.left, np.inf)[holds[1:] != holds[:-1]]


def _averaged_indicator(generator: Generator, event: Piecewise) -> Averaged:
    (starts, ends), at_mode = _edges(event).reshape(-1, 2).T, event.at(0)

    def average(w: Floats) -> Floats:
        divisor = np.where(w == 0, 1, w)[:, None]
        first, second = (generator.tail(np.maximum(y / divisor, 0)) for y in (starts, ends))
        return np.where(w == 0, at_mode, np.abs(first - second).sum(axis=1))

    return average
