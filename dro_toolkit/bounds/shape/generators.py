"""The law of the factor ``T >= 0``. Its scale does not change the set, so its mean is 1 here."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import InvalidSetError

_LEAST_LANDMARK = 1e-12
"""A smaller quantile is no landmark: callers divide by them."""
_NEAR_ZERO = 1e-4
"""Below this share of its range, a beta tail is computed as 1 less the distribution function."""
_FIRST_EDGE = 1e-9
"""Where the geometric cells of a quadrature start."""
_QUADRATURE_ERROR = 1e-7
"""By how much a quadrature of the survival function may miss the mean, which is 1."""


class Generator(ABC):
    """A continuous law on ``[0, inf)`` with mean 1. The methods take arrays."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """The variance of ``T``."""

    @property
    def alpha(self) -> float | None:
        """The ``alpha`` for which this generates the alpha-unimodal laws, if there is one."""
        return None

    @abstractmethod
    def tail(self, t: Floats, power: int = 0) -> Floats:
        """``E[T^power; T > t]`` for ``0 <= t <= inf``, with ``power`` 0, 1 or 2."""

    @abstractmethod
    def exceeded(self, level: Floats) -> Floats:
        """The ``t`` with ``P(T > t) = level``."""

    def excess(self, t: Floats) -> Floats:
        """``E (T - t)^+`` for finite ``t >= 0``."""
        return np.maximum(self.tail(t, 1) - t * self.tail(t), 0)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` independent draws."""
        return self.exceeded(1 - rng.random(n))

    @cached_property
    def landmarks(self) -> Floats:
        """Positive values between which the law has no features: quantiles and finite ends."""
        rare = 10.0 ** -np.arange(2, 10)
        quantiles = self.exceeded(np.concatenate([np.linspace(0, 1, 33), rare, 1 - rare]))
        return np.unique(quantiles[np.isfinite(quantiles) & (quantiles > _LEAST_LANDMARK)])


@dataclass(frozen=True)
class Beta(Generator):
    """``Beta(p, q)``: alpha-unimodal laws at ``(alpha, 1)``, gamma-monotone at ``(n, gamma)``."""

    p: float
    q: float

    @property
    def variance(self) -> float:
        return self.q / (self.p * (self.p + self.q + 1))

    @property
    def alpha(self) -> float | None:
        return self.p if self.q == 1 else None

    def tail(self, t: Floats, power: int = 0) -> Floats:
        share, p = np.minimum(t * (self.p / (self.p + self.q)), 1), self.p + power
        if self.q == 1:
            above = 1 - share**p
        else:
            # Each form keeps the digits of one end, and both are far quicker than betaincc.
            near = share < _NEAR_ZERO
            first, second = np.where(near, p, self.q), np.where(near, self.q, p)
            incomplete = special.betainc(first, second, np.where(near, share, 1 - share))
            above = np.where(near, 1 - incomplete, incomplete)
        return above * (1 + self.variance * (power == 2))

    def exceeded(self, level: Floats) -> Floats:
        if self.q == 1:
            return (1 - level) ** (1 / self.p) * (1 + 1 / self.p)
        return special.betainccinv(self.p, self.q, level) * (1 + self.q / self.p)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.beta(self.p, self.q, n) * (1 + self.q / self.p)


@dataclass(frozen=True)
class Gamma(Generator):
    """``Gamma(n)``: completely monotone laws in ``n`` dimensions."""

    n: float

    @property
    def variance(self) -> float:
        return 1 / self.n

    def tail(self, t: Floats, power: int = 0) -> Floats:
        return special.gammaincc(self.n + power, t * self.n) * (1 + self.variance * (power == 2))

    def exceeded(self, level: Floats) -> Floats:
        return special.gammainccinv(self.n, level) / self.n

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(self.n, 1 / self.n, n)


