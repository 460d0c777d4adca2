"""Rows that are a maximum of affine pieces, and those pieces relative to the first."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Mask
from dro_toolkit.planning.task import Task

MAX_PIECES = 600
"""The most pieces that a sum of maxima is multiplied out to."""


def has_pieces(form: Form) -> Mask:
    """Which rows are a maximum of several affine pieces that can be listed."""
    counts = piece_counts(form)
    return (counts > 1) & np.isfinite(counts) & ((counts <= MAX_PIECES) | ~multiplies_out(form))


def relative_pieces(task: Task) -> tuple[Pieces, Vector]:
    """The pieces of each row less its first, and the expectation of that first piece."""
    affine = pieces(task.form)
    gaps = affine.form - affine.form.take(affine.first[affine.owner])
    return Pieces(gaps, affine.counts), at_point(affine.form.take(affine.first), task.space.mean)


def differ_along_one_direction(task: Task) -> Mask:
    """Which rows are a maximum of affine pieces whose differences depend on one aggregate."""
    result = has_pieces(task.form)
    if (rows := np.flatnonzero(result & (piece_counts(task.form) > 2))).size:
        gaps, _ = relative_pieces(task.take(rows))
        result[rows] = Aggregate(gaps.form.largest(gaps.counts)).holds
    return result
