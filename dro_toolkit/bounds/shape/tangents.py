"""The exact worst case of a maximum of affine pieces that vary in at most three directions.

Piece ``k`` is ``offsets[k] + T * (means[k] + slopes[k] @ u)``, with ``u`` standardised. Averaged
over ``T`` the loss is convex in ``u``. The cheapest quadratic above some of its tangents gives a
lower bound. Branch and bound finds how far the loss tops that quadratic, which gives an upper bound
and new tangents. The result is the upper bound once the two have met.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.facets import quadratic_part
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.bounds.shape.scalar import Worst
from dro_toolkit.conic import solvers
from dro_toolkit.errors import SolveError
from dro_toolkit.tolerances import ROUNDING

MAX_DIRECTIONS = 3
MAX_PIECES = 32

_ROUNDS = 40
_TOLERANCE = 2e-7
"""The search ends when the loss tops the quadratic by no more than this."""
_MOST_COMPARISONS = 20_000_000
_LEAST_CURVATURE = 1e-9
"""Added to the eigenvalues of the quadratic, so that it has a Cholesky factor."""
_LEAST_WEIGHT = 1e-9
"""A tangent with a smaller multiplier gives no point of the law."""


@dataclass(frozen=True, eq=False)
class Loss:
    """``max_k offsets[k] + T * (means[k] + slopes[k] @ u)``.

    A tangent of its mean over ``T`` is one row: the two results of `tangents`, side by side.
    """

    generator: Generator
    offsets: Floats
    means: Floats
    slopes: Floats

    def tangents(self, u: Floats) -> tuple[Floats, Floats]:
        """At each point, ``P(piece k is largest)`` and ``E[T; piece k is largest]``."""
        rates, count = self.means + u @ self.slopes.T, len(self.offsets)
        faster = rates[:, :, None] - rates[:, None, :]
        behind = self.offsets - self.offsets[:, None]
        with np.errstate(all="ignore"):
            overtakes = behind / faster
        start = np.where(faster > 0, overtakes, 0).max(axis=2)
        end = np.where(faster < 0, overtakes, np.inf).min(axis=2)
        loses_tie = (behind > 0) | ((behind == 0) & np.tri(count, k=-1, dtype=bool))
        leads = (start < end) & ~((faster == 0) & loses_tie).any(axis=2)
        mass, moment = np.zeros((2, len(u), count))
        tail = self.generator.tail
        for power, partial_moment in enumerate((mass, moment)):
            partial_moment[leads] = tail(start[leads], power) - tail(end[leads], power)
        return mass, moment

    def average(self, u: Floats) -> Floats:
        """The expectation over ``T`` at each point."""
        mass, moment = self.tangents(u)
        return mass @ self.offsets + (moment * (self.means + u @ self.slopes.T)).sum(axis=1)

    def lowered(self, threshold: float) -> Loss:
        """The pieces less a threshold, but for the last."""
        return replace(self, offsets=np.append(self.offsets[:-1] - threshold, self.offsets[-1]))


class _Majorant(NamedTuple):
    """The quadratic ``u @ bend @ u + tilt @ u + level``, above some tangents of the loss."""

    bend: Floats
    tilt: Floats
    level: float
    threshold: float
    """What the pieces are lowered by, for a CVaR."""
    weights: Floats
    """The multiplier of each tangent: its probability under the worst law."""


def maximise(loss: Loss, correlated: bool, eps: float | None = None) -> Worst:
    """The largest expectation, or the largest CVaR at ``eps``, of a loss with slopes of order 1."""
    if eps is not None:
        arrays = (loss.offsets, loss.means, loss.slopes)
        loss = Loss(loss.generator, *(np.concatenate([a, 0 * a[:1]]) for a in arrays))
    count, order = loss.slopes.shape
    rays = np.array(list(product((-1, -0.4, 0.4, 1), repeat=order)))
    points = np.vstack([radius * rays for radius in (0.5, 1.5, 4, 12, 50)])
    cuts = np.vstack([np.hstack([np.eye(count)] * 2), np.hstack(loss.tangents(points))])
    for _ in range(_ROUNDS):
        cuts = cuts[np.unique(cuts.round(7), axis=0, return_index=True)[1]]
        majorant = _cheapest(loss, cuts, correlated, eps)
        current = loss.lowered(majorant.threshold)
        excess, points = _highest(current, majorant.bend, majorant.tilt, majorant.level)
        if excess <= _TOLERANCE:
            value = np.trace(majorant.bend) + majorant.level + excess
            law = _law(cuts[:, count:] @ loss.slopes, majorant.weights, correlated)
            return Worst(float(value if eps is None else majorant.threshold + value / eps), *law)
        cuts = np.vstack([cuts, np.hstack(current.tangents(points))])
    raise SolveError("The search for the worst law did not converge; use method='discretised'.")


def _cheapest(loss: Loss, cuts: Floats, correlated: bool, eps: float | None) -> _Majorant:
    """The quadratic with the least expectation above the tangents in ``cuts``.

    It is above ``a + g @ u`` if ``level >= a + (g - tilt) @ inv(bend) @ (g - tilt) / 4``. One
    matrix inequality bounds that form in ``(g, -1)``, so each tangent is a linear row.
    """
    (mass, moment), order = np.hsplit(cuts, 2), loss.slopes.shape[1]
    bend, tilt, level = quadratic_part(order, correlated), cp.Variable((order, 1)), cp.Variable()
    threshold = cp.Constant(0.0) if eps is None else cp.Variable()
    gram, sides = cp.Variable((order + 1,) * 2, symmetric=True), cp.hstack([np.eye(order), tilt])
    lifted = np.column_stack([moment @ loss.slopes, -np.ones(len(cuts))])
    squares = (lifted[:, :, None] * lifted[:, None, :]).reshape(len(cuts), -1)
    offsets = mass @ loss.offsets + moment @ loss.means - (1 - mass[:, -1]) * threshold
    above = level >= offsets + squares @ cp.vec(gram, order="C")
    cone = cp.bmat([[bend, sides / 2], [sides.T / 2, gram]]) >> 0
    cost = cp.trace(bend) + level + (eps or 0) * threshold
    solvers.solve(cp.Problem(cp.Minimize(cost), [above, cone]), "a worst case")
    matrix = bend.value + (_LEAST_CURVATURE - min(np.linalg.eigvalsh(bend.value)[0], 0)) * np.eye(
        order
    )
    return _Majorant(
        matrix, tilt.value[:, 0], float(level.value), float(threshold.value), above.dual_value
    )


def _highest(loss: Loss, bend: Floats, tilt: Floats, level: float) -> tuple[float, Floats]:
    """An upper bound on the loss less the quadratic, and points at which that is high.

    In coordinates in which the quadratic is ``|v|^2``, a convex function less the quadratic tops
    its values at the corners of a cube with side ``h`` by at most ``h^2 / 4`` a dimension.
    """
    order = len(tilt)
    root = np.linalg.inv(np.linalg.cholesky(bend))
    stationary = (loss.slopes - tilt) @ root.T / 2
    corners, side = stationary.min(axis=0)[None, :], np.ptp(stationary, axis=0).max()
    cube, finer = (np.array(list(product(range(n), repeat=order))) for n in (2, 3))
    children = np.ravel_multi_index(tuple(np.moveaxis(cube[:, None] + cube, -1, 0)), (3,) * order)
    best = -np.inf
    promising: list[Floats] = []
    while len(corners) * len(finer) * len(loss.offsets) ** 2 <= _MOST_COMPARISONS:
        side /= 2
        u = (corners[:, None, :] + side * finer).reshape(-1, order) @ root
        values = loss.average(u) - ((u @ bend + tilt) * u).sum(axis=1) - level
        best, slack = max(best, values.max()), order * side**2 / 4
        bounds = values.reshape(len(corners), -1)[:, children].max(axis=2) + slack
        if slack <= max(0.2 * best, _TOLERANCE / 4):
            return max(best, 0) + slack, np.vstack([*promising[-2:], _sampled(u, values, 150)])
        promising.append(_sampled(u, values, 30))
        # Every place that tops the quadratic is kept, since each yields a useful tangent.
        corners = (corners[:, None, :] + side * cube)[bounds >= min(best, 0.1 * best)]
    raise SolveError("The search for the worst law grew too large; use method='discretised'.")


def _sampled(points: Floats, values: Floats, count: int) -> Floats:
    """The highest point, and others from all over the higher half."""
    order = np.argsort(-values)[: max(np.count_nonzero(values > 0), len(values) // 8)]
    return points[order[:: 1 + len(order) // count]]


def _law(slopes: Floats, weights: Floats, correlated: bool) -> tuple[Floats, Floats]:
    """Standardise the tangents' slopes: that is where the quadratic touches each."""
    used = weights > _LEAST_WEIGHT
    weights = weights[used] / weights[used].sum()
    centred = slopes[used] - weights @ slopes[used]
    cov = (centred.T * weights) @ centred
    variances, axes = (np.diag(cov), np.eye(len(cov))) if correlated else np.linalg.eigh(cov)
    return centred @ (
        axes / np.sqrt(np.where(variances > ROUNDING, variances, np.inf))
    ) @ axes.T, weights
