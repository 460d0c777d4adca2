"""Turn the labels in a key into positions."""

from __future__ import annotations

from collections.abc import KeysView
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np

from dro_toolkit.arrays import is_default, labels_of, listing, reindex
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.labels.axes import Axes, Axis, picked, tidied


def read_key(key: Any, axes: Axes, ndim: int) -> tuple[Any, Axes]:
    """The key by position, and the labels of what it selects.

    An integer is a position, unless it stands in a pandas index and the labels are integers too.
    """
    items = list(key) if isinstance(key, tuple) else [key]
    axes = axes or (None,) * ndim
    levels = axes[0].index.nlevels if ndim == 1 and axes[0] else 1
    if 1 < len(items) == levels and any(map(_is_label, items)):
        return int(_positions([key], axes[0], 0)[0]), ()
    consumed = sum(item is not None and item is not Ellipsis for item in items)
    if consumed > ndim:
        return key, ()
    k, arrays, kept = 0, 0, list[Axis | None]()
    for n, item in enumerate(items):
        if item is None:
            kept.append(None)
        elif item is Ellipsis:
            kept += axes[k : k + ndim - consumed]
            k += ndim - consumed
        else:
            at, by_position = _by_position(item, axes[k], k)
            items[n], is_array = at, not isinstance(at, slice | Integral)
            arrays += np.ndim(at) if is_array else 0
            if isinstance(at, slice) or (is_array and np.ndim(at) == 1):
                kept.append(picked(axes[k], at, by_position) if np.size(at) else None)
            k += 1
    key = tuple(items) if isinstance(key, tuple) else items[0]
    return key, tidied([*kept, *axes[k:]]) if arrays <= 1 else ()


def _by_position(item: Any, axis: Axis | None, k: int) -> tuple[Any, bool]:
    """One item of a key by position, and whether it came so."""
    if isinstance(item, Integral):
        return item, True
    if _is_label(item):
        return int(_positions([item], axis, k)[0]), False
    if isinstance(item, slice):
        if not (_is_label(item.start) or _is_label(item.stop)):
            return item, item != slice(None)
        first, last = (
            None if end is None else int(_positions([end], axis, k)[0])
            for end in (item.start, item.stop)
        )
        if (item.step or 1) < 0:
            raise InvalidArgumentError("A slice of labels runs forwards; give a list of labels.")
        return slice(first, None if last is None else last + 1, item.step), False
    is_series, is_index = len(labels_of(item) or ()) == 1, hasattr(item, "get_indexer")
    if is_series and item.dtype.kind == "b":
        if axis is None or axis.default or is_default(item.index):
            return item.to_numpy(dtype=bool), True
        if not item.index.equals(axis.index):
            item = reindex("the mask", item, (axis.index,), InvalidArgumentError)
        return item.to_numpy(dtype=bool), False
    numbered = axis is not None and not axis.default and axis.index.dtype.kind in "iuf"
    if is_index and numbered and not (hasattr(item, "step") and is_default(item)):
        return _positions(item, axis, k), False
    if not (is_series or is_index or isinstance(item, list | np.ndarray | KeysView)):
        return item, True
    if isinstance(item, np.ndarray) and (item.dtype.kind in "biu" or item.ndim != 1):
        return item, True
    nested = axis is not None and axis.index.nlevels > 1
    if any(_is_label(label) or (nested and isinstance(label, tuple)) for label in item):
        return _positions(list(item), axis, k), False
    return np.asarray(item) if is_series or is_index else item, True


def _is_label(item: Any) -> bool:
    is_period = hasattr(item, "ordinal")
    return is_period or isinstance(item, str | date | np.datetime64)


def _positions(labels: Any, axis: Axis | None, k: int) -> Any:
    if axis is None:
        raise InvalidArgumentError(
            f"The array has no label {labels[0]!r} on axis {k}; index it by position, or build "
            "its set from pandas objects with that label."
        )
    at = axis.index.get_indexer_for(labels)
    if len(at) != len(labels):
        raise InvalidArgumentError(f"A label of {axis.owner} repeats; index it by position.")
    if (at < 0).any():
        raise InvalidArgumentError(
            f"Indexing fails: {axis.owner} has no label {list(labels)[np.argmin(at)]!r} on "
            f"axis {k}, where it has {listing(axis.index)}; use those, or positions."
        )
    return at
