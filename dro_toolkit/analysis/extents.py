"""Where the values of a row lie: a range that holds them, and their typical place and spread."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats


class Extent(NamedTuple):
    """One row lies in ``[low, high]``, and mostly within a few ``spread`` of ``center``.

    The center is NaN if the row holds variables or parameters.
    """

    low: float
    high: float
    center: float
    spread: float


def extents(form: Form) -> list[Extent]:
    """The `Extent` of each row."""
    space, centers = form.space, np.full(form.size, np.nan)
    if (known := np.flatnonzero(form.numeric)).size:
        middle = np.clip(space.center, space.lower, space.upper)
        centers[known] = at_point(form.take(known), middle).constant
    columns = np.column_stack([*ranges_of(form), centers, spreads(form)])
    return [Extent(*row) for row in columns.tolist()]


def ranges_of(form: Form) -> tuple[Floats, Floats]:
    """Ends that each row never passes on the box of the support, by interval arithmetic."""
    space, offset = form.space, form.offset.constant
    low, high = offset.copy(), offset.copy()
    summands = [(form.linear, (space.lower, space.upper))]
    summands += [(weights, _term_ranges(term)) for weights, term in form.terms]
    for weights, (least, most) in summands:
        rises, cols = weights.vals > 0, weights.cols
        with np.errstate(invalid="ignore"):
            for total, near, far in ((low, least, most), (high, most, least)):
                ends = weights.vals * np.where(rises, near[cols], far[cols])
                total += np.bincount(weights.rows, ends, form.size)
    known, traits = form.numeric & ~np.isnan(low) & ~np.isnan(high), form.traits
    low, high = np.where(known, low, -np.inf), np.where(known, high, np.inf)
    low = np.where(traits.nonneg, np.maximum(low, 0), low)
    return low, np.where(traits.nonpos, np.minimum(high, 0), high)


def spreads(form: Form) -> Floats:
    """A rough size of the moves of each row, with 1 for every variable and every outer slope."""
    linear = form.linear
    moves = linear.vals * form.space.spread[linear.cols]
    total = np.sqrt(np.bincount(linear.rows, moves**2, form.size))
    for weights, term in form.terms:
        inner = spreads(term.args[0]).reshape(term.size, -1).max(axis=1)
        total += np.bincount(weights.rows, np.abs(weights.vals) * inner[weights.cols], form.size)
    return total


def _term_ranges(term: Term) -> tuple[Floats, Floats]:
    low, high = np.full(term.size, -np.inf), np.full(term.size, np.inf)
    if isinstance(term.function, Max):
        low, high = (end.reshape(term.size, -1).max(axis=1) for end in ranges_of(term.args[0]))
    low = np.where(term.traits.nonneg, np.maximum(low, 0), low)
    return low, np.where(term.traits.nonpos, np.minimum(high, 0), high)
