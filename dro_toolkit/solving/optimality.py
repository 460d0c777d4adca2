"""Judge a solver's answer by its duals, in a way that does not depend on the units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit._cvxpy import ConeData, ConeLayout
from dro_toolkit.arrays import Floats, Ints

_CANCELLED = 1e-2
"""An objective whose terms cancel is judged against this share of them."""
_STRAY = 1e-2
"""A variable at zero is taken to be this near, in the programme's units, to its optimum."""
_BALANCED = 1e-6
"""Relative to its terms, a column of a certificate this small is zero."""


class Gap(NamedTuple):
    """A cost, how far it may be from the optimum, and the size to compare that with."""

    cost: float
    error: float
    scale: float

    @property
    def relative(self) -> float:
        return self.error / self.scale if self.scale else np.inf if self.error else 0.0


def cost_at(data: ConeData, x: Floats) -> Gap:
    """The cost of ``x``, for a solver that gives no duals and so has to be believed."""
    square = x @ (data.P @ x) / 2
    cost = square + data.c @ x + data.offset
    return Gap(cost, 0.0, abs(cost) + _CANCELLED * (square + np.abs(data.c) @ np.abs(x)))


def duality_gap(data: ConeData, layout: ConeLayout, cone: Ints, x: Floats, prices: Floats) -> Gap:
    """The gap between the cost and the dual bound, with no term allowed to cancel another.

    With slacks ``s = b - A x`` and reduced costs ``r = P x + c + A' prices``, the cost exceeds
    that of a feasible ``y`` by at most ``prices @ s + r @ (x - y)``. A solver instead compares its
    residuals with the size of the solution, and can then report success far from the optimum.
    """
    prices = prices.copy()
    signed = slice(layout.zero, layout.zero + layout.nonneg)
    prices[signed] = np.maximum(prices[signed], 0)
    slacks = np.where(np.isfinite(data.b), data.b - data.A @ x, 0.0)
    reduced = data.P @ x + data.c + data.A.T @ prices
    room = np.abs(np.where(reduced > 0, x - data.lower, data.upper - x))
    error = (
        np.abs(np.bincount(cone, prices * slacks)).sum()
        + np.abs(reduced) @ np.minimum(room, np.abs(x))
        + np.max(np.abs(reduced) * np.minimum(room, _STRAY))
    )
    return cost_at(data, x)._replace(error=float(error))


def escapes(data: ConeData, certificate: Floats) -> Floats:
    """For each variable, the size at which it could defeat a certificate of infeasibility; else 0.

    The certificate shows ``(A' certificate) @ x <= b @ certificate < 0`` for any feasible ``x``.
    That is a proof only where the left side vanishes, or is held by the bounds.
    """
    slopes, terms = data.A.T @ certificate, abs(data.A).T @ np.abs(certificate)
    ends = np.where(slopes > 0, data.lower, data.upper)
    held = np.isfinite(ends)
    right = np.where(np.isfinite(data.b), data.b, 0.0) @ certificate - slopes[held] @ ends[held]
    loose = ~held & (np.abs(slopes) > _BALANCED * terms)
    return np.where(loose, abs(right) / np.where(loose, np.abs(slopes), 1.0), 0.0)
