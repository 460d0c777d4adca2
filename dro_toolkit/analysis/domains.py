"""Values of convex and concave expressions that respect the domains of their atoms.

CVXPY's ``.value`` does not: ``inv_pos(-1)`` is -1 and ``sqrt(-1e-12)`` is NaN. Here a convex atom
is inf outside its domain and a concave one -inf, as the solver sees them.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import Atom, Elementwise, SelfValuedAtom, nonneg_arguments
from dro_toolkit.analysis.leaves import present_value
from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import FEASIBLE


def extended_value(expr: cp.Expression) -> Floats:
    """The present value as a dense array, infinite where an argument leaves a domain."""
    done: dict[int, Any] = {}

    def value(node: cp.Expression) -> Any:
        if id(node) not in done:
            if isinstance(node, cp.Constant):
                done[id(node)] = node.value
            elif isinstance(node, Atom) and not isinstance(node, SelfValuedAtom):
                done[id(node)] = _applied(node, [value(arg) for arg in node.args])
            else:
                done[id(node)] = node.value if node.is_complex() else present_value(node)
        return done[id(node)]

    with np.errstate(all="ignore"):
        result = value(expr)
    return np.asarray(result.toarray() if sp.issparse(result) else result, float).reshape(
        expr.shape
    )


def _applied(atom: Atom, args: list[Any]) -> Any:
    outside: Any = False
    for j in () if atom.is_atom_affine() else nonneg_arguments(atom):
        given = args[j].toarray() if sp.issparse(args[j]) else args[j]
        broken, args[j] = given < -FEASIBLE, np.maximum(given, 0.0)
        outside = outside | (broken if isinstance(atom, Elementwise) else broken.any())
    beyond = np.inf if atom.is_atom_convex() else -np.inf
    try:
        result = atom.numeric(args)
    except np.linalg.LinAlgError:
        return np.full(atom.shape, beyond)
    return np.where(outside, beyond, result) if np.any(outside) else result
