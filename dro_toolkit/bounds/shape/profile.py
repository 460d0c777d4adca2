"""The worst quantile and CVaR of ``T * W`` as functions of the mean and deviation of ``W``.

Both are homogeneous, so they are known from their values on the half circle
``(mean, std) = (sin(angle), cos(angle))``. Chords between such values give linear upper bounds.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.broken_line import BrokenLine
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.bounds.shape.scalar import Scalar

MAX_CHORDS = 512
_IDENTITY = BrokenLine.line(0, 1)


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
    curve = _Curve(generator, operator, eps)
    first = max(-reach, curve.sign_change)
    found = [curve.stretch(first, 0.0), curve.stretch(0.0, reach)]
    while len(found) < MAX_CHORDS:
        found.sort(key=lambda part: max(part.sag, part.margin))
        left, right, sag, margin = found[-1]
        if max(sag, margin) <= error or right - left < 1e-4:
            break
        middle = (left + right) / 2
        found[-1:] = [curve.stretch(left, middle), curve.stretch(middle, right)]
    margin, floored = max(part.margin for part in found), bool(first > -reach)
    rows = [curve.chord(part.left, part.right, margin) for part in found]
    slopes = np.vstack([rows, np.zeros((int(floored), 2))])
    slopes[:, 1] = np.maximum(slopes[:, 1], 0)
    middles = [(part.left + part.right) / 2 for part in found]
    above = max(((slopes @ _unit(a)).max() - curve.exact(a)) / curve.spread(a) for a in middles)
    sag = max(part.sag for part in found)
    return Chords(slopes, float(max(margin + sag, above, 1e-9)), floored)


class _Stretch(NamedTuple):
    """The angles of one chord. The distances are in standard deviations."""

    left: float
    right: float
    sag: float
    """How far the chord may be above the risk."""
    margin: float
    """How far it has to be raised to be proved safe."""


class _Curve:
    """The risk as a function of the angle."""

    def __init__(self, generator: Generator, operator: str, eps: float) -> None:
        self.generator, self.operator, self.eps = generator, operator, eps
        self.convex = operator == "cvar" or generator.alpha is not None
        self.sign_change = -np.inf if operator == "cvar" else -np.arccos(np.sqrt(eps))

    def exact(self, angle: float) -> float:
        if angle == self.sign_change:
            return 0.0
        return risk(self.generator, self.operator, self.eps, *_unit(angle))

    def spread(self, angle: float) -> float:
        return Scalar(self.generator, *_unit(angle)).spread

    def chord(self, left: float, right: float, margin: float = 0) -> Floats:
        ends = [self.exact(angle) + margin * self.spread(angle) for angle in (left, right)]
        return np.linalg.solve([_unit(left), _unit(right)], ends)

    def stretch(self, left: float, right: float) -> _Stretch:
        middle, spreads = (left + right) / 2, np.array([self.spread(left), self.spread(right)])
        # A convex function is nowhere further below a chord than twice as far as in the middle.
        sag = 2 * (self.chord(left, right) @ _unit(middle) - self.exact(middle)) / spreads.min()
        if self.convex:
            return _Stretch(left, right, sag, 0.0)
        ends = np.array([self.exact(left), self.exact(right)])
        proofs = [self._by_disc(left, right), self._by_monotonicity(left, right)]
        margin = np.nanmin([((bounds - ends) / spreads).max() for bounds in proofs])
        return _Stretch(left, right, sag, max(margin, 0.0))

    def _by_disc(self, left: float, right: float) -> Floats:
        """Bounds on the quantile at both ends, whose chord is a bound in between; NaN if none.

        The parabola that proves the quantile in the middle proves it for all ``(mean, std)`` at
        which its expectation is at most ``eps``. Those form a disc, which holds the chord between
        the points at which the two rays leave it.
        """
        angles, middle = np.array([left, right]), (left + right) / 2
        (mean, std), quantile = _unit(middle), self.exact(middle)
        worst = Scalar(self.generator, mean, std).probability(_IDENTITY - quantile, strict=True)
        level, tilt, bend = worst.parabola / std ** np.arange(3)
        with np.errstate(all="ignore"):
            centre = mean - tilt / (2 * bend)
            radius_squared = (self.eps - level + tilt**2 / (4 * bend)) / bend
            half_chord = np.sqrt(radius_squared - (centre * np.cos(angles)) ** 2)
            exits = centre * np.sin(angles) + half_chord
        return quantile / np.where(exits > 0, exits, np.nan)

    def _by_monotonicity(self, left: float, right: float) -> Floats:
        """The same from the fact that the quantile rises with the mean and with the deviation."""
        angles = np.array([left, right])
        if right <= np.pi / 4 or left <= 0:
            return self.exact(right) * np.cos(angles) / np.cos(right)
        return self.exact(left) * np.sin(angles) / np.sin(left)


def _unit(angle: float) -> tuple[float, float]:
    return float(np.sin(angle)), float(np.cos(angle))
