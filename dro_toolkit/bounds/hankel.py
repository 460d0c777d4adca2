"""Which sequences are the moments of a law on an interval (Karlin and Studden 1966)."""

from __future__ import annotations

from fractions import Fraction
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import ROUNDING

_AT_END = 1e-11
"""A moment this near an end of its range, relatively, is at it."""
_MISMATCH = 1e-7
"""By how much, relatively, a moment may differ from that of the only law."""
_LEAST_MISMATCH = 1e-12
"""The same in standard units, for a moment near zero."""


class Verdict(NamedTuple):
    """Whether moments fit no law, just one, or (with the defaults) several."""

    order: int = 0
    """The first moment that no law fits; 0 if there is none."""
    limit: float = np.nan
    """The nearest value of that moment that is possible."""
    only: tuple[Floats, Floats] | None = None
    """The points and weights of the law, if the moments allow just one."""


def recentred(moments: Floats, shift: float, scale: float) -> tuple[Floats, Floats]:
    """The moments of ``(x - shift) / scale`` from ``1, E x, E x^2, ...``, and their uncertainty.

    The sums are exact, so the only error is the rounding that the given moments came with.
    """
    values, errors = [], []
    for k in range(len(moments)):
        terms = [
            comb(k, j) * Fraction(moments[j]) * Fraction(-shift) ** (k - j) / Fraction(scale) ** k
            for j in range(k + 1)
        ]
        values.append(float(sum(terms)))
        errors.append(float(sum(map(abs, terms))) * np.finfo(float).eps)
    return np.array(values), np.array(errors)


def examine(moments: Floats, errors: Floats, lower: float, upper: float) -> Verdict:
    """Test ``1, E x, E x^2, ...`` on ``[lower, upper]``, one order after the other.

    While the Hankel matrices are definite, each moment has a range given the ones before. A moment
    at an end of its range, up to its rounding ``errors``, leaves one law and so fixes all others.
    """
    for order in range(1, len(moments)):
        for ends in _localisers(order, lower, upper):
            kernel, witness = _witness(moments[: order + 1], ends)
            gap = witness @ moments[: order + 1]
            slack = np.abs(witness) @ (8 * errors + _AT_END * np.abs(moments))[: order + 1]
            if abs(gap) <= slack + ROUNDING:
                points = np.append(ends, polynomial.polyroots(kernel).real)
                return _only(np.clip(points, lower, upper), moments, errors)
            if (-gap if upper in ends else gap) < 0:
                return Verdict(order, moments[order] - gap)
    return Verdict()


def quadrature(moments: Floats, lower: float, upper: float) -> tuple[Floats, Floats]:
    """The points and weights of a law with moments that have several: Gauss's rule."""
    if len(moments) % 2:
        # The rule needs an odd last moment; take one well inside its range.
        longer, limits = np.append(moments, 0.0), {}
        for ends in _localisers(len(moments), lower, upper):
            limits[ends[0]] = -_witness(longer, ends)[1] @ longer
        step = moments[-1] ** (len(moments) / (len(moments) - 1))
        low = limits.get(lower, min(limits.get(upper, step) - 2 * step, -step))
        high = limits.get(upper, max(limits.get(lower, -step) + 2 * step, step))
        moments = np.append(moments, (low + high) / 2)
    points = polynomial.polyroots(_witness(np.append(moments, 0.0), [])[0]).real
    powers = points ** np.arange(len(points))[:, None]
    return points, np.linalg.solve(powers, moments[: len(points)])


def _witness(moments: Floats, ends: list[float]) -> tuple[Floats, Floats]:
    """A monic ``k``, and ``prod(x - ends) * k^2``, whose mean shows the room of the last moment."""
    factor, size = polynomial.polyfromroots(ends), (len(moments) - 1 - len(ends)) // 2 + 1
    hankel = np.correlate(moments, factor)[np.add.outer(np.arange(size), np.arange(size))]
    kernel = np.append(-np.linalg.solve(hankel[:-1, :-1], hankel[:-1, -1]), 1.0)
    return kernel, np.convolve(factor, np.convolve(kernel, kernel))


def _localisers(order: int, lower: float, upper: float) -> list[list[float]]:
    """The sets of ends whose distances multiply a square to give a polynomial of this degree."""
    options = [[lower], [upper]] if order % 2 else [[], [lower, upper]]
    return [ends for ends in options if np.isfinite(ends).all()]


def _only(points: Floats, moments: Floats, errors: Floats) -> Verdict:
    """The one law, on these points, unless a later moment contradicts it."""
    powers = points ** np.arange(len(moments))[:, None]
    weights = np.maximum(np.linalg.solve(powers[: len(points)], moments[: len(points)]), 0)
    implied = powers @ weights
    wrong = (
        np.abs(implied - moments)
        > _MISMATCH * np.abs(powers) @ weights + 100 * errors + _LEAST_MISMATCH
    )
    if wrong.any():
        return Verdict(int(np.argmax(wrong)), implied[np.argmax(wrong)])
    return Verdict(only=(points[weights > ROUNDING], weights[weights > ROUNDING] / weights.sum()))
