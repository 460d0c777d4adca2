"""Maxima and norms of ragged lists of entries that are free of z."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import groups, ranges, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Ints

_NOWHERE = Space([])


def largest(values: Vector, owner: Ints, size: int) -> Vector:
    """The largest of the entries of each owner (sorted); zero for one without any."""
    present, counts = np.unique(owner, return_counts=True)
    if not present.size:
        return Vector.zeros(size)
    return at_point(Form.free(_NOWHERE, values).largest(counts), np.empty(0)).add_up(present, size)


def dual_norms(values: Vector, owner: Ints, size: int, order: float) -> Vector:
    """The norm that is dual to that of this order, of the entries of each owner (sorted)."""
    return norms(values, owner, size, {1: np.inf, 2: 2}.get(int(min(order, 3)), 1))


def norms(values: Vector, owner: Ints, size: int, order: float) -> Vector:
    """The norm of order 1, 2 or inf of the entries of each owner (sorted)."""
    if order == np.inf:
        return largest(values.abs(), owner, size)
    if order == 1:
        return values.abs().add_up(owner, size)
    counts, parts = np.bincount(owner, minlength=size), []
    for width, rows in groups(counts):
        entries = values.take(ranges(starts(counts)[rows], counts[rows]))
        if width > 1:
            entries = at_point(Form.call(Norm(width), [Form.free(_NOWHERE, entries)]), np.empty(0))
        parts += [(rows, entries.abs())] if width else []
    return Vector.scatter(size, parts)
