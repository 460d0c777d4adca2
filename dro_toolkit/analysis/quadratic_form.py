"""``x @ S @ x`` for a decision ``x`` and an uncertain matrix ``S``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.functions import Function, Traits
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats

_FLAT = 1e-11
"""Beside the largest, an eigenvalue of an equilibrated matrix that is this small is zero."""


class QuadraticForm(Function):
    """Of ``x``, which is free of z, and of the entries of ``S``, in which it is linear."""

    why_not_convex = "needs a matrix that is affine in the uncertain data."

    def __init__(self, order: int) -> None:
        self.order, self.widths = order, (order, order**2)

    @property
    def key(self) -> tuple[type, int]:
        return QuadraticForm, self.order

    def products(self, x: Vector) -> Vector:
        """The entries of ``outer(x, x)``, for each run of ``x``."""
        run, entry = np.divmod(np.arange(x.size * self.order), self.widths[1])
        left, right = (self.order * run + index for index in np.divmod(entry, self.order))
        return x.take(left).times(x.take(right))

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return self.applied([Vector.of(arg) for arg in args], [0, 0])

    def applied(self, args: Sequence[Vector], signs: Sequence[int]) -> cp.Expression:
        x, matrices = args
        if matrices.numeric.all() and not x.numeric.all():
            return known_forms(x, matrices.constant.reshape(-1, self.order, self.order)).expr()
        run = np.arange(matrices.size) // self.widths[1]
        return self.products(x).times(matrices).add_up(run, x.size // self.order).expr()

    def numbers(self, args: Sequence[Floats]) -> Floats:
        x, matrices = args[0].reshape(-1, self.order), args[1].reshape(-1, self.order, self.order)
        return np.einsum("ki,kij,kj->k", x, matrices, x)

    def traits(self, signs: Sequence[int]) -> Traits:
        return Traits(True, True, (False, False), (False, False), False, False)


def signed_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """``signs`` and ``roots`` with ``x @ S[k] @ x = signs[k] @ square(roots[k] @ x)``."""
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    diagonals = np.abs(np.diagonal(matrices, axis1=1, axis2=2))
    largest = np.abs(matrices).max(axis=(1, 2))[:, None]
    scales = np.sqrt(np.where(diagonals > 0, diagonals, np.where(largest > 0, largest, 1)))
    values, vectors = np.linalg.eigh(matrices / scales[:, :, None] / scales[:, None, :])
    values *= np.abs(values) > _FLAT * np.abs(values).max(axis=1, keepdims=True)
    roots = np.sqrt(np.abs(values))[:, :, None] * vectors.swapaxes(1, 2) * scales[:, None, :]
    return np.sign(values), roots


def known_forms(x: Vector, matrices: Floats) -> Vector:
    """``x @ S @ x`` for each run of ``x`` and its matrix: convex if ``S >> 0``."""
    (count, order, _), (signs, roots) = matrices.shape, signed_roots(matrices)
    total = Vector.zeros(count)
    for sign in (1.0, -1.0):
        if (runs := np.flatnonzero((signs == sign).any(axis=1))).size:
            # A triangular factor has half as many entries.
            factors: Any = np.linalg.qr(roots[runs] * (signs[runs] == sign)[:, :, None], mode="r")
            run, row, column = np.nonzero(factors)
            places = (order * run + row, order * runs[run] + column)
            table = sp.csr_array((factors[run, row, column], places), (order * len(runs), x.size))
            legs = x.apply(table).expr((len(runs), order))
            squares = cp.sum_squares(legs, axis=1) if len(runs) > 1 else cp.sum_squares(legs)
            total += Vector.of(squares).add_up(runs, count) * sign
    return total
