"""Copy blocks of a sparse conic system, many at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Ints
from dro_toolkit.conic.cones import Cones


class Copied(NamedTuple):
    """Copy ``k`` is of the original ``item[k]``, and belongs to ``owner[k]``."""

    owner: Ints
    item: Ints

    def rows(self, cones: Cones) -> tuple[Cones, Copied]:
        """For copies of some of these cones: their product, and the copies of their rows."""
        taken, rows = cones.take(self.item)
        return taken, Copied(self.owner[taken.owner], rows)


def copies_of(labels: Ints, owner: Ints, wanted: Ints) -> Copied:
    """For each ``k``, give ``owner[k]`` a copy of every item whose label is ``wanted[k]``."""
    counts = np.bincount(labels, minlength=wanted.max(initial=0) + 1)
    guard(counts[wanted].sum())
    items = np.argsort(labels, kind="stable")[ranges(starts(counts)[wanted], counts[wanted])]
    return Copied(owner[owners(counts[wanted])], items)


def positions(among: Copied, owner: Ints, item: Ints) -> Ints:
    """Where each pair of an owner and an item stands ``among`` distinct copies; -1 if nowhere."""
    width = int(max(among.item.max(initial=0), item.max(initial=0))) + 2
    keys, sought = among.owner * width + among.item + 1, owner * width + item + 1
    if not keys.size:
        return np.full(len(sought), -1)
    order = np.argsort(keys, kind="stable")
    nearest = order[np.minimum(np.searchsorted(keys[order], sought), len(keys) - 1)]
    return np.where(keys[nearest] == sought, nearest, -1)


def gathered(matrix: sp.sparray, rows: Copied, columns: Copied) -> sp.csr_array:
    """The entries of ``matrix`` between the copies of its rows and columns that share an owner.

    No owner may have two copies of one column.
    """
    matrix = sp.csr_array(matrix)
    guard(np.diff(matrix.indptr)[rows.item].sum())
    entries = matrix[rows.item].tocoo()
    column = positions(columns, rows.owner[entries.row], entries.col.astype(np.int64))
    kept, shape = column >= 0, (len(rows.item), len(columns.item))
    return sp.csr_array((entries.data[kept], (entries.row[kept], column[kept])), shape)
