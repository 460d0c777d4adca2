"""Index arithmetic on ragged lists, which keeps the rules free of Python loops."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints


def starts(counts: Ints) -> Ints:
    """Where each list starts when they are laid end to end, and last the total length."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def owners(counts: Ints) -> Ints:
    """The list that each item belongs to: ``[2, 1]`` gives ``[0, 0, 1]``."""
    return np.repeat(np.arange(len(counts)), counts)


def ranges(first: Ints, counts: Ints) -> Ints:
    """The ranges ``first[i], ..., first[i] + counts[i] - 1``, laid end to end."""
    offsets = starts(counts)
    return np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], counts)


def groups(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct label with the positions that carry it."""
    order = np.argsort(labels, kind="stable")
    distinct, first = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, first[1:]), strict=False)


def products(owner: Ints, counts: Floats | Ints, size: int) -> Floats:
    """The product of the counts of each owner, as a float that is capped instead of overflowing."""
    logs = np.bincount(owner, np.log(counts), minlength=size)
    return np.where(np.isinf(logs), logs, np.rint(np.exp(np.minimum(logs, 600))))


class Combinations(NamedTuple):
    """Combination ``combination[k]`` gives item ``item[k]`` its option number ``choice[k]``."""

    owner: Ints
    """The owner of each combination."""
    combination: Ints
    item: Ints
    choice: Ints


def combinations(owner: Ints, counts: Ints, size: int) -> Combinations:
    """List, for each owner, every way to choose one option for each of its items.

    Item ``j`` belongs to ``owner[j]`` (sorted) and has ``counts[j]`` options.
    """
    items = np.bincount(owner, minlength=size)
    first = starts(items)[:-1]
    total, stride = np.ones(size, dtype=np.int64), np.ones(len(owner), dtype=np.int64)
    branching = np.flatnonzero(counts > 1)
    rank = np.arange(len(branching)) - np.searchsorted(owner[branching], owner[branching])
    for _, chosen in groups(rank):
        item = branching[chosen]
        stride[item] = total[owner[item]]
        total[owner[item]] *= counts[item]
    combination_owner = owners(total)
    number = ranges(np.zeros(size, dtype=np.int64), total)
    combination = owners(items[combination_owner])
    item = ranges(first[combination_owner], items[combination_owner])
    choice = number[combination] // stride[item] % counts[item]
    return Combinations(combination_owner, combination, item, choice)


def incidence(rows: Ints, cols: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """The sparse matrix with a one at each listed position, and sorted indices."""
    cells = np.asarray(rows, dtype=np.int64) * shape[1] + cols
    if not (cells[1:] > cells[:-1]).all():
        cells = np.sort(cells, kind="stable")
        rows, cols = np.divmod(cells[np.append(True, cells[1:] > cells[:-1])], shape[1])
    indptr = starts(np.bincount(rows, minlength=shape[0]) if len(rows) else np.zeros(shape[0], int))
    return sp.csr_array((np.ones(len(rows)), np.array(cols, dtype=np.int64), indptr), shape=shape)


def pattern_labels(matrix: sp.csr_array) -> Ints:
    """Equal labels for rows with nonzeros in the same columns; the indices must be sorted."""
    rows = np.split(matrix.indices, matrix.indptr[1:-1])
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], dtype=np.int64)


def pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs in sorted order, as two arrays, and the pair at each position."""
    width = int(second.max(initial=0)) + 1
    distinct, position = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    return distinct // width, distinct % width, position
