"""The worst-case log-moment-generating function as exponential cones.

`dro_toolkit.bounds.log_mgf` has the same functions on numbers. A law is one row of ``weights``,
and its values are the next ``weights.shape[1]`` entries of a `Vector`; they may be convex.
"""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.log_mgf import entropic_bound, log_mean_exp
from dro_toolkit.planning.counterpart import Counterpart

PresentValues = tuple[Vector, Callable[[Floats], Floats]]
"""A vector in the user's variables, and the function of its value that gives the laws' values."""


class LogMeanExp:
    """``bound >= alpha * log E exp(value / alpha)`` for each law, with one cone for each value.

    The cones are ``e_k >= p_k alpha exp((value_k - bound) / alpha)``, and ``sum e_k <= alpha``.
    They imply ``alpha >= 0``; at zero, ``bound`` is at least the largest value.
    """

    def __init__(self, values: Vector, weights: Floats, alpha: Vector) -> None:
        self.weights, self.used = weights, np.flatnonzero(weights)
        self.law = self.used // weights.shape[1]
        self.variable = cp.Variable(len(weights) + len(self.used))
        variables = Vector.of(self.variable)
        self.bound = variables.take(np.arange(len(weights)))
        shares, scale = (
            variables.take(np.arange(len(weights), variables.size)),
            alpha.take(self.law),
        )
        exponent = values.take(self.used) - self.bound.take(self.law)
        exponent += scale * np.log(weights.ravel()[self.used])
        self.constraints = [
            exponent.expr() + cp.rel_entr(scale.expr(), shares.expr()) <= 0,
            (shares.add_up(self.law, len(weights)) - alpha).expr() <= 0,
        ]

    def best(self, values: Floats, alpha: Floats) -> Floats:
        """The best value of ``variable`` for these numbers."""
        bound = log_mean_exp(values, self.weights, alpha)
        exponents = (values.ravel()[self.used] - bound[self.law]) / alpha[self.law]
        shares = self.weights.ravel()[self.used] * np.exp(np.maximum(exponents, -100))
        return np.concatenate([bound, alpha[self.law] * shares])


def entropic_counterpart(
    values: Vector, weights: Floats, row: Ints, eps: Floats, cut: Mask, present: PresentValues
) -> Counterpart:
    """`entropic_bound` for values that hold variables; ``cut`` marks those that may have excess."""
    size, cuts = len(eps), np.flatnonzero(cut)
    variable, owner = cp.Variable(size + len(cuts), nonneg=True), row[cuts // weights.shape[1]]
    variables = Vector.of(variable)
    alpha, excess = variables.take(np.arange(size)), variables.take(np.arange(size, variables.size))
    cone = LogMeanExp(values - excess.add_up(cuts, values.size), weights, alpha.take(row))
    price = (excess * (weights.ravel()[cuts] / eps[owner])).add_up(owner, size)
    source, to_values = present

    def best(numbers: Floats) -> tuple[Floats, Floats]:
        now = to_values(numbers).reshape(weights.shape)
        optimum = entropic_bound(now, weights, row, eps, capped=bool(cuts.size))
        outer = np.concatenate([optimum.alpha, optimum.excess.ravel()[cuts]])
        return outer, cone.best(now - optimum.excess * cut, optimum.alpha[row])

    return Counterpart.of(
        alpha * -np.log(eps) + cone.bound.add_up(row, size) + price,
        cone.constraints,
        pins=(
            (variable, source, lambda numbers: best(numbers)[0]),
            (cone.variable, source, lambda numbers: best(numbers)[1]),
        ),
    )
