"""Continuous piecewise-linear functions of a scalar, many at once, in the size of their kinks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints

NOISE = 2e-15
"""A sum this small beside its terms is rounding error."""


class Segments(NamedTuple):
    """Function ``owner`` is ``intercept + slope * z`` from ``left`` to ``right``. Sorted."""

    owner: Ints
    left: Floats
    right: Floats
    intercept: Floats
    slope: Floats
    noise: Floats
    """The rounding error that the intercept may have."""


@dataclass(frozen=True, eq=False)
class Hinges:
    """Function ``i`` is ``intercept[i] + slope[i] * z + sum of jump * (z - kink)^+``.

    The sum runs over the kinks that ``i`` is the ``owner`` of, in any order.
    """

    intercept: Floats
    slope: Floats
    owner: Ints
    kink: Floats
    jump: Floats

    @classmethod
    def lines(cls, intercept: Floats, slope: Floats) -> Hinges:
        return cls(intercept, slope, np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))

    @property
    def size(self) -> int:
        return len(self.slope)

    def __add__(self, other: Hinges) -> Hinges:
        return Hinges(
            _cleaned(self.intercept + other.intercept, np.abs(self.intercept)),
            _cleaned(self.slope + other.slope, np.abs(self.slope)),
            np.concatenate([self.owner, other.owner]),
            np.concatenate([self.kink, other.kink]),
            np.concatenate([self.jump, other.jump]),
        )

    def combined(self, factor: Floats, target: Ints, size: int) -> Hinges:
        """Sum ``factor[i]`` times function ``i`` into function ``target[i]`` of ``size``."""

        def add_up(values: Floats) -> Floats:
            scale = np.bincount(target, np.abs(values), size)
            return _cleaned(np.bincount(target, values, size), scale)

        kept = factor[self.owner] != 0
        owner = self.owner[kept]
        return Hinges(
            add_up(self.intercept * factor),
            add_up(self.slope * factor),
            target[owner],
            self.kink[kept],
            self.jump[kept] * factor[owner],
        )

    def with_knots(self, owner: Ints, knots: Floats) -> Hinges:
        """The same functions, whose `segments` also end at the finite ones of these points."""
        finite, zero = np.isfinite(knots), np.zeros(self.size)
        return self + Hinges(zero, zero, owner[finite], knots[finite], np.zeros(finite.sum()))

    def largest(self, width: int) -> Hinges:
        """The maximum of each run of ``width`` functions, by a knockout of pairs."""
        current, runs = self, self.size // width
        while width > 1:
            run, place = np.divmod(np.arange(current.size), width)
            second, alone = place % 2 == 1, (place == width - 1) & (width % 2 == 1)
            width = (width + 1) // 2
            pair = run * width + place // 2
            gap = current.combined(np.where(second, -1.0, 1.0 * ~alone), pair, runs * width)
            current = current.combined(1.0 * (second | alone), pair, runs * width)
            current = (current + gap.positive_part())._merged()
        return current

    def positive_part(self) -> Hinges:
        """``max(f, 0)`` of each function."""
        own = self._merged()
        parts = own.segments()
        with np.errstate(all="ignore"):
            root = -parts.intercept / parts.slope
        rising, falling, flat = parts.slope > 0, parts.slope < 0, parts.slope == 0
        level = flat & (parts.intercept > 0)
        starts_on = level | (rising & (root <= parts.left)) | (falling & (root > parts.left))
        ends_on = level | (rising & (root < parts.right)) | (falling & (root >= parts.right))
        first, crossing = np.isinf(parts.left), starts_on != ends_on
        jump = parts.slope * starts_on - np.roll(parts.slope * ends_on, 1)
        return Hinges(
            (parts.intercept * starts_on)[first],
            (parts.slope * starts_on)[first],
            np.concatenate([parts.owner[~first], parts.owner[crossing]]),
            np.concatenate([parts.left[~first], root[crossing]]),
            np.concatenate([jump[~first], np.abs(parts.slope[crossing])]),
        )

    def segments(self) -> Segments:
        """The lines between successive kinks."""
        own = self._merged(keep_straight=True)
        owner = np.concatenate([np.arange(self.size), own.owner])
        order = np.argsort(owner, kind="stable")
        owner, left = owner[order], np.append(np.full(self.size, -np.inf), own.kink)[order]
        right = np.append(left[1:], -np.inf)
        right[np.isinf(right)] = np.inf
        slope, _ = _running(np.append(own.slope, own.jump)[order], owner)
        steps = np.append(own.intercept, -own.jump * own.kink)[order]
        intercept, scale = _running(steps, owner)
        return Segments(owner, left, right, intercept, slope, NOISE * scale)

    def _merged(self, keep_straight: bool = False) -> Hinges:
        """Sort the kinks, join equal ones, and drop those that do not bend."""
        if not len(self.kink):
            return self
        order = np.lexsort((self.kink, self.owner))
        owner, kink, jump = self.owner[order], self.kink[order], self.jump[order]
        first = np.flatnonzero(np.append(True, (np.diff(owner) != 0) | (np.diff(kink) != 0)))
        total = _cleaned(np.add.reduceat(jump, first), np.add.reduceat(np.abs(jump), first))
        kept = (total != 0) | keep_straight
        return Hinges(
            self.intercept, self.slope, owner[first][kept], kink[first][kept], total[kept]
        )


def _cleaned(sums: Floats, scale: Floats) -> Floats:
    return np.where(np.abs(sums) <= NOISE * scale, 0.0, sums)


def _running(values: Floats, owner: Ints) -> tuple[Floats, Floats]:
    """The running sums of each owner's values, and of their sizes. Owners share no rounding."""
    counts = np.bincount(owner)
    first = np.cumsum(counts) - counts
    sums, scale = np.empty(len(values)), np.empty(len(values))
    for count in np.unique(counts):
        at = first[counts == count, None] + np.arange(count)
        sums[at], scale[at] = np.cumsum(values[at], axis=1), np.cumsum(np.abs(values[at]), axis=1)
    return _cleaned(sums, scale), scale
