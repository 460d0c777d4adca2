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
    them. For other quantiles that is not known, and each chord is proved by `_proved_ends`.
    """
    sign_change = -np.arctan(np.sqrt((1 - eps) / eps)) if operator == "quantile" else -np.inf
    first, floored = max(-reach, sign_change), bool(sign_change > -reach)
    convex = operator == "cvar" or generator.alpha is not None

    def exact(angle: float) -> float:
        return 0.0 if angle == sign_change else risk(generator, operator, eps, *_unit(angle))

    def chord(left: float, right: float) -> tuple[float, float, float, Floats]:
        middle = (left + right) / 2
        if convex:
            ends = np.array([exact(left), exact(right)])
        else:
            ends = _proved_ends(generator, eps, middle, exact(middle), (left, right))
        if np.isfinite(ends).all():
            slopes = np.linalg.solve([_unit(left), _unit(right)], ends)
            # A convex function is nowhere further below a chord than twice as far as in the middle.
            gap = (1 + convex) * (slopes @ _unit(middle) - exact(middle))
        elif right <= np.pi / 4 or left <= 0:
            # The quantile rises with the mean, and with the deviation.
            slopes = np.array([0, exact(right) / np.cos(right)])
            gap = slopes @ _unit(left) - exact(left)
        else:
            slopes = np.array([exact(left) / np.sin(left), 0])
            gap = slopes @ _unit(right) - exact(right)
        least = min(Scalar(generator, *_unit(a)).spread for a in (left, middle, right))
        return gap / least, left, right, slopes

    found = [chord(first, 0.0), chord(0.0, reach)]
    while len(found) < MAX_CHORDS:
        found.sort(key=lambda item: item[0])
        gap, left, right, _ = found[-1]
        if gap <= error or right - left < 1e-6:
            break
        found[-1:] = [chord(left, (left + right) / 2), chord((left + right) / 2, right)]
    gaps, lefts, rights, rows = map(np.array, zip(*found, strict=True))
    slopes = np.vstack([rows, np.zeros((int(floored), 2))])
    slopes[:, 1] = np.maximum(slopes[:, 1], 0)
    # Without convexity a chord may overshoot outside its own stretch.
    overshoot = max(
        ((slopes @ _unit(a)).max() - exact(a)) / Scalar(generator, *_unit(a)).spread
        for a in (lefts + rights) / 2
    )
    return Chords(slopes, float(max(gaps.max(), overshoot, 1e-9)), floored)


def _proved_ends(
    generator: Generator, eps: float, angle: float, quantile: float, ends: tuple[float, float]
) -> Floats:
    """Bounds on the quantile at two angles, whose chord is a bound in between; NaN if none.

    The parabola that proves the quantile at ``angle`` proves it for all ``(mean, std)`` at which
    its expectation is at most ``eps``. Those form a disc, which holds the chord between the points
    at which the two rays leave it.
    """
    mean, std = _unit(angle)
    worst = Scalar(generator, mean, std).probability(_IDENTITY - quantile, strict=True)
    level, tilt, bend = worst.parabola / std ** np.arange(3)
    centre = mean - tilt / (2 * bend)
    radius_squared = (eps - level + tilt**2 / (4 * bend)) / bend
    with np.errstate(invalid="ignore"):
        exits = centre * np.sin(ends) + np.sqrt(radius_squared - (centre * np.cos(ends)) ** 2)
    return quantile / np.where(exits > 0, exits, np.nan)


def _unit(angle: float) -> tuple[float, float]:
    return float(np.sin(angle)), float(np.cos(angle))
