"""A tail bound from an exponential polynomial (Postek et al. 2018, section 5.3).

If ``gamma`` is convex, vanishes at minus infinity and has ``gamma(0) = 1``, then
``P(S > t) <= E gamma((S - t) / beta)`` for every ``beta > 0``. For a sum of exponentials that
expectation factors over independent terms.
"""

from __future__ import annotations

from functools import cache

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers

DEGREE, WINDOW = 11, 8.0
RATES = 1 + 1j * np.pi / WINDOW * np.arange(DEGREE + 1)
_GOLDEN = (np.sqrt(5) - 1) / 2
_CONVEXITY_MARGIN = 1e-10
"""The multiple of ``exp(s)`` that keeps ``gamma`` convex despite rounding."""
_CANCELLATION_MARGIN = 1e-12
"""Added to a sum of waves of order 1, so that its rounding error is on the safe side."""
_SMALLEST_BETA = 1e-7
"""The least ``beta`` that is tried, as a share of the largest."""


@cache
def coefficients() -> NDArray[np.complex128]:
    """The ``c`` of ``gamma(s) = Re sum c exp(RATES s)``.

    It is the convex function of this form, at most ``exp(s)``, that is closest to
    ``max(1 + s, 0)`` on the window (Ben-Tal, El Ghaoui and Nemirovski 2009, section 4.3).
    """
    s = np.linspace(-WINDOW, WINDOW, 801)
    waves = np.exp(np.outer(s, RATES - 1))
    real, imaginary, error = cp.Variable(DEGREE + 1), cp.Variable(DEGREE + 1), cp.Variable()

    def factor(derivative: int) -> cp.Expression:
        """A derivative of ``gamma``, over ``exp(s)``."""
        basis = waves * RATES**derivative
        return basis.real @ real - basis.imag @ imaginary

    gap = factor(0) - np.maximum(1 + s, 0) * np.exp(-s)
    constraints = [
        gap <= error * np.exp(-s),
        -gap <= error * np.exp(-s),
        factor(0) <= 1,
        factor(2) >= 0,
        cp.sum(real) == 1,
        RATES.imag @ imaginary == 0,
        imaginary[0] == 0,
    ]
    solvers.solve(cp.Problem(cp.Minimize(error), constraints), "the exponential polynomial")
    c = real.value + 1j * imaginary.value
    # The programme sees a grid only. Adding a little exp(s) makes gamma convex everywhere.
    c[0] += max(0.0, -_least(c * RATES**2)) + _CONVEXITY_MARGIN
    return c / c.real.sum()


def exp_polynomial_margin(values: Floats, weights: Floats, row: Ints, eps: Floats) -> Floats:
    """For each sum of independent terms, the least ``t`` that some ``beta`` certifies.

    A term is one row of ``values`` and ``weights``, with mean zero; ``row`` is sorted, and no sum
    is empty. ``t`` is convex in ``beta``, so a golden-section search finds the best.
    """
    c, first = coefficients(), np.searchsorted(row, np.arange(len(eps)))
    top = np.where(weights > 0, values, -np.inf).max(axis=1)
    drops, largest = np.minimum(values - top[:, None], 0), np.bincount(row, top)

    def margin(log_beta: Floats) -> Floats:
        beta = np.exp(log_beta)
        exponents = (drops / beta[row, None])[:, :, None] * RATES
        factors = np.einsum("jk,jkv->jv", weights, np.exp(exponents))
        moduli = factors[:, :1].real
        log_mgf = np.bincount(row, np.log(moduli[:, 0]))
        waves = c * np.multiply.reduceat(factors / moduli, first)
        # Find the largest shift s with E gamma((S - largest) / beta + s) <= eps.
        low = np.log(eps) - log_mgf - np.log(np.abs(c).sum())
        high = low + 4 * WINDOW
        for _ in range(45):
            s = (low + high) / 2
            share = (waves * np.exp(np.outer(s, RATES - 1))).real.sum(axis=1)
            safe = np.exp(s + log_mgf) * (share + _CANCELLATION_MARGIN) <= eps
            low, high = np.where(safe, s, low), np.where(safe, high, s)
        return largest - beta * low

    high = np.log(2 * np.sqrt(np.bincount(row, drops.min(axis=1) ** 2) / (1 - eps)))
    low = high + np.log(_SMALLEST_BETA)
    inner = high - _GOLDEN * (high - low)
    best = margin(inner)
    for _ in range(24):
        other = low + high - inner
        value = margin(other)
        inner, outer = np.where(value < best, [other, inner], [inner, other])
        low, high = np.where(outer < inner, [outer, high], [low, outer])
        best = np.minimum(best, value)
    return best


def _least(c: NDArray[np.complex128]) -> float:
    """The minimum of ``Re sum c[k] w^k`` on the unit circle, from the roots of its derivative."""
    k = np.arange(len(c))
    derivative = np.concatenate([(k * c)[:0:-1], -(k * c).conj()])
    angles = np.angle(np.roots(derivative))
    return float((np.exp(1j * np.outer(angles, k)) @ c).real.min())
