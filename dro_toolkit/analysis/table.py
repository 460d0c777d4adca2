"""Sparse rows of linear combinations: what `Vector` and `Matrix` have in common."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.leaves import (
    ENTRY_BITS,
    Leaves,
    leaf_flags,
    leaf_values,
)
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.tolerances import ROUNDING


class Table:
    """Nonzeros ``vals * leaf entry[keys]`` at ``(rows, cols)``, sorted by row, column and key."""

    def __init__(
        self, indptr: Ints, cols: Ints, keys: Ints, vals: Floats, width: int, leaves: Leaves
    ) -> None:
        self.indptr, self.cols, self.keys, self.vals = indptr, cols, keys, vals
        self.width, self.leaves = width, leaves

    @classmethod
    def collect(
        cls,
        shape: tuple[int, int],
        rows: Ints,
        cols: Ints,
        keys: Ints,
        vals: Floats,
        leaves: Leaves,
    ) -> Self:
        """Build a table from nonzeros in any order; repeated ones are summed."""
        cells = rows * np.int64(shape[1]) + cols
        steps = cells[1:] - cells[:-1]
        if not ((steps > 0) | (steps == 0) & (keys[1:] > keys[:-1])).all():
            order = np.lexsort((keys, cells))
            rows, cols, keys, vals = rows[order], cols[order], keys[order], vals[order]
            new = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1]) | (keys[1:] != keys[:-1])
            if not new.all():
                first = np.flatnonzero(np.concatenate([[True], new]))
                scale = np.add.reduceat(np.abs(vals), first)
                rows, cols, keys = rows[first], cols[first], keys[first]
                vals = np.add.reduceat(vals, first)
                vals[np.abs(vals) < ROUNDING * scale] = 0
        if not vals.all():
            keep = vals != 0
            rows, cols, keys, vals = rows[keep], cols[keep], keys[keep], vals[keep]
        return cls(
            starts(np.bincount(rows, minlength=shape[0])), cols, keys, vals, shape[1], leaves
        )

    @classmethod
    def zeros(cls, size: int, width: int = 1) -> Self:
        none = np.empty(0, dtype=np.int64)
        return cls(np.zeros(size + 1, dtype=np.int64), none, none, np.empty(0), width, {})

    @classmethod
    def stack(cls, tables: Sequence[Self]) -> Self:
        """The rows of each table, one table after the other."""
        indptr = starts(np.concatenate([t.counts for t in tables]))
        cols, keys, vals, leaves = _concatenated(tables)
        return cls(indptr, cols, keys, vals, tables[0].width, leaves)

    @classmethod
    def sum(cls, tables: Sequence[Self]) -> Self:
        """The sum of tables of one shape."""
        filled = [t for t in tables if len(t.vals)] or [tables[0]]
        if len(filled) == 1:
            return filled[0]
        rows = np.concatenate([t.rows for t in filled])
        return cls.collect((filled[0].size, filled[0].width), rows, *_concatenated(filled))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @cached_property
    def counts(self) -> Ints:
        """The number of nonzeros in each row."""
        return self.indptr[1:] - self.indptr[:-1]

    @cached_property
    def rows(self) -> Ints:
        return owners(self.counts)

    def rows_with(self, nonzeros: Mask) -> Mask:
        """Which rows hold at least one of the marked nonzeros."""
        return np.bincount(self.rows[nonzeros], minlength=self.size) > 0

    @cached_property
    def numeric(self) -> Mask:
        """Which rows hold numbers only."""
        return ~self.rows_with(self.keys != 0)

    @cached_property
    def decided(self) -> Mask:
        """Which rows depend on a variable."""
        return self.rows_with(leaf_flags(self.keys, self.leaves, _has_variables))

    @cached_property
    def affine(self) -> Mask:
        """Which rows are affine in the variables."""
        return ~self.rows_with(leaf_flags(self.keys, self.leaves, _is_curved))

    def used_leaves(self) -> list[cp.Expression]:
        """The leaves that occur."""
        return [self.leaves[n] for n in np.unique(self.keys >> ENTRY_BITS).tolist() if n]

    def take(self, rows: Ints) -> Self:
        """The given rows, which may repeat."""
        if not len(self.vals):
            return self.zeros(len(rows), self.width)
        counts = self.counts[rows]
        at = ranges(self.indptr[rows], counts)
        return type(self)(
            starts(counts), self.cols[at], self.keys[at], self.vals[at], self.width, self.leaves
        )

    def add_up(self, owner: Ints, size: int) -> Self:
        """Sum row ``i`` into row ``owner[i]`` of ``size`` rows."""
        if not len(self.vals):
            return self.zeros(size, self.width)
        rows = owner[self.rows]
        return self.collect((size, self.width), rows, self.cols, self.keys, self.vals, self.leaves)

    def apply(self, matrix: sp.csr_array) -> Self:
        """The product ``matrix @ self``."""
        size, spread = matrix.shape[0], self.counts[matrix.indices].sum()
        if spread < 5000:
            scaled = self.take(matrix.indices) * matrix.data
            return scaled.add_up(owners(np.diff(matrix.indptr)), size)
        keys, key = np.unique(self.keys, return_inverse=True)
        pairs, pair = np.unique(self.cols * len(keys) + key, return_inverse=True)
        product = matrix @ sp.csr_array((self.vals, pair, self.indptr), (self.size, len(pairs)))
        product.eliminate_zeros()
        product.sort_indices()
        cols, key = np.divmod(pairs, len(keys))
        indptr, at = product.indptr.astype(np.int64), product.indices
        return type(self)(indptr, cols[at], keys[key][at], product.data, self.width, self.leaves)

    def frozen(self) -> Self:
        """The numbers at the present values of the variables and parameters."""
        vals = self.vals * leaf_values(self.keys, self.leaves)
        shape = (self.size, self.width)
        return self.collect(shape, self.rows, self.cols, np.zeros_like(self.keys), vals, {})

    def __mul__(self, factor: Any) -> Self:
        """Scale by a number, or each row by its own."""
        if not len(self.vals):
            return self
        vals = self.vals * (factor if np.ndim(factor) == 0 else factor[self.rows])
        if vals.all():
            return type(self)(self.indptr, self.cols, self.keys, vals, self.width, self.leaves)
        shape = (self.size, self.width)
        return self.collect(shape, self.rows, self.cols, self.keys, vals, self.leaves)

    def __neg__(self) -> Self:
        return self * -1.0

    def __add__(self, other: Self) -> Self:
        return self.sum([self, other])

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def multiples(self, of: Ints) -> Floats:
        """The ``c`` with ``row i == c[i] * row of[i]``; NaN where there is none."""
        lead = np.append(self.vals, 1.0)[self.indptr[:-1]]
        filled = self.counts > 0
        ratio = np.where(filled & filled[of], lead / lead[of], 0.0)
        return np.where((self - self.take(of) * ratio).counts == 0, ratio, np.nan)

    def representatives(self) -> tuple[Ints, Floats]:
        """Group proportional rows: ``row i == factor[i] * row first[i]``, with ``first <= i``."""
        itself = np.arange(self.size)
        lead = np.append(self.vals, 1.0)[self.indptr[:-1]]
        # Hash each row over its first entry. `multiples` then confirms every match.
        place = (self.keys * 0x1E3779B97F4A7C15 + self.cols * 0x2545F4914F6CDD1D).view(np.uint64)
        digits = (self.vals / lead[self.rows]).astype(np.float32).view(np.uint32).astype(np.uint64)
        mixed = (place ^ (place >> 29) ^ digits) * np.uint64(0xBF58476D1CE4E5B9)
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed ^ (mixed >> 32))])
        fingerprint = running[self.indptr[1:]] - running[self.indptr[:-1]]
        _, first, group = np.unique(fingerprint, return_index=True, return_inverse=True)
        if len(first) == self.size:
            return itself, np.ones(self.size)
        factor = self.multiples(first[group])
        same = np.isfinite(factor) & (factor != 0)
        return np.where(same, first[group], itself), np.where(same, factor, 1.0)


class _Nonzeros(NamedTuple):
    cols: Ints
    keys: Ints
    vals: Floats
    leaves: Leaves


def _concatenated(tables: Sequence[Table]) -> _Nonzeros:
    leaves: Leaves = {}
    for distinct in {id(t.leaves): t.leaves for t in tables}.values():
        leaves.update(distinct)
    return _Nonzeros(
        np.concatenate([t.cols for t in tables]),
        np.concatenate([t.keys for t in tables]),
        np.concatenate([t.vals for t in tables]),
        leaves,
    )


def _has_variables(leaf: cp.Expression) -> bool:
    return not leaf.is_constant()


def _is_curved(leaf: cp.Expression) -> bool:
    return not leaf.is_affine()
