"""The bound ``E outer(u, u) <= I`` on the masses ``m`` and first moments ``y`` of the cells.

It says ``sum of outer(y_c, y_c) / m_c <= t I``, where ``t`` is the total mass. By Schur's
complement that is ``[[W, Y.T], [Y, diag(m)]] >= 0`` for each bundle of cells, with matrices ``W``
that sum to ``t I``. A few large bundles are often cheaper than one, and than one for each cell.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Ints
from dro_toolkit.conic.cones import Cones, ConicSystem, Kind

_SMALLEST_COST = 10_000
"""What one matrix inequality costs at least, since each is a constraint of its own to compile."""


def bundle_size(order: int, cells: int) -> int:
    """The cells in a bundle for which the solver's linear system has the fewest entries."""
    if order == 1:
        return 1  # These are second-order cones.
    sizes = np.arange(1, cells + 1)
    costs = np.ceil(cells / sizes) * np.maximum((order + sizes) ** 4.0 / 4, _SMALLEST_COST)
    return int(sizes[np.argmin(costs)])


def covariance_bound(total: int, masses: Ints, moments: Ints, width: int) -> ConicSystem:
    """The bound on these columns among ``width``; the entries of each ``W`` are further columns.

    ``moments`` has one row of columns for each cell.
    """
    count, order = moments.shape
    bundle, place = np.divmod(np.arange(count), bundle_size(order, count))
    orders = order + np.bincount(bundle)
    sizes, corner = orders * (orders + 1) // 2, order * (order + 1) // 2
    first, line = np.cumsum(sizes) - sizes, order + place
    start = first[bundle] + line * (line + 1) // 2
    rows = [(start[:, None] + np.arange(order)).ravel(), start + line]
    columns, values = [moments.ravel(), masses], [np.full(moments.size, np.sqrt(2)), np.ones(count)]
    cones = Cones.of(Kind.SEMIDEFINITE, sizes)
    diagonal = np.cumsum(np.arange(1, order + 1)) - 1
    if len(sizes) > 1:
        squares = width + np.arange(len(sizes) * corner)
        rows += [
            (first[:, None] + np.arange(corner)).ravel(),
            cones.size + (squares - width) % corner,
        ]
        columns += [squares, squares]
        values += [np.ones(len(squares)), -np.ones(len(squares))]
        diagonal, width = cones.size + diagonal, width + len(squares)
        cones = Cones.join([cones, Cones.of(Kind.ZERO, np.ones(corner))])
    rows, columns = [*rows, diagonal], [*columns, np.full(order, total)]
    entries = -np.concatenate([*values, np.ones(order)])
    matrix = sp.csr_array(
        (entries, (np.concatenate(rows), np.concatenate(columns))), (cones.size, width)
    )
    return ConicSystem(matrix, np.zeros(cones.size), cones)
