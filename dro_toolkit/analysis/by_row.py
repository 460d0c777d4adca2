"""Arguments with one value for each entry of an expression, such as ``eps``."""

from __future__ import annotations

import sys
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.read import read, uncertains_in
from dro_toolkit.arrays import labels_of, listing, positions
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.labels.axes import axes_from, entrywise, reordered
from dro_toolkit.labels.expressions import aligned


def in_row_order(name: str, value: Any, expr: cp.Expression) -> Any:
    """A pandas object in the order of the entries of ``expr``; anything else as it is.

    An expression that has lost its labels, as a stack does, still has them where each entry holds
    the uncertain data of one label alone.
    """
    given = axes_from(labels_of(value), name)
    if not given or not expr.shape:
        return value
    expr, axes = aligned(expr)
    if axes:
        orders = entrywise(axes, given, (expr.shape, value.shape))[1]
        return reordered(value, orders, lambda table, key: table.iloc[key])
    if value.ndim != 1 or expr.ndim != 1 or given[0] is None or given[0].default:
        return value
    uncertains = uncertains_in(expr)
    labels = [
        label
        for z in uncertains
        for label in (z.set.labels[0] if z.set.labels and z.ndim == 1 else [None] * z.size)
    ]
    if not set(labels) & set(value.index):
        return value
    touches = read(expr, uncertains).touches
    held = [
        {labels[j] for j in row} - {None} for row in np.split(touches.indices, touches.indptr[1:-1])
    ]
    if all(len(row) == 1 for row in held):
        rows = sys.modules["pandas"].Index([row.pop() for row in held])
        way_out = "Use the labels of the uncertain data, or pass its .to_numpy()."
        return value.iloc[positions(name, value.index, rows, InvalidArgumentError, way_out)]
    if value.index.tolist() != list(dict.fromkeys(k for k in labels if k in value.index)):
        raise InvalidArgumentError(
            f"{name} has the labels {listing(value.index)} in another order than the uncertain "
            "data, and the rows do not each belong to one label. Put it in the order of the rows, "
            "and pass its .to_numpy()."
        )
    return value
