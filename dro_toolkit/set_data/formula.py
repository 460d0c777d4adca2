"""A CVXPY expression of one array, kept as a function."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import Inequality
from dro_toolkit.arrays import Floats


class Formula:
    """A CVXPY expression of one array, as a function. Unlike a lambda, it can be pickled."""

    def __init__(self, z: cp.Variable, expr: cp.Expression) -> None:
        self.z, self.expr = z, expr

    def __call__(self, z: Any) -> cp.Expression:
        done: dict[int, cp.Expression] = {
            id(self.z): z if isinstance(z, cp.Expression) else cp.Constant(np.asarray(z, float))
        }

        def copied(node: cp.Expression) -> cp.Expression:
            if node.args and id(node) not in done:
                done[id(node)] = node.copy([copied(arg) for arg in node.args])
            return done.get(id(node), node)

        return copied(self.expr)

    def at(self, points: Floats) -> Floats:
        """The flat value at each flat point, one a row; inf outside the function's domain."""
        z = cp.Variable(self.z.shape)
        expr = self(z)
        domain, values = domain_of(expr), np.full((len(points), expr.size), np.inf)
        with np.errstate(all="ignore"):
            for k, point in enumerate(points):
                z.value = point.reshape(z.shape)
                if all(np.all(c.violation() <= 0) for c in domain):
                    values[k] = np.ravel(expr.value)
        return np.where(np.isnan(values), np.inf, values)

    def __repr__(self) -> str:
        return f"z -> {' '.join(str(self.expr).split())}"


def domain_of(expr: cp.Expression) -> list[cp.Constraint]:
    """The conditions of the domain that signs alone do not ensure."""
    return [c for c in expr.domain if not (isinstance(c, Inequality) and c.expr.is_nonpos())]
