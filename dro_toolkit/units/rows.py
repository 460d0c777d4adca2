"""Standard units for coordinates, and for rows that are linear in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.pieces import Pieces
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints


def standard_ranges(space: Space) -> tuple[Floats, Floats]:
    """The lower and upper ends of each standard coordinate ``(z - center) / spread``."""
    return (space.lower - space.center) / space.spread, (space.upper - space.center) / space.spread


def largest_by_row(row: Ints, sizes: Floats, count: int, otherwise: float = 1.0) -> Floats:
    """For each of ``count`` rows, the largest ``abs(sizes)`` listed with it, or ``otherwise``."""
    units = np.zeros(count)
    np.maximum.at(units, row, np.abs(sizes))
    return np.where(units > 0, units, otherwise)


def row_units(
    linear: Matrix, spread: Floats | None = None, owner: Ints | None = None, count: int = 0
) -> Floats:
    """The most that one term moves a row when its coordinate moves by ``spread``; 1 if none does.

    Decisions count as 1. With ``owner``, row ``i`` shares the unit ``owner[i]`` of ``count``.
    """
    moves = linear.vals if spread is None else linear.vals * spread[linear.cols]
    if owner is None:
        return largest_by_row(linear.rows, moves, linear.size)
    return largest_by_row(owner[linear.rows], moves, count)


class StandardPieces(NamedTuple):
    """Row ``i`` is ``units[i]`` times the maximum of its ``pieces``."""

    pieces: Pieces
    units: Floats


def standard_pieces(affine: Pieces) -> StandardPieces:
    """Divide the pieces of each row by the `row_units` that they share."""
    form, owner = affine.form, affine.owner
    units = row_units(form.linear, form.space.spread, owner, len(affine.counts))
    return StandardPieces(Pieces(form * (1 / units[owner]), affine.counts), units)
