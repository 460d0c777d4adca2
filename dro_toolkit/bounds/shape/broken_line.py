"""Continuous piecewise-linear functions of one number, convex or not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dro_toolkit.arrays import Floats


@dataclass(frozen=True, eq=False)
class BrokenLine:
    """``offsets[k] + slopes[k] * y`` between ``knots[k - 1]`` and ``knots[k]``."""

    knots: Floats
    offsets: Floats
    slopes: Floats

    @classmethod
    def line(cls, offset: float, slope: float) -> BrokenLine:
        """A straight line."""
        return cls(np.empty(0), np.array([offset], dtype=float), np.array([slope], dtype=float))

    @classmethod
    def largest(cls, parts: Sequence[BrokenLine]) -> BrokenLine:
        """The pointwise maximum."""
        if len(parts) == 1:
            return parts[0]
        first, second = cls.largest(parts[::2]), cls.largest(parts[1::2])
        knots = np.union1d(np.union1d(first.knots, second.knots), (first + second * -1).roots())
        first, second = first.split(knots), second.split(knots)
        inside = _inside(knots)
        higher = first.offsets - second.offsets + (first.slopes - second.slopes) * inside >= 0
        offsets = np.where(higher, first.offsets, second.offsets)
        slopes = np.where(higher, first.slopes, second.slopes)
        bends = np.diff(slopes) != 0
        kept = np.append(True, bends)
        return cls(knots[bends], offsets[kept], slopes[kept])

    def __call__(self, y: Floats | float) -> Floats:
        segment = np.searchsorted(self.knots, y)
        return self.offsets[segment] + self.slopes[segment] * y

    def __add__(self, other: BrokenLine) -> BrokenLine:
        knots = np.union1d(self.knots, other.knots)
        first, second = self.split(knots), other.split(knots)
        slopes = first.slopes + second.slopes
        slopes[np.abs(slopes) <= 1e-14 * np.abs(first.slopes)] = 0
        return BrokenLine(knots, first.offsets + second.offsets, slopes)

    def __mul__(self, factor: float) -> BrokenLine:
        return BrokenLine(self.knots, self.offsets * factor, self.slopes * factor)

    def __sub__(self, level: float) -> BrokenLine:
        return BrokenLine(self.knots, self.offsets - level, self.slopes)

    def positive_part(self) -> BrokenLine:
        """The maximum with 0."""
        return BrokenLine.largest([self, BrokenLine.line(0, 0)])

    def split(self, knots: Floats) -> BrokenLine:
        """The same function on more knots."""
        segment = np.append(0, np.searchsorted(self.knots, knots, side="right"))
        return BrokenLine(knots, self.offsets[segment], self.slopes[segment])

    def roots(self) -> Floats:
        """Where a sloping segment crosses 0."""
        with np.errstate(all="ignore"):
            roots = -self.offsets / self.slopes
        ends = np.concatenate([[-np.inf], self.knots, [np.inf]])
        return roots[(ends[:-1] < roots) & (roots < ends[1:])]

    def above_zero(self, strict: bool) -> tuple[Floats, Floats]:
        """The ends of disjoint intervals that make up ``f > 0`` or ``f >= 0``, but for points."""
        fine = self.split(np.union1d(self.knots, self.roots()))
        values = fine.offsets + fine.slopes * _inside(fine.knots)
        holds = np.concatenate([[False], values > 0 if strict else values >= 0, [False]])
        ends = np.concatenate([[-np.inf], fine.knots, [np.inf]])[holds[1:] != holds[:-1]]
        return ends[::2], ends[1::2]


def _inside(knots: Floats) -> Floats:
    """A point inside each segment."""
    if not knots.size:
        return np.zeros(1)
    reach = np.abs(knots).max() or 1.0
    return np.concatenate([[knots[0] - reach], (knots[1:] + knots[:-1]) / 2, [knots[-1] + reach]])
