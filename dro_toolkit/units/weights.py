"""Keep a tiny probability above the threshold at which a solver drops a coefficient.

HiGHS reads an entry up to 1e-9 as zero, although ``1e-9 * pos(1e9 - q)`` is far from it. A maximum
is positively homogeneous, so it can take the root of its weight inside.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind, atom_kind, nonneg_wrap, nonpos_wrap
from dro_toolkit.analysis.leaves import ENTRY_BITS, leaf_number
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats
from dro_toolkit.units.rows import largest_by_row
from dro_toolkit.units.sizes import power_of_two

_TINY_WEIGHT = 1e-7
"""Leaves room for what the user multiplies the operator by."""


def without_tiny_weights(vector: Vector) -> Vector:
    """The same entries, with ``w max(y)`` as ``sqrt(w) max(sqrt(w) y)`` wherever ``w`` is tiny."""
    numbers, entries = np.divmod(vector.keys, 1 << ENTRY_BITS)
    tiny = (numbers > 0) & (np.abs(vector.vals) < _TINY_WEIGHT)
    if not tiny.any():
        return vector
    keys, vals, leaves = vector.keys.copy(), vector.vals.copy(), dict(vector.leaves)
    for number in np.unique(numbers[tiny]).tolist():
        leaf, at = leaves[number], numbers == number
        weights = largest_by_row(entries[at], vals[at], leaf.size)
        factors = np.where(weights < _TINY_WEIGHT, power_of_two(np.sqrt(weights)), 1.0)
        if (scaled := _scaled_inside(leaf, factors)) is not None:
            leaves[new := leaf_number(scaled)] = scaled
            keys[at] += (new - number) << ENTRY_BITS
            vals[at] /= factors[entries[at]]
    return Vector.collect((vector.size, 1), vector.rows, vector.cols, keys, vals, leaves)


def _scaled_inside(node: cp.Expression, factors: Floats) -> cp.Expression | None:
    """``factors * node`` for a vector of maxima or absolute values; None for any other."""
    kind = atom_kind(node)
    if node.ndim != 1 or node.is_constant():
        return None
    if isinstance(node, nonneg_wrap | nonpos_wrap):
        inner = _scaled_inside(node.args[0], factors)
        return None if inner is None else node.copy([inner])
    if kind in (AtomKind.MAXIMUM, AtomKind.ABS):
        return node.copy([cp.multiply(factors, arg) for arg in node.args])
    if kind is AtomKind.MAX and node.axis == 0:
        (pieces,) = node.args
        return node.copy([cp.multiply(np.broadcast_to(factors, pieces.shape), pieces)])
    return None
