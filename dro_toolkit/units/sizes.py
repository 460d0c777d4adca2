"""How large the rows of a form are, as far as the set tells, and the units that follow.

The size of a row that holds decisions is not known before the solve. So each row gets an interval
of likely sizes, and its unit moves away from 1 only as far as that interval demands.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.leaves import leaf_flags
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.units.rows import largest_by_row

_CANCELLED = 1e-9
"""Relative to its offset, a row this small at the middle of the box is zero there."""
SMALLEST_UNIT = 1e-100
"""A smaller size gives no unit, since a power of it would underflow."""


class TypicalBox(NamedTuple):
    """Where the coordinates mostly are: within ``reach`` of ``middle``."""

    middle: Floats
    reach: Floats

    @classmethod
    def of_support(cls, space: Space) -> TypicalBox:
        """The range of each coordinate, or `of_laws` where that is unbounded."""
        closed = np.isfinite(space.upper - space.lower)
        lower, upper = np.where(closed, space.lower, 0), np.where(closed, space.upper, 0)
        middle, reach = (0, 0) if closed.all() else cls.of_laws(space)
        return cls(
            np.where(closed, (lower + upper) / 2, middle),
            np.where(closed, (upper - lower) / 2, reach),
        )

    @classmethod
    def of_laws(cls, space: Space) -> TypicalBox:
        """One spread about the center. A spread that is a mere default says nothing of units."""
        stated = np.concatenate([np.empty(0), *(data.stated_spread for data in space.sets)])
        return cls(space.center, np.minimum(stated, space.upper - space.lower))


class Sizes(NamedTuple):
    """Each row is likely to be between ``least`` and ``most`` in size."""

    least: Floats
    most: Floats

    def joined(self, other: Sizes) -> Sizes:
        """The sizes of a sum: those of its larger term."""
        return Sizes(np.maximum(self.least, other.least), np.maximum(self.most, other.most))

    def of_runs(self, count: int) -> Sizes:
        """The largest in each of ``count`` equal runs of rows."""
        return Sizes(*(sizes.reshape(count, -1).max(axis=1) for sizes in self))

    def units(self, leeway: float) -> Floats:
        """The likely size that is nearest to 1, as a `power_of_two`."""
        return power_of_two(np.maximum(self.least, np.minimum(self.most, 1)), leeway)


class AffineSizes(NamedTuple):
    """The affine part of some rows on a typical box."""

    moves: Sizes
    """How far the rows move with z."""
    values: Sizes
    """How far they are from zero, which counts in the argument of a square or a norm."""
    middle: Floats
    reach: Floats
    """The known terms lie within ``reach`` of ``middle``."""

    @classmethod
    def of(cls, form: Form, box: TypicalBox) -> AffineSizes:
        """Decisions count as 1, unless the known terms of their row suggest another size."""
        linear, size = form.linear, form.size
        rows, known = linear.rows, linear.keys == 0
        steps = np.abs(linear.vals) * box.reach[linear.cols]
        at_middle = linear.vals * box.middle[linear.cols]
        offset = known_part(form.offset)
        middle = offset + np.bincount(rows, at_middle * known, size)
        middle *= np.abs(middle) >= _CANCELLED * np.abs(offset)
        reach = np.bincount(rows, steps * known, size)
        move, whole = largest_by_row(rows, steps * known, size, 0), np.abs(middle) + reach

        # A decision in the offset may cancel the middle; without a middle, its size is unknown.
        free = ~has_value(form.offset)
        most = np.where(free & (middle == 0), np.inf, whole)
        moves = Sizes(move, np.where(free, most, move))
        values = Sizes(np.where(free, move, whole), most)
        if known.all():
            return cls(moves, values, middle, reach)

        # With decisions as coefficients, `matched` is the move if their terms match the known ones.
        sloped = ~linear.numeric
        move_at_one = largest_by_row(rows, steps * ~known, size, 0)
        whole_at_one = largest_by_row(rows, (steps + np.abs(at_middle)) * ~known, size, 0)
        share = move_at_one / np.maximum(whole_at_one, SMALLEST_UNIT)
        matched = np.where(whole > 0, np.maximum(move, np.abs(middle) * share), move_at_one)
        cautious = np.minimum(matched, np.maximum(move, move_at_one))
        most = np.where((whole > 0) & (whole_at_one > 0), np.maximum(whole, whole_at_one), np.inf)
        return cls(
            Sizes(np.where(sloped, cautious, moves.least), np.where(sloped, most, moves.most)),
            Sizes(np.where(sloped, matched, values.least), np.where(sloped, most, values.most)),
            middle,
            reach,
        )


def has_value(offset: Vector) -> Mask:
    """Which entries hold nothing but numbers and parameters that have a value.

    The present value of such a parameter serves, since any units keep the rows the same.
    """
    return ~offset.rows_with(leaf_flags(offset.keys, offset.leaves, _lacks_value))


def known_part(offset: Vector) -> Floats:
    """The entries that `has_value`, and the numeric term of the others."""
    valued = has_value(offset) & ~offset.numeric
    if not valued.any():
        return offset.constant
    return np.where(valued, np.nan_to_num((offset * valued).value), offset.constant)


def power_of_two(sizes: Floats, leeway: float = 1.0) -> Floats:
    """Powers of two near the sizes, which scale without rounding; 1 within a factor ``leeway``."""
    usable = (sizes > SMALLEST_UNIT) & (sizes < 1 / SMALLEST_UNIT)
    exponents = np.round(np.log2(np.where(usable, sizes, 1.0)))
    return np.exp2(exponents * (np.abs(exponents) > np.log2(leeway)))


def _lacks_value(leaf: cp.Expression) -> bool:
    # A derived parameter is not asked, since its value may take a solve.
    return not leaf.is_constant() or any(
        isinstance(p, cp.CallbackParam) or p.value is None for p in leaf.parameters()
    )
