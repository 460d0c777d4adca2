"""One copy of a quantity for each facet of the support, laid out as flat vectors."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import incidence, owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.errors import TooLargeError
from dro_toolkit.rules.support.adjustable.slacks import Slacks

MAX_ENTRIES = 20_000_000
"""The most entries in the index arrays of one rule."""


class Sheets:
    """A *sheet* is a row or a summand, with the facets of the groups of columns that it touches.

    An *item* is a scalar that lives on one sheet. A vector of copies holds, item after item, one
    entry for each facet of the item's sheet. The copies ``y_j`` of an item stand for the affine
    function ``sum of y_j * slack_j(u)``.
    """

    def __init__(self, slacks: Slacks, touched: sp.csr_array) -> None:
        self.slacks, self.size = slacks, touched.shape[0]
        every = np.arange(self.size)
        guard((_pattern(touched) @ slacks.members.sum(axis=1)).sum())
        self._varying = _pattern(touched @ slacks.members)
        self._columns = self._varying + incidence(every, 0 * every, self._varying.shape)
        constant = incidence(every, 0 * every, (self.size, slacks.facets.shape[0]))
        self.facets = _pattern(self._meeting(slacks.facets) + constant)
        self._zeros = self._meeting(slacks.zeros)
        self.counts: Ints = np.diff(self.facets.indptr).astype(np.int64)

    def _meeting(self, rows: sp.csr_array) -> sp.csr_array:
        return _pattern(self._varying @ abs(rows).T)

    def meets(self, rows: sp.csr_array) -> Mask:
        """Which sheets have a column in one of these rows."""
        return self._varying @ abs(rows).sum(axis=0) > 0

    def listed(self, sheet: Ints) -> tuple[Ints, Ints]:
        """The item and the facet of each copy, for items on the given sheets."""
        return _listed(self.facets, sheet)

    def copies(self, sheet: Ints, items: Ints) -> Ints:
        """Where the copies of some items stand in a vector of copies."""
        counts = self.counts[sheet]
        return ranges(starts(counts)[items], counts[items])

    def side_by_side(self, sheet: Ints, width: int) -> Ints:
        """Reorder the copies of ``width`` successive items a sheet, so that facets come first."""
        counts = self.counts[sheet]
        run, facet = owners(counts), ranges(0 * counts, counts)
        first = starts(counts)[run] * width + facet
        return (first[:, None] + counts[run, None] * np.arange(width)).ravel()

    def function(self, sheet: Ints, copies: Vector) -> Matrix:
        """The affine function of each item, with a free multiple of each equation of the set."""
        item, facet = self.listed(sheet)
        result = self.weighted(sheet, item, self.slacks.facets, facet, copies)
        item, zero = _listed(self._zeros, sheet)
        if len(item):
            free = Vector.of(cp.Variable(len(item)))
            result += self.weighted(sheet, item, self.slacks.zeros, zero, free)
        return result

    def weighted(
        self, sheet: Ints, item: Ints, matrix: sp.csr_array, rows: Ints, weights: Vector
    ) -> Matrix:
        """Add ``weights[k] * matrix[rows[k]]`` to item ``item[k]``, within its sheet's columns."""
        # A budget holds every column, so each pair is read from the shorter of its two lists.
        sheet_of = sheet[item]
        long = np.diff(matrix.indptr)[rows] > np.diff(self._columns.indptr)[sheet_of]
        products = []
        for chosen, pattern, which in ((~long, matrix, rows), (long, self._columns, sheet_of)):
            at = np.flatnonzero(chosen)
            guard(np.diff(pattern.indptr)[which[at]].sum())
            k, column = _listed(pattern, which[at])
            if len(k):
                k = at[k]
                factors = matrix[rows[k], column] * self._columns[sheet_of[k], column]
                shape = (len(sheet), self.slacks.width)
                products.append(Matrix.of(shape, item[k], column, weights.take(k) * factors))
        return Matrix.sum(products or [Matrix.zeros(len(sheet), self.slacks.width)])


def guard(entries: float) -> None:
    """Refuse a layout that is too large, before its memory is taken."""
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The decision rules would take {int(entries):,} entries, past the limit of "
            f"{MAX_ENTRIES:,}. Use method='static', or let each row touch fewer uncertain "
            "coordinates."
        )


def _listed(pattern: sp.csr_array, sheet: Ints) -> tuple[Ints, Ints]:
    """The row and the column of each nonzero of ``pattern[sheet]``."""
    counts = np.diff(pattern.indptr)[sheet]
    return owners(counts), pattern.indices[ranges(pattern.indptr[sheet], counts)].astype(np.int64)


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    rows, cols = matrix.nonzero()
    return incidence(rows, cols, matrix.shape)
