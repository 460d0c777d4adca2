"""The range of a vector over the bounds that its variables were declared with."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import with_numbers
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.leaves import ENTRY_BITS, Named
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Layout, Mask


class Ceilings(NamedTuple):
    """An upper bound on each entry by interval arithmetic, at the present parameters."""

    vector: Vector
    terms: Floats
    """The bound on each of its nonzeros."""

    @classmethod
    def of(cls, vector: Vector) -> Ceilings:
        numbers, entries = np.divmod(vector.keys, 1 << ENTRY_BITS)
        terms = vector.vals.copy()
        for number, at in groups(numbers):
            if number:
                low, high = (end[entries[at]] for end in _ends(vector.leaves[number]))
                terms[at] *= np.where(terms[at] > 0, high, low)
        return cls(vector, np.where(np.isnan(terms), np.inf, terms))

    @property
    def values(self) -> Floats:
        return np.bincount(self.vector.rows, self.terms, self.vector.size).astype(float)

    def missing(self, rows: Mask | None = None) -> str:
        """What keeps one of these rows from having a bound, for a message; empty if nothing."""
        vector = self.vector
        endless = np.isinf(self.terms) & (True if rows is None else rows[vector.rows])
        if not endless.any():
            return ""
        number, entry = divmod(int(vector.keys[endless.argmax()]), 1 << ENTRY_BITS)
        if not number:
            return "the expression is infinite at a sample"
        leaf = vector.leaves[number]
        if isinstance(leaf, cp.Variable):
            place = np.arange(leaf.size).reshape(leaf.shape).ravel(order="F")[entry]
            side = "upper" if vector.vals[endless.argmax()] > 0 else "lower"
            return f"{Layout(leaf.shape).entry(leaf.name(), place)} has no {side} bound"
        free = [v.name() for v in leaf.variables() if not np.isfinite(_ends(v)).all()]
        return f"{free[0]} lacks a bound" if free else f"CVXPY knows no range for {leaf!s:.60}"


def _ends(leaf: cp.Expression) -> list[Floats]:
    """The least and the largest value of each entry, in column-major order."""
    leaf = with_numbers(leaf.args[0] if isinstance(leaf, Named) else leaf)
    with np.errstate(all="ignore"):
        ends = [leaf.value] * 2 if leaf.is_constant() else leaf.get_bounds()
    dense = (end.toarray() if sp.issparse(end) else end for end in ends)
    return [np.broadcast_to(end, leaf.shape).ravel(order="F").astype(float) for end in dense]
