"""Vectors and sparse matrices whose entries are free of z but may depend on the decisions.

An entry is a linear combination of the number 1 and of entries of *leaves*: variables, parameters
and nonlinear CVXPY expressions. Indexing, summing and scaling are then array operations, and a
whole vector becomes one product of a sparse matrix with each leaf only when `Vector.expr` is asked.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import nonneg_wrap
from dro_toolkit.analysis.indexing import starts
from dro_toolkit.analysis.leaves import (
    ENTRY_BITS,
    assemble,
    leaf_flags,
    leaf_number,
    leaf_values,
)
from dro_toolkit.analysis.table import Table
from dro_toolkit.arrays import Floats, Ints, Mask


class Vector(Table):
    """A vector that is free of z."""

    @classmethod
    def of(cls, source: Any) -> Vector:
        """Numbers, or the entries of a CVXPY expression, flattened in C order."""
        if isinstance(source, Vector):
            return source
        if isinstance(source, cp.Constant):
            source = source.value
        if isinstance(source, cp.Expression):
            n, number = source.size, leaf_number(source)
            keys = (number << ENTRY_BITS) + np.arange(n).reshape(source.shape, order="F").ravel()
            zero = np.zeros(n, dtype=np.int64)
            return cls(np.arange(n + 1), zero, keys, np.ones(n), 1, {number: source})
        vals = np.asarray(source.toarray() if sp.issparse(source) else source, float).ravel()
        filled = vals != 0
        zero = np.zeros(np.count_nonzero(filled), dtype=np.int64)
        return cls(starts(filled.astype(np.int64)), zero, zero, vals[filled], 1, {})

    @classmethod
    def scatter(cls, size: int, parts: Sequence[tuple[Ints, Vector]]) -> Vector:
        """Sum each vector into the rows listed with it."""
        return cls.sum([vector.add_up(rows, size) for rows, vector in parts] or [cls.zeros(size)])

    @cached_property
    def constant(self) -> Floats:
        """The numeric term of each entry; the whole entry where `numeric`."""
        at = self.keys == 0
        return np.bincount(self.rows[at], self.vals[at], minlength=self.size).astype(float)

    @property
    def value(self) -> Floats:
        """The entries at the present values of the variables and parameters."""
        vals = self.vals * leaf_values(self.keys, self.leaves)
        return np.bincount(self.rows, vals, minlength=self.size).astype(float)

    @cached_property
    def signs(self) -> tuple[Mask, Mask]:
        """Which entries are known to be nonnegative, and which nonpositive."""
        plus, minus = self.leaf_signs()
        positive = self.vals > 0
        return (
            ~self.rows_with(~np.where(positive, plus, minus)),
            ~self.rows_with(~np.where(positive, minus, plus)),
        )

    @cached_property
    def curvature(self) -> tuple[Mask, Mask]:
        """Which entries are convex in the variables by the DCP rules, and which concave."""
        one, positive = self.keys == 0, self.vals > 0
        up = leaf_flags(self.keys, self.leaves, lambda leaf: leaf.is_convex()) | one
        down = leaf_flags(self.keys, self.leaves, lambda leaf: leaf.is_concave()) | one
        return (
            ~self.rows_with(~np.where(positive, up, down)),
            ~self.rows_with(~np.where(positive, down, up)),
        )

    def leaf_signs(self) -> tuple[Mask, Mask]:
        """For each nonzero, whether its leaf is nonnegative, and whether nonpositive."""
        return (
            leaf_flags(self.keys, self.leaves, lambda leaf: leaf.is_nonneg()) | (self.keys == 0),
            leaf_flags(self.keys, self.leaves, lambda leaf: leaf.is_nonpos()),
        )

    def expr(self, shape: tuple[int, ...] | None = None) -> cp.Expression:
        """The vector as one CVXPY expression, reshaped in C order if a shape is given."""
        if shape is None or len(shape) == 1:
            return assemble(self.rows, self.keys, self.vals, self.leaves, self.constant)
        if self.numeric.all():
            return cp.Constant(self.constant.reshape(shape))
        by_column = self.take(np.arange(self.size).reshape(shape).ravel(order="F"))
        return cp.reshape(by_column.expr(), shape, order="F")

    def times(self, other: Vector) -> Vector:
        """The entrywise product."""
        if other.numeric.all():
            return self * other.constant
        known = self * (other.constant * other.numeric)
        known += other * (self.constant * (self.numeric & ~other.numeric))
        parts = [(np.arange(self.size), known)]
        for left_decided, right_decided in (
            (False, False),
            (False, True),
            (True, False),
            (True, True),
        ):
            kind = (self.decided == left_decided) & (other.decided == right_decided)
            if (rows := np.flatnonzero(kind & ~self.numeric & ~other.numeric)).size:
                product = cp.multiply(self.take(rows).expr(), other.take(rows).expr())
                parts.append((rows, Vector.of(product)))
        return Vector.scatter(self.size, parts)

    def total(self) -> Vector:
        """The sum of the entries."""
        return self.add_up(np.zeros(self.size, dtype=np.int64), 1)

    def nonnegative(self) -> Vector:
        """The same entries, which the caller knows to be nonnegative, marked so for CVXPY."""
        rows = np.flatnonzero(~self.signs[0] & ~self.numeric)
        if not rows.size:
            return self
        marked = Vector.of(nonneg_wrap(self.take(rows).expr())).add_up(rows, self.size)
        return self * (self.signs[0] | self.numeric) + marked

    def abs(self) -> Vector:
        """Absolute values, with one ``cp.abs`` entry for each direction of unknown sign."""
        nonneg, nonpos = self.signs
        known = self * np.where(nonneg, 1.0, np.where(nonpos, -1.0, 0.0))
        rows = np.flatnonzero(~nonneg & ~nonpos)
        if not rows.size:
            return known
        unknown = self.take(rows)
        first, factor = unknown.representatives()
        distinct, position = np.unique(first, return_inverse=True)
        sizes = Vector.of(cp.abs(unknown.take(distinct).expr())).take(position) * np.abs(factor)
        return known + sizes.add_up(rows, self.size)


class Matrix(Table):
    """A sparse matrix that is free of z."""

    @classmethod
    def of(cls, shape: tuple[int, int], rows: Ints, cols: Ints, values: Any) -> Matrix:
        """The matrix with ``values[k]`` at ``(rows[k], cols[k])``; repeats are summed."""
        v = Vector.of(values)
        return cls.collect(shape, rows[v.rows], cols[v.rows], v.keys, v.vals, v.leaves)

    @classmethod
    def selector(cls, cols: Ints, width: int) -> Matrix:
        """The matrix whose row ``i`` has a single one, in column ``cols[i]``."""
        n = len(cols)
        return cls(np.arange(n + 1), cols, np.zeros(n, dtype=np.int64), np.ones(n), width, {})

    @cached_property
    def entries(self) -> tuple[Ints, Ints, Vector]:
        """The row, column and value of each structural nonzero, sorted by row and column."""
        new = np.ones(len(self.vals), dtype=bool)
        new[1:] = (self.rows[1:] != self.rows[:-1]) | (self.cols[1:] != self.cols[:-1])
        first = np.flatnonzero(new)
        indptr, zero = np.append(first, len(new)), np.zeros_like(self.cols)
        values = Vector(indptr, zero, self.keys, self.vals, 1, self.leaves)
        return self.rows[first], self.cols[first], values

    def moved(self, cols: Ints, width: int) -> Matrix:
        """Sum column ``j`` into column ``cols[j]`` of ``width`` columns."""
        shape = (self.size, width)
        return self.collect(shape, self.rows, cols[self.cols], self.keys, self.vals, self.leaves)

    def dot(self, point: Floats) -> Vector:
        """The product with a vector of numbers."""
        vals, zero = self.vals * point[self.cols], np.zeros_like(self.cols)
        return Vector.collect((self.size, 1), self.rows, zero, self.keys, vals, self.leaves)

    def times(self, factor: Vector) -> Matrix:
        """Scale each row by an entry of ``factor``."""
        if factor.numeric.all():
            return self * factor.constant
        rows, cols, values = self.entries
        return Matrix.of((self.size, self.width), rows, cols, values.times(factor.take(rows)))

    def beside(self, column: Vector) -> Matrix:
        """The matrix with one more column at the end."""
        wider = Matrix(self.indptr, self.cols, self.keys, self.vals, self.width + 1, self.leaves)
        last = np.full(self.size, self.width)
        return wider + Matrix.of((self.size, self.width + 1), np.arange(self.size), last, column)

    @property
    def value(self) -> sp.csr_array:
        """The matrix at the present values of the variables and parameters."""
        rows, cols, values = self.entries
        return sp.csr_array((values.value, (rows, cols)), shape=(self.size, self.width))

    def expr(self, cols: Ints | None = None) -> cp.Expression:
        """The matrix as a CVXPY expression; ``cols`` (sorted) may leave out empty columns."""
        width = self.width if cols is None else len(cols)
        place = self.cols if cols is None else np.searchsorted(cols, self.cols)
        flat = Vector.collect(
            (self.size * width, 1),
            self.rows * width + place,
            np.zeros_like(place),
            self.keys,
            self.vals,
            self.leaves,
        )
        return flat.expr((self.size, width))
