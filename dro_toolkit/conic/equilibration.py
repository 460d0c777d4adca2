"""Rescale a conic programme so that absolute solver tolerances mean relative ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.arrays import Floats, Ints


class Scaling(NamedTuple):
    """``min c @ x, b - A @ x in K`` becomes the same in ``y = x / columns``.

    Its data are ``costs * columns * c``, ``rows * b`` and ``diag(rows) @ A @ diag(columns)``.
    """

    rows: Floats
    columns: Floats
    costs: Floats


def equilibrate(c: Floats, A: sp.sparray, b: Floats, cone: Ints) -> Scaling:
    """Bring the matrix near 1, and then ``b`` and ``c`` of each separate block to at most 1.

    Rows with the same ``cone`` label share a factor. The solution of each block is unchanged.
    """
    found, cones, n = A.tocoo(), int(cone.max(initial=-1)) + 1, len(c)
    keep = found.data != 0
    row, col, size = cone[found.row[keep]], found.col[keep], np.abs(found.data[keep])
    logs, row_logs, col_logs = np.log(size), np.zeros(cones), np.zeros(n)
    # Geometric means undo any choice of units; entries that are rounding noise are left out.
    real = size > 1e-14 * np.minimum(_largest(row, size, cones)[row], _largest(col, size, n)[col])
    for _ in range(20):
        row_logs = -_means(row[real], (logs + col_logs[col])[real], cones)
        col_logs = -_means(col[real], (logs + row_logs[row])[real], n)
    rows, columns = np.exp(row_logs), np.exp(col_logs)
    for _ in range(3):
        scaled = size * rows[row] * columns[col]
        rows /= np.sqrt(_largest(row, scaled, cones))
        columns /= np.sqrt(_largest(col, scaled, n))

    graph = sp.coo_array((np.ones(len(row)), (row, cones + col)), (cones + n, cones + n))
    blocks, block = connected_components(graph, directed=False)
    right = _largest(block[cone], np.abs(b) * rows[cone], blocks)
    rows, columns = rows / right[block[:cones]], columns * right[block[cones:]]
    costs = 1 / _largest(block[cones:], np.abs(c) * columns, blocks)[block[cones:]]
    return Scaling(rows[cone], columns, costs)


def _largest(owner: Ints, values: Floats, size: int) -> Floats:
    """The largest value of each owner; one where there is none above zero."""
    result = np.zeros(size)
    np.maximum.at(result, owner, values)
    return np.where(result > 0, result, 1)


def _means(owner: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(owner, values, size) / np.maximum(np.bincount(owner, minlength=size), 1)
