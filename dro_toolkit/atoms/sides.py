"""Find the safe bounds that a constraint holds from the side that they do not guard."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from dro_toolkit._cvxpy import Atom, Equality, Inequality
from dro_toolkit.atoms.atom import Operator


def unguarded(roots: list[Any]) -> set[int]:
    """The ids of the plans of safe operators whose error can loosen one of the constraints.

    An objective is left out: there a bound on an operator gives a bound on the optimum.
    """
    stack: list[tuple[cp.Expression, int]] = []
    for root in roots:
        if isinstance(root, Inequality):
            stack += zip(root.args, (1, -1), strict=True)
        elif isinstance(root, Equality):
            stack += [(arg, 0) for arg in root.args]
    plans, seen = set(), set()
    while stack:
        # The side is 1 if raising the node tightens the constraint, -1 if it loosens it, else 0.
        node, side = stack.pop()
        if (id(node), side) in seen:
            continue
        seen.add((id(node), side))
        if isinstance(node, Operator):
            if side != node.plan.request.sense and not node.plan.counterpart.exact:
                plans.add(id(node.plan))
        else:
            stack += [(arg, side * monotonicity(node, j)) for j, arg in enumerate(node.args)]
    return plans


def monotonicity(node: Any, j: int) -> int:
    """1 if the node rises with its argument ``j``, -1 if it falls, and 0 if that is not known."""
    if not isinstance(node, Atom):
        return 0
    return 1 if node.is_incr(j) else -1 if node.is_decr(j) else 0
