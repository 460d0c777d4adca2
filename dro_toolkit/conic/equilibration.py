"""Rescale conic data so that absolute solver tolerances mean relative ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.tolerances import SOLVER_NOISE

_ROUNDS, _SWEEPS = 3, 20
_LAST_DIGITS = 1e-15
_WEIGHT_OF_NOISE = 1e-6
"""What an entry that is taken for noise counts in a geometric mean; any other counts 1."""


class Factors(NamedTuple):
    """Powers of two, such that ``diag(rows) @ A @ diag(columns)`` and ``rows * b`` are near 1."""

    rows: Floats
    columns: Floats


def balancing_factors(A: sp.sparray, b: Floats, cone: Ints) -> Factors:
    """Make the logarithms of the entries small in least squares (Curtis and Reid 1972).

    Geometric means undo any choice of units. ``b`` counts as one more column, which ties the units
    of the variables to their bounds. Rows with the same ``cone`` label share a factor, which brings
    their largest entry to 1.
    """
    entries = sp.hstack([A, sp.csr_array(b[:, None])]).tocoo()
    cones, width = int(cone.max(initial=-1)) + 1, entries.shape[1]
    nonzero = is_significant(entries.row, entries.col, np.abs(entries.data))
    # Each cone counts with its largest entry in each column.
    keys, place = np.unique((cone[entries.row] * width + entries.col)[nonzero], return_inverse=True)
    logs = np.log2(largest(place, np.abs(entries.data[nonzero]), len(keys)))
    row, column = np.divmod(keys, width)
    weights, column_logs = np.ones(len(keys)), np.zeros(width)
    for _ in range(_ROUNDS):
        by_row, by_column = _shares(row, weights), _shares(column, weights)
        for _ in range(_SWEEPS):
            row_logs = -np.bincount(row, by_row * (logs + column_logs[column]), cones)
            column_logs = -np.bincount(column, by_column * (logs + row_logs[row]), width)
        sizes = np.exp2(logs + column_logs[column])
        tops = largest(row, sizes, cones)
        # An entry that stays far below its cone's others is noise.
        weights = np.where(sizes < SOLVER_NOISE * tops[row], _WEIGHT_OF_NOISE, 1.0)
    rows = np.exp2(np.round(column_logs[-1] - np.log2(tops)))
    return Factors(rows[cone], np.exp2(np.round(column_logs[:-1] - column_logs[-1])))


class Scaling(NamedTuple):
    """``min c @ x, b - A @ x in K`` becomes the same in ``y = x / columns``.

    Its data are ``costs * columns * c``, ``rows * b`` and ``diag(rows) @ A @ diag(columns)``.
    """

    rows: Floats
    columns: Floats
    costs: Floats


def equilibrate(c: Floats, A: sp.sparray, b: Floats, cone: Ints) -> Scaling:
    """Balance the constraints, and then bring ``b`` and ``c`` of each separate block to at most 1.

    Rows with the same ``cone`` label share a factor. The solution of each block is unchanged.
    """
    rows, columns = balancing_factors(A, b, cone)
    (row, column), cones = A.nonzero(), int(cone.max(initial=-1)) + 1
    nodes = cones + len(c)
    graph = sp.coo_array((np.ones(len(row)), (cone[row], cones + column)), (nodes, nodes))
    blocks, block = connected_components(graph, directed=False)
    row_block, column_block = block[cone], block[cones:]
    right = largest(row_block, np.abs(b) * rows, blocks)
    rows, columns = rows / right[row_block], columns * right[column_block]
    costs = 1 / largest(column_block, np.abs(c) * columns, blocks)[column_block]
    return Scaling(rows, columns, costs)


def is_significant(row: Ints, column: Ints, sizes: Floats) -> Mask:
    """Which entries are more than the rounding error of the largest in their row or column."""
    tops = (largest(at, sizes, int(at.max(initial=0)) + 1)[at] for at in (row, column))
    return sizes > _LAST_DIGITS * np.minimum(*tops)


def largest(owner: Ints, values: Floats, size: int, default: float = 1) -> Floats:
    """The largest value of each owner; ``default`` where there is none above zero."""
    result = np.zeros(size)
    np.maximum.at(result, owner, values)
    return np.where(result > 0, result, default)


def _shares(owner: Ints, weights: Floats) -> Floats:
    """The weights, scaled to sum to one for each owner."""
    return weights / np.bincount(owner, weights)[owner]
