"""The labels along each axis of an operand, and the order in which two operands meet."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dro_toolkit.arrays import Ints, Shape, is_default, listing, positions, same_labels
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.estimation.table import warn


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels along one axis."""

    index: Any
    owner: str
    """What a message calls the object that they came from."""
    leaf: int | None
    """The ``id`` of the random array that they came from; None for data."""
    default: bool
    """Whether they came from an index that only counts."""
    by_position: bool = False
    """Whether the user has picked these entries by their positions."""


Axes = tuple[Axis | None, ...]
"""One item for each axis, or none at all for an operand without labels."""

Orders = dict[int, Ints]
"""For some axes of an operand, the positions to take along them."""


def axes_from(labels: Sequence[Any] | None, owner: str, leaf: int | None = None) -> Axes:
    """The axes for one pandas index each."""
    return tuple(Axis(index, owner, leaf, is_default(index)) for index in labels or ())


def meet(first: Axis | None, second: Axis | None) -> tuple[Axis | None, Ints | None]:
    """The labels of the result, and the order that takes ``second`` to ``first`` if it needs one.

    Two expressions meet by position if they are entries of one random array, or were picked by
    position, as in ``z[1:] - z[:-1]``.
    """
    if first is None or second is None:
        return first or second, None
    if first.index.equals(second.index):
        return first, None
    picked = first.by_position or second.by_position
    if None not in (first.leaf, second.leaf) and (picked or first.leaf == second.leaf):
        return None, None
    if first.default or second.default:
        if not picked and same_labels(first.index, second.index):
            warn(
                f"The index of {first.owner} is {listing(first.index)}, and that of {second.owner} "
                f"is {listing(second.index)}. One is a default index, so they meet by position; "
                "to match them by label, use .sort_index() on the other."
            )
        return second if first.default else first, None
    by_position = "pass its .to_numpy()" if second.leaf is None else "index it by position"
    way_out = f"Use the labels of {first.owner}, or {by_position} to match the entries in order."
    return first, positions(second.owner, second.index, first.index, InvalidArgumentError, way_out)


def entrywise(first: Axes, second: Axes, shapes: tuple[Shape, Shape]) -> tuple[Axes, Orders]:
    """The labels of two operands that broadcast, and the orders for the second."""
    ndim = max(map(len, shapes))
    axes, orders = [], {}
    for k in range(-ndim, 0):
        sizes = [shape[k] if -k <= len(shape) else 1 for shape in shapes]
        pair = [given[k] if -k <= len(given) else None for given in (first, second)]
        for side, axis in enumerate(pair):
            # One entry serves all the others, but a Series of one has left them out.
            is_series = axis is not None and axis.leaf is None and len(shapes[side]) == 1
            if sizes[side] == 1 < sizes[1 - side] and not (is_series and pair[1 - side]):
                pair[side] = None
        axis, order = meet(*pair)
        axes.append(axis if axis is not None and len(axis.index) == max(sizes) else None)
        if order is not None:
            orders[len(shapes[1]) + k] = order
    return tidied(axes), orders


def product(
    first: Axes, second: Axes, shapes: tuple[Shape, Shape], swapped: bool = False
) -> tuple[Axes, Orders]:
    """The same for ``first @ second``, or if ``swapped`` for ``second @ first``."""
    if not all(len(shape) in (1, 2) for shape in shapes):
        return (), {}
    first, second = first or (None,) * len(shapes[0]), second or (None,) * len(shapes[1])
    if swapped:
        inner, order = len(second) - 1, meet(first[0], second[-1])[1]
        axes = second[:-1] + first[1:]
    else:
        inner, order = 0, meet(first[-1], second[0])[1]
        axes = first[:-1] + second[1:]
    return tidied(axes), {} if order is None else {inner: order}


def tidied(axes: Sequence[Axis | None]) -> Axes:
    """No axes at all in the place of axes without labels."""
    return tuple(axes) if any(axes) else ()


def flattened(axes: Axes, order: str) -> Axes:
    """Pairs of a row and a column as the labels of a matrix that is laid out in this order."""
    rows, columns = axes
    if any(axis is None or axis.default or axis.index.nlevels > 1 for axis in axes):
        return ()
    assert rows is not None and columns is not None
    import pandas as pd

    pairs = pd.MultiIndex.from_product([rows.index, columns.index])
    at = np.arange(len(pairs)).reshape(len(rows.index), -1)
    index = pairs[(at.T if order == "F" else at).ravel()]
    return (replace(rows, index=index, by_position=rows.by_position or columns.by_position),)


def picked(axis: Axis | None, at: Any, by_position: bool) -> Axis | None:
    """The labels of some entries."""
    if axis is None:
        return None
    return replace(axis, index=axis.index[at], by_position=axis.by_position or by_position)


def reordered(operand: Any, orders: Orders, take: Callable[[Any, Any], Any]) -> Any:
    """The operand with its axes in these orders; ``take(operand, key)`` indexes by position."""
    for k, order in orders.items():
        operand = take(operand, order if k == 0 else (*[slice(None)] * k, order))
    return operand
