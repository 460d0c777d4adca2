"""Sharp tail probabilities and quantiles of a scalar with a known mean, spread and range.

Roos et al. (2022), Theorems 1 to 4, for the MAD; De Schepper and Heijnen (1995) for the variance.
Only upper tails are written out: a lower tail is the upper tail of ``times(-1)``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask

TIE = 1e-12
"""The bounds jump at some values of the data. Data this close to one, relatively, are at it."""


@dataclass(frozen=True, eq=False)
class Marginal(ABC):
    """Sets of laws of a scalar, one for each entry of the arrays. No spread is zero."""

    mean: Floats
    lower: Floats
    upper: Floats
    spread: Floats
    at_most: bool
    """Whether the spread is an upper bound."""
    beta: Floats | None = None
    """The mass above the mean, which only a `MadMarginal` can know."""

    @property
    def below(self) -> Floats:
        """The distance from the mean down to the lower end."""
        return self.mean - self.lower

    @property
    def above(self) -> Floats:
        """The distance from the mean up to the upper end."""
        return self.upper - self.mean

    def take(self, entries: Ints) -> Self:
        """The given entries, which may repeat."""
        arrays: dict[str, Any] = {
            name: value[entries] for name, value in vars(self).items() if np.ndim(value)
        }
        return replace(self, **arrays)

    def times(self, factor: Any) -> Self:
        """The sets of ``factor * z``, for factors that are not zero."""
        ends = self.lower * factor, self.upper * factor
        return replace(
            self,
            mean=self.mean * factor,
            lower=np.minimum(*ends),
            upper=np.maximum(*ends),
            spread=self.spread * np.abs(factor),
        )

    def loosened(self) -> Self:
        """The larger sets in which the spread is only an upper bound."""
        return replace(self, at_most=True)

    def tail(self, level: Floats, strict: bool = False) -> Floats:
        """``sup P(z >= level)``, or ``sup P(z > level)``."""
        with np.errstate(all="ignore"):
            bound = self._tail(level - self.mean, strict)
        pinned = self.pinned[0]
        np.copyto(bound, 1.0, where=level <= self.lower)
        if strict and pinned.any():
            np.copyto(bound, self.switch, where=pinned & (level == self.lower))
        np.copyto(bound, 0.0, where=level >= self.upper if strict else level > self.upper)
        return bound

    def quantile(self, eps: Floats) -> Floats:
        """The least ``t`` with ``sup P(z > t) <= eps``."""
        with np.errstate(all="ignore"):
            step = np.minimum(self._upper_quantile(eps), self.below * (1 - eps) / eps)
            if not self.at_most:
                late = eps * (1 + TIE) >= self.switch
                step = np.where(late, self._lower_quantile(eps, step), step)
                step = np.where(late & self.pinned[0], -np.inf, step)
        inside = np.where(step <= -self.below, self.lower, self.mean + step)
        return np.where(step >= self.above, self.upper, inside)

    @property
    @abstractmethod
    def switch(self) -> Floats:
        """The probability up to which the tails are those of the `loosened` sets."""

    @property
    @abstractmethod
    def pinned(self) -> tuple[Mask, Mask]:
        """Whether all the mass below the mean is at the lower end; the same for above."""

    @abstractmethod
    def _tail(self, step: Floats, strict: bool) -> Floats:
        """The bound at ``mean + step``, for a level inside the range."""

    @abstractmethod
    def _upper_quantile(self, eps: Floats) -> Floats:
        """The quantile, less the mean, when the range plays no part."""

    @abstractmethod
    def _lower_quantile(self, eps: Floats, loose: Floats) -> Floats:
        """The same past the `switch`, where the `loosened` sets give ``loose``."""

    def _markov(self, step: Floats) -> Floats:
        """Markov's bound on ``P(z >= mean + step)``, from ``z - lower >= 0``."""
        return 1 / (1 + np.maximum(step, 0) / self.below)


