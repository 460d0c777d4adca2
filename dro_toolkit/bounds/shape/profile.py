"""The worst quantile and CVaR of ``T * W`` as functions of the mean and deviation of ``W``.

Both are homogeneous, so they are known from their values on the half circle
``(mean, std) = (sin(angle), cos(angle))``. Chords between such values give linear upper bounds.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.bounds.shape.scalar import Scalar, Search, Worst
from dro_toolkit.errors import UnsupportedError

MAX_CHORDS = 512
_MOST_DISCS = 1000
_SLACK = 0.02
"""The share of the error that the searches for the ends of a chord may use up."""
_IDENTITY = Piecewise.lines(0, 1)
_LEAST_ERROR = 1e-9
"""The accuracy of the exact values, below which no error is claimed."""


class Chords(NamedTuple):
    """The risk is at most the largest entry of ``slopes @ (mean, std)``."""

    slopes: Floats
    error: float
    """By how much it may be less, in standard deviations of ``T * W``."""
    floored: bool
    """Whether some negative quantiles are raised to 0, which ``error`` does not count."""


def risk(generator: Generator, operator: str, eps: float, mean: float, std: float) -> float:
    """The exact worst ``"quantile"`` or ``"cvar"`` at level ``eps``."""
    size = float(np.hypot(mean, std))
    if size == 0:
        return 0.0
    direction = round(mean / size, 14), round(std / size, 14)
    return size * _unit_risk(generator, operator, float(eps), *direction)


@lru_cache(maxsize=4096)
def _unit_risk(generator: Generator, operator: str, eps: float, mean: float, std: float) -> float:
    scalar, alpha = Scalar(generator, mean, std), generator.alpha
    if operator == "cvar":
        return scalar.cvar(_IDENTITY, eps).value
    if alpha is None or mean + std * np.sqrt((1 - eps) / eps) < 0:
        return scalar.quantile(_IDENTITY, eps).value
    # Li, Jiang and Mathieu (2019): the largest (mean + u std) (1 - eps - eps u^2)^(1 / alpha).
    tilt = eps * mean / alpha
    u = std * (1 - eps) / (tilt + np.sqrt(tilt**2 + eps * (1 - eps) * (1 + 2 / alpha) * std**2))
    return float((mean + u * std) * max(1 - eps - eps * u**2, 0) ** (1 / alpha) * (1 + 1 / alpha))


@lru_cache(maxsize=256)
def chords(generator: Generator, operator: str, eps: float, reach: float, error: float) -> Chords:
    """Safe linear bounds for ``|mean| <= tan(reach) std``, refined until they are within ``error``.

    CVaR is convex, and so is the positive part of an alpha-unimodal quantile, so chords lie above
    them. For other quantiles that is not known, and the chords are raised until each is proved.
    """
    unproved = operator == "quantile" and generator.alpha is None
    error *= (1 - _SLACK) / (2 if unproved else 1)
    curve = _Curve(generator, operator, eps, error)
    first = max(-reach, curve.sign_change)
    stretches = [curve.stretch(first, 0.0), curve.stretch(0.0, reach)]
    while len(stretches) < MAX_CHORDS and max(stretches).sag > error:
        stretches.sort()
        _, left, right = stretches.pop()
        stretches += [
            curve.stretch(left, (left + right) / 2),
            curve.stretch((left + right) / 2, right),
        ]
    sag, margin, floored = max(stretches).sag, 0.0, bool(first > -reach)
    if unproved:
        margin = max(error, sag)
        while not all(curve.is_proved(arc, margin) for arc in stretches):
            margin *= 3
            if margin > 0.1:
                raise UnsupportedError("No linear bound was proved; use method='cvar'.")
    slopes = np.vstack(
        [*(curve.chord(arc, margin) for arc in stretches), np.zeros((int(floored), 2))]
    )
    slopes[:, 1] = np.maximum(slopes[:, 1], 0)
    # Without convexity a chord could overshoot outside its own stretch.
    middles = [(arc.left + arc.right) / 2 for arc in stretches]
    above = max(((slopes @ _moments(a)).max() - curve.exact(a)) / curve.spread(a) for a in middles)
    return Chords(slopes, float(max(margin + sag, above, _LEAST_ERROR) + _SLACK * error), floored)


class _Stretch(NamedTuple):
    """How many standard deviations a chord may be above the risk, and the angles of its ends."""

    sag: float
    left: float
    right: float


class _Curve:
    """The risk as a function of the angle."""

    def __init__(self, generator: Generator, operator: str, eps: float, error: float) -> None:
        self.generator, self.operator, self.eps = generator, operator, eps
        self.sign_change = -np.inf if operator == "cvar" else -np.arccos(np.sqrt(eps))
        # A CVaR is flat in its threshold at the best one.
        self.tolerance = _SLACK * (np.sqrt(error) if operator == "cvar" else error)
        self.known: dict[float, Worst] = {}

    def exact(self, angle: float) -> float:
        """The risk; a search that stops early errs upwards."""
        if angle == self.sign_change:
            return 0.0
        if self.operator == "quantile" and self.generator.alpha is not None:
            return risk(self.generator, self.operator, self.eps, *_moments(angle))
        if angle not in self.known:
            scalar = Scalar(self.generator, *_moments(angle))
            solve = scalar.cvar if self.operator == "cvar" else scalar.quantile
            self.known[angle] = solve(_IDENTITY, self.eps, self._search(angle))
        return self.known[angle].value

    def _search(self, angle: float) -> Search | None:
        """Start from the thresholds at the nearest angles; two fits differ by about the error."""
        if len(self.known) < 4:
            return None
        near = np.array(sorted(self.known, key=lambda other: abs(other - angle))[:4])
        levels, steps = [self.known[other].threshold for other in near], near - angle
        steps /= np.abs(steps).max()
        rough, fine = (np.polyfit(steps[:k], levels[:k], k - 1)[-1] for k in (3, 4))
        tolerance = self.tolerance * self.spread(angle)
        step = max(abs(fine - rough), 0.9 * tolerance)
        return Search(float(fine), step, tolerance / step)

    def spread(self, angle: float) -> float:
        return Scalar(self.generator, *_moments(angle)).spread

    def chord(self, arc: _Stretch, margin: float = 0) -> Floats:
        """The slopes of the chord, once it is raised by ``margin`` standard deviations."""
        ends = [self.exact(angle) + margin * self.spread(angle) for angle in arc[1:]]
        return np.linalg.solve([_moments(arc.left), _moments(arc.right)], ends)

    def stretch(self, left: float, right: float) -> _Stretch:
        arc, middle = _Stretch(0, left, right), (left + right) / 2
        # A convex function is nowhere further below a chord than twice as far as in the middle.
        sag = 2 * (self.chord(arc) @ _moments(middle) - self.exact(middle))
        return arc._replace(sag=float(sag / min(self.spread(left), self.spread(right))))

    def is_proved(self, arc: _Stretch, margin: float) -> bool:
        """Whether ``P(T W > 1) <= eps`` for every ``(mean, std)`` at which the chord is 1.

        The parabola that proves it at one point does so wherever its own expectation is at most
        ``eps``. Those points form a disc, and the discs have to cover the segment.
        """
        slopes = self.chord(arc, margin)
        start, end = (np.array(_moments(angle)) / (slopes @ _moments(angle)) for angle in arc[1:])
        step, uncovered = end - start, [(0.0, 1.0)]
        for _ in range(_MOST_DISCS):
            if not uncovered:
                return True
            low, high = uncovered.pop()
            middle = (low + high) / 2
            mean, std = start + middle * step
            worst = Scalar(self.generator, mean, std).probability(_IDENTITY - 1, strict=True)
            level, tilt, bend = worst.parabola
            along, across = step / std
            room, rise = self.eps - level - bend, tilt * along + 2 * bend * across
            if room <= 0 or bend <= 0:
                return False
            back, forth = np.sort(np.roots([bend * (along**2 + across**2), rise, -room]))
            rest = (low, middle + back), (middle + forth, high)
            uncovered += [(a, b) for a, b in rest if a < b]
        return False


def _moments(angle: float) -> tuple[float, float]:
    """The mean and the standard deviation at an angle."""
    return float(np.sin(angle)), float(np.cos(angle))