class Integrated(Generator):
    """Any frozen SciPy law; its partial moments come from quadrature between its quantiles."""

    _RULE = np.polynomial.legendre.leggauss(6)

    def __init__(self, law: Any) -> None:
        self.law, self.unit = law, float(law.mean())
        self._variance = float(law.var()) / self.unit**2
        rare = 10.0 ** -np.arange(2, 30, 0.1)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            quantiles = self.exceeded(
                np.concatenate([np.linspace(0, 1, 401), rare, 1 - rare[:130]])
            )
        quantiles = quantiles[np.isfinite(quantiles)]
        self.edges = np.unique([0, *quantiles, *np.geomspace(_FIRST_EDGE, quantiles.max(), 400)])
        cells = self._integral(self.edges[:-1], self.edges[1:], 1)
        self.beyond = np.append(np.cumsum(cells[::-1])[::-1], 0)
        self.squares = np.append(0, np.cumsum(self._integral(self.edges[:-1], self.edges[1:], 2)))
        if not abs(self.beyond[0] - 1) <= _QUADRATURE_ERROR:
            raise InvalidSetError(
                f"generator states the mean {self.unit:.10g}, but its survival function integrates "
                f"to {self.beyond[0] * self.unit:.10g}. Use a law with a smoother density."
            )

    @property
    def variance(self) -> float:
        return self._variance

    def tail(self, t: Floats, power: int = 0) -> Floats:
        with np.errstate(all="ignore"):
            if power == 0:
                return self.law.sf(t * self.unit)
        t = np.minimum(t, self.edges[-1])
        after = np.searchsorted(self.edges, t)
        rest = self.beyond[after] if power == 1 else 1 + self.variance - self.squares[after]
        return t**power * self.tail(t) + self._integral(t, self.edges[after], power) + rest

    def exceeded(self, level: Floats) -> Floats:
        return self.law.isf(level) / self.unit

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.law.rvs(size=n, random_state=rng) / self.unit

    def _integral(self, start: Floats, end: Floats, power: int) -> Floats:
        """The integral of ``P(T > t)`` with respect to ``t^power``."""
        nodes, weights = self._RULE
        half = (end - start) / 2
        t = (start + half)[..., None] + half[..., None] * nodes
        return (power * t ** (power - 1) * self.tail(t)) @ weights * half


def read_generator(law: Any) -> Generator:
    """Check a frozen SciPy law, and use closed forms if it is a beta or gamma law."""
    family = getattr(law, "dist", law if getattr(law, "numargs", None) == 0 else None)
    if not all(hasattr(law, name) for name in ("pdf", "sf", "isf", "rvs")) or family is None:
        raise InvalidSetError(
            f"generator is of type {type(law).__name__}, but must be a frozen continuous law of "
            "scipy.stats, such as scipy.stats.beta(2, 3)."
        )
    with np.errstate(all="ignore"):
        low, high = law.support()
        mean, variance = law.mean(), law.var()
    if np.ndim(mean) or np.isnan(low):
        raise InvalidSetError("generator must be one law, with valid scalar parameters.")
    if low < 0:
        raise InvalidSetError(
            f"generator has the support [{low:g}, {high:g}], but it scales distances from the "
            "mode, so it must not be negative. Use a law on [0, inf)."
        )
    if not 0 < variance < np.inf:
        raise InvalidSetError(
            f"generator has the variance {variance:g}, but needs a finite, positive one, or no law "
            "has a covariance. Use a law with a lighter tail."
        )
    known = family.name if low == 0 and type(family).__module__.startswith("scipy.") else None
    if known in ("gamma", "expon", "erlang", "chi2"):
        return Gamma(_tidy(mean**2 / variance))
    if known in ("beta", "uniform", "powerlaw"):
        total = mean * (high - mean) / variance - 1
        return Beta(_tidy(total * mean / high), _tidy(total * (1 - mean / high)))
    return Integrated(law)


def _tidy(number: float) -> float:
    """Round to twelve digits, so that a parameter recovered from moments is whole if it was."""
    return float(f"{number:.12g}")
