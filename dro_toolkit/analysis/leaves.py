"""The leaves of a linear combination: how they are keyed, read, and put back into CVXPY.

A key is a leaf's number, shifted, plus the position of an entry in CVXPY's column-major order.
The key 0 stands for the number 1.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Atom, Wrap, new_id
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.text import leaf_name
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import DROError

Leaves = dict[int, cp.Expression]
ENTRY_BITS = 30
_ENTRY = (1 << ENTRY_BITS) - 1


class Named(Wrap):
    """An affine expression that the solver sees as one new variable, defined by an equation.

    It keeps a long expression from being written out again in every scenario.
    """


def leaf_number(leaf: cp.Expression) -> int:
    """A positive number that no other leaf has."""
    return 1 + (leaf.id if hasattr(leaf, "id") else new_id())


def leaf_flags(keys: Ints, leaves: Leaves, test: Callable[[cp.Expression], bool]) -> Mask:
    """For each key, whether it belongs to a leaf that passes ``test``."""
    if not leaves:
        return np.zeros(len(keys), dtype=bool)
    numbers = keys >> ENTRY_BITS
    candidates = leaves if len(leaves) < 8 else np.unique(numbers[keys != 0]).tolist()
    passed = [number for number in candidates if test(leaves[number])]
    if len(passed) == len(candidates):
        return keys != 0
    return np.isin(numbers, passed) if passed else np.zeros(len(keys), dtype=bool)


def leaf_values(keys: Ints, leaves: Leaves) -> Floats:
    """The present value behind each key."""
    values = np.ones(len(keys))
    for number, at in groups(keys >> ENTRY_BITS):
        if number:
            values[at] = present_value(leaves[number]).ravel(order="F")[keys[at] & _ENTRY]
    return values


def present_value(expr: cp.Expression) -> Floats:
    """The value of an expression as a dense array."""
    value = expr.value
    if value is None:
        unset = next(v for v in expr.variables() + expr.parameters() if v.value is None)
        raise DROError(f"{leaf_name(unset)} has no value; solve the problem or set it first.")
    return np.asarray(value.toarray() if sp.issparse(value) else value, float).reshape(expr.shape)


def assemble(rows: Ints, keys: Ints, vals: Floats, leaves: Leaves, constant: Floats) -> Any:
    """The expression ``constant + sum of matrix @ leaf`` with these nonzeros.

    Leaves share a product only if they agree in all that the DCP and DPP rules look at.
    """
    kinds = defaultdict(list)
    for number, at in groups(keys >> ENTRY_BITS):
        if number:
            leaf = leaves[number]
            curvature = (leaf.is_constant(), leaf.is_convex(), leaf.is_concave())
            signs = (leaf.is_nonneg(), leaf.is_nonpos(), vals[at].min() > 0, vals[at].max() < 0)
            kinds[curvature, signs].append((leaf, at))

    size, terms = len(constant), []
    for members in kinds.values():
        flat = [leaf if leaf.ndim == 1 else cp.vec(leaf, order="F") for leaf, _ in members]
        first = np.cumsum([0, *(leaf.size for leaf in flat)])
        at = np.concatenate([at for _, at in members])
        cols = (keys[at] & _ENTRY) + np.repeat(first[:-1], [len(at) for _, at in members])
        stacked = flat[0] if len(flat) == 1 else cp.hstack(flat)
        diagonal = len(at) == size == first[-1] and (rows[at] == cols).all()
        if diagonal and (vals[at] == 1).all():
            terms.append(stacked)
        else:
            terms.append(sp.csc_array((vals[at], (rows[at], cols)), (size, first[-1])) @ stacked)
    if constant.any() or not terms:
        terms.append(cp.Constant(constant))
    return terms[0] if len(terms) == 1 else cp.AddExpression(terms)


def leaves_in(*exprs: Any) -> list[cp.Expression]:
    """The distinct variables and parameters, visiting a shared subexpression once."""
    seen, leaves, stack = set(), [], list(reversed(exprs))
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, Atom):
                data = [d for d in node.get_data() or [] if isinstance(d, cp.Parameter)]
                stack.extend(reversed(node.args + data))
            elif not isinstance(node, cp.Constant):
                leaves.extend(node.variables() + node.parameters())
    return list({id(leaf): leaf for leaf in leaves}.values())