@dataclass(frozen=True, eq=False)
class MadMarginal(Marginal):
    """The spread is the MAD. ``beta`` is ``P(z >= mean)`` where ``closed``, else ``P(z > mean)``.

    Each side of the mean carries half the MAD, and given its mass is bounded by Markov's
    inequality. Without ``beta``, that mass takes its worst value.
    """

    closed: Mask | None = None

    def times(self, factor: Any) -> Self:
        scaled = super().times(factor)
        if self.beta is None:
            return scaled
        flipped = np.asarray(factor) < 0
        beta = np.where(flipped, 1 - self.beta, self.beta)
        return replace(scaled, beta=beta, closed=flipped != self.closed)

    def loosened(self) -> Self:
        return replace(self, at_most=True, beta=None, closed=None)

    @property
    def switch(self) -> Floats:
        if self.at_most:
            return np.ones(len(self.mean))
        return 1 - self.spread / (2 * self.below) if self.beta is None else self.beta

    @property
    def _least_above(self) -> Floats:
        """The least mass above the mean that can carry half the MAD."""
        return self.spread / (2 * self.above) if self.beta is None else self.beta

    @property
    def pinned(self) -> tuple[Mask, Mask]:
        if self.at_most:
            return np.zeros(len(self.mean), dtype=bool), np.zeros(len(self.mean), dtype=bool)
        half = self.spread / 2 * (1 + TIE)
        return 1 - self._least_above <= half / self.below, self.switch <= half / self.above

    def _tail(self, step: Floats, strict: bool) -> Floats:
        half = self.spread / 2
        far = half / np.maximum(step, 0)
        if self.at_most:
            return np.minimum(far, self._markov(step))
        # The least mass that has to lie under a level below the mean.
        under = (half + step * (1 - self._least_above)) / (self.below + step)
        near = 1 - np.clip(under, 0, half / self.below)
        if (pinned := self.pinned[0]).any():
            np.copyto(near, self.switch, where=pinned)
        upper_side = step >= 0
        if self.closed is not None and not strict:
            upper_side &= self.closed | (step > 0)
        return np.where(upper_side, np.minimum(far, self.switch), near)

    def _upper_quantile(self, eps: Floats) -> Floats:
        return self.spread / (2 * eps)

    def _lower_quantile(self, eps: Floats, loose: Floats) -> Floats:
        room = np.maximum(eps - self._least_above, 0)
        return np.fmin(((1 - eps) * self.below - self.spread / 2) / room, 0)


@dataclass(frozen=True, eq=False)
class VarianceMarginal(Marginal):
    """The spread is the standard deviation.

    Far out the bound is Cantelli's. Nearer the mean the worst law lives on the level and both ends.
    """

    @property
    def switch(self) -> Floats:
        if self.at_most:
            return np.ones(len(self.mean))
        return 1 / (1 + (self.spread / self.below) ** 2)

    @property
    def pinned(self) -> tuple[Mask, Mask]:
        both = (self.spread**2 * (1 + TIE) >= self.below * self.above) & (not self.at_most)
        return both, both

    def _tail(self, step: Floats, strict: bool) -> Floats:
        cantelli = 1 / (1 + (np.maximum(step, 0) / self.spread) ** 2)
        if self.at_most:
            return np.minimum(cantelli, self._markov(step))
        variance = self.spread**2
        stretch = 1 + self.below / self.above
        under = (variance / self.above + step) / ((self.below + step) * stretch)
        near = 1 - np.fmin(np.fmax(under, 0), 1 - self.switch)
        if (pinned := self.pinned[0]).any():
            np.copyto(near, self.switch, where=pinned)
        return np.where(step >= variance / self.below, cantelli, near)

    def _upper_quantile(self, eps: Floats) -> Floats:
        return self.spread * np.sqrt((1 - eps) / eps)

    def _lower_quantile(self, eps: Floats, loose: Floats) -> Floats:
        share = (1 - eps) * (1 + self.below / self.above)
        return np.fmin((share * self.below - self.spread**2 / self.above) / (1 - share), loose)
