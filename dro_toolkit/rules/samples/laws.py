"""Worst-case laws in a Wasserstein ball, for convex losses that are not piecewise linear."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, incidence
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Mixture, comonotone
from dro_toolkit.rules.samples.moves import Moves
from dro_toolkit.set_data.transport import TransportData, WassersteinData

_RARE = 1e-6
"""The share of a sample that is sent far away when the worst case is only approached."""
_NO_SHARE = 1e-12
"""A share of a sample that is the simplex method's rounding."""
_UNSPENT = 1e-9
"""A share of the radius too small to be worth a far point."""


def law_of_moves(summands: Form, ball: WassersteinData) -> Law:
    """Choose among the moves of each part and sample within the radius, for the 1-norm."""
    moves, n = Moves(summands, ball), len(ball.samples)
    values, rays = moves.values().value, moves.recession_slopes()
    rate = max(rays.slopes.value.max(initial=0), 0)
    share, far = cp.Variable(len(values), nonneg=True), cp.Variable(nonneg=True)
    cells = incidence(moves.cell, np.arange(len(values)), (summands.size * n, len(values)))
    weight = ball.weights[moves.cell % n]
    gain = (
        weight * (values - values[moves.distance == 0].mean())
    ) @ share + rate * ball.radius * far
    constraints = [cells @ share == 1, weight * moves.distance / ball.radius @ share + far <= 1]
    scale = max(np.ptp(values), rate * ball.radius, tolerances.TINY)
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")

    rest = np.setdiff1d(np.arange(ball.size), summands.touches.indices)
    by_sample = [[Discrete(rest, ball.samples[[i]][:, rest], np.ones(1))] for i in range(n)]
    chosen = np.flatnonzero(share.value > _NO_SHARE)
    for cell, at in groups(moves.cell[chosen]):
        block = moves.points[chosen[at]]
        touched = block.indices[: block.indptr[1]]
        law = Discrete(touched, block.data.reshape(len(at), -1), share.value[chosen[at]])
        by_sample[cell % n].append(law)
    law = Mixture([comonotone(laws) for laws in by_sample], ball.weights).listed()
    if rate == 0 or far.value < _UNSPENT:
        return law
    best = int(rays.slopes.value.argmax())
    shift = np.zeros(ball.size)
    shift[rays.coordinate[best]] = rays.sign[best] * far.value * ball.radius
    return with_far_point(law, shift, ball)


def law_of_slopes(separable: Form, ball: WassersteinData) -> Law:
    """On free support and under the 2-norm or the inf-norm, go far along the steepest direction."""
    rays = Moves(separable, ball).recession_slopes()
    rates = rays.slopes.value.reshape(-1, 2)
    steepest = 2 * np.arange(len(rates)) + rates.argmax(axis=1)
    shift, law = np.zeros(ball.size), ball.member(np.arange(ball.size)).listed()
    if not rates.any():
        return law
    shift[rays.coordinate[steepest]] = rays.sign[steepest] * (
        rates.max(axis=1) if ball.norm == 2 else 1
    )
    return with_far_point(law, shift * ball.radius / np.linalg.norm(shift, ball.norm), ball)


def _rare(radius: float, gap: float) -> float:
    """A share so small that the radius carries it far beyond ``gap``."""
    return max(_RARE * min(1.0, 10 * radius / gap) if gap > 0 else _RARE, _NO_SHARE)


def with_far_point(
    law: Discrete, shift: Floats, ball: TransportData, source: int | None = None
) -> Law:
    """Raise the mean by ``shift`` through a little mass of the point ``source``, sent far away."""
    weights: Floats = law.weights.copy()
    source = int(weights.argmax()) if source is None else source
    gap = (np.ptp(ball.samples, axis=0) / np.where(ball.labels, np.inf, ball.scale)).max()
    mass = max(
        _rare(ball.radius, gap) * weights[source],
        tolerances.ROUNDING,
    )
    weights[source] -= mass
    points = np.vstack([law.points, law.points[source] + shift / mass])
    return Discrete(law.coordinates, points, np.append(weights, mass), False)
