"""A subgradient of one atom, weighted: the step of the chain rule.

The common atoms have a formula here, because CVXPY's ``grad`` is slow, is missing for some (the
infinity norm) and overflows for others (log-sum-exp). Any other atom falls back on CVXPY's
gradient, and on differences where there is none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit, softmax

from dro_toolkit._cvxpy import AtomKind, inherited_kinds
from dro_toolkit.algorithms.variables import dense
from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import TINY

Formula = Callable[[Any, list[Any], Floats], list[Any]]
"""Maps an atom, its arguments' values and the weights of its entries to a slope per argument."""

_STEP = 1e-6
"""The step of a difference quotient, as a share of the entry's size."""
_LEAST_SIZE = 1e-2
"""That size includes this share of the largest entry, so that an entry of 0 has a step."""


def formula_for(atom: cp.Expression) -> Formula | None:
    """The formula for this kind of atom, if there is one."""
    return next((_FORMULAS[kind] for kind in inherited_kinds(atom) if kind in _FORMULAS), None)


def cvxpy_slopes(
    expr: cp.Expression, variables: Sequence[cp.Variable], weights: Floats
) -> list[Floats] | None:
    """CVXPY's gradient of ``sum(weights * expr)`` at the present values, if it has a finite one."""
    try:
        jacobians = expr.grad
        slopes = [
            dense(jacobians[v]).reshape(v.size, expr.size) @ weights.ravel(order="F")
            for v in variables
        ]
    except (NotImplementedError, ValueError, TypeError, KeyError, np.linalg.LinAlgError):
        return None
    if not all(np.isfinite(slope).all() for slope in slopes):
        return None
    return [s.reshape(v.shape, order="F") for s, v in zip(slopes, variables, strict=True)]


def differences(function: Callable[[Floats], float], point: Floats) -> Floats:
    """Central differences, one-sided at the edge of the domain."""
    slope = np.zeros(point.size)
    here = function(point)
    for i in range(point.size):
        step = np.zeros(point.size)
        step[i] = _STEP * (abs(point[i]) + _LEAST_SIZE * (np.abs(point).max() or 1.0))
        sides = np.array([function(point + step) - here, here - function(point - step)])
        finite = sides[np.isfinite(sides)]
        slope[i] = finite.mean() / step[i] if finite.size else np.nan
    return slope


def _elementwise(derivative: Callable[[Any, Floats], Floats]) -> Formula:
    return lambda atom, args, weights: [weights * derivative(atom, args[0])]


def _reduction(derivative: Callable[[Any, Floats], Floats]) -> Formula:
    def formula(atom: Any, args: list[Any], weights: Floats) -> list[Any]:
        kept = np.sum(args[0], axis=atom.axis, keepdims=True).shape
        return [weights.reshape(kept) * derivative(atom, args[0])]

    return formula


def _shares(x: Floats, axis: Any) -> Floats:
    """Equal weights on the largest entries."""
    largest = x == np.max(x, axis=axis, keepdims=True)
    return largest / np.sum(largest, axis=axis, keepdims=True)


def _power(atom: Any, x: Floats) -> Floats:
    p = float(atom.p.value if atom.p_used is None else atom.p_used)
    return p * x ** (p - 1) if p else np.zeros_like(x)


def _pnorm(atom: Any, x: Floats) -> Floats:
    p = float(atom.p)
    unit = np.abs(x) / np.maximum(np.max(np.abs(x), axis=atom.axis, keepdims=True), TINY)
    norm = np.sum(unit**p, axis=atom.axis, keepdims=True) ** (1 / p)
    return np.sign(x) * (unit / np.where(norm > 0, norm, 1.0)) ** (p - 1)


def _pieces(sign: int) -> Formula:
    def formula(atom: Any, args: list[Any], weights: Floats) -> list[Any]:
        shares = weights * _shares(sign * np.array(np.broadcast_arrays(*args)), axis=0)
        return [_sum_to(share, np.shape(arg)) for share, arg in zip(shares, args, strict=True)]

    return formula


def _sum_to(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Undo broadcasting from ``shape``."""
    padded = (1,) * (array.ndim - len(shape)) + shape
    return np.sum(array, axis=tuple(i for i, n in enumerate(padded) if n == 1)).reshape(shape)


def _quad_over_lin(atom: Any, args: list[Any], weights: Floats) -> list[Any]:
    x, y = args[0], args[1].item()
    spread = weights.reshape(np.sum(x, axis=atom.axis, keepdims=True).shape)
    return [2 * spread * x / y, -np.sum(spread * (x / y) ** 2)]


def _cumsum(atom: Any, args: list[Any], weights: Floats) -> list[Any]:
    return [np.flip(np.cumsum(np.flip(weights, atom.axis), atom.axis), atom.axis)]


def _quad_form(atom: Any, args: list[Any], weights: Floats) -> list[Any]:
    x, matrix = args[0].ravel(), args[1]
    return [weights.item() * (matrix @ x + matrix.T @ x), None]


_FORMULAS: dict[AtomKind, Formula] = {
    AtomKind.ABS: _elementwise(lambda atom, x: np.sign(x)),
    AtomKind.ENTR: _elementwise(lambda atom, x: -1 - np.log(x)),
    AtomKind.EXP: _elementwise(lambda atom, x: np.exp(x)),
    AtomKind.HUBER: _elementwise(lambda atom, x: 2 * np.clip(x, -atom.M.value, atom.M.value)),
    AtomKind.LOG: _elementwise(lambda atom, x: 1 / x),
    AtomKind.LOG1P: _elementwise(lambda atom, x: 1 / (1 + x)),
    AtomKind.LOGISTIC: _elementwise(lambda atom, x: expit(x)),
    AtomKind.POWER: _elementwise(_power),
    AtomKind.MAXIMUM: _pieces(1),
    AtomKind.MINIMUM: _pieces(-1),
    AtomKind.LOG_SUM_EXP: _reduction(lambda atom, x: softmax(x, axis=atom.axis)),
    AtomKind.MAX: _reduction(lambda atom, x: _shares(x, atom.axis)),
    AtomKind.MIN: _reduction(lambda atom, x: _shares(-x, atom.axis)),
    AtomKind.NORM1: _reduction(lambda atom, x: np.sign(x)),
    AtomKind.NORM_INF: _reduction(lambda atom, x: np.sign(x) * _shares(np.abs(x), atom.axis)),
    AtomKind.PNORM: _reduction(_pnorm),
    AtomKind.CUMSUM: _cumsum,
    AtomKind.QUAD_OVER_LIN: _quad_over_lin,
    AtomKind.QUAD_FORM: _quad_form,
}
