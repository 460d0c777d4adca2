"""Worst-case laws in a Wasserstein ball, from the primal problem."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, incidence
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Mixture, comonotone
from dro_toolkit.rules.samples.moves import Moves
from dro_toolkit.set_data.samples import WassersteinData

_RARE = 1e-6
"""The share of a sample that is sent far away when the worst case is only approached."""


def law_of_moves(parts: Form, own: WassersteinData) -> Law:
    """Choose among the moves of each part and sample within the radius, for the 1-norm."""
    moves, n = Moves(parts, own), len(own.samples)
    values, (_, coordinates, signs, slopes, _, _) = moves.values().value, moves.rays()
    rate = max(slopes.value.max(initial=0), 0)
    share, far = cp.Variable(len(values), nonneg=True), cp.Variable(nonneg=True)
    cells = incidence(moves.cell, np.arange(len(values)), (parts.size * n, len(values)))
    gain = (values - values[moves.distance == 0].mean()) @ share / n + rate * own.radius * far
    constraints = [cells @ share == 1, moves.distance / own.radius @ share / n + far <= 1]
    scale = max(np.ptp(values), rate * own.radius, 1e-300)
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")

    rest = np.setdiff1d(np.arange(own.size), parts.touches.indices)
    by_sample = [[Discrete(rest, own.samples[[i]][:, rest], np.ones(1))] for i in range(n)]
    chosen = np.flatnonzero(share.value > 1e-12)
    for cell, at in groups(moves.cell[chosen]):
        block = moves.points[chosen[at]]
        touched = block.indices[: block.indptr[1]]
        law = Discrete(touched, block.data.reshape(len(at), -1), share.value[chosen[at]])
        by_sample[cell % n].append(law)
    law = Mixture([comonotone(laws) for laws in by_sample], np.ones(n)).listed()
    if rate == 0 or far.value < 1e-9:
        return law
    best = int(slopes.value.argmax())
    shift = np.zeros(own.size)
    shift[coordinates[best]] = signs[best] * far.value * own.radius
    return _with_far_point(law, shift, own)


def law_of_slopes(separable: Form, own: WassersteinData) -> Law:
    """On free support and under the 2-norm or the inf-norm, go far along the steepest direction."""
    _, coordinates, signs, slopes, _, _ = Moves(separable, own).rays()
    rates = slopes.value.reshape(-1, 2)
    steepest = 2 * np.arange(len(rates)) + rates.argmax(axis=1)
    shift, law = np.zeros(own.size), own.member(np.arange(own.size)).listed()
    if not rates.any():
        return law
    shift[coordinates[steepest]] = signs[steepest] * (rates.max(axis=1) if own.norm == 2 else 1)
    return _with_far_point(law, shift * own.radius / np.linalg.norm(shift, own.norm), own)


def _rare(radius: float, gap: float) -> float:
    """A share so small that the radius carries it far beyond ``gap``."""
    return max(_RARE * min(1.0, 10 * radius / gap) if gap > 0 else _RARE, 1e-12)


def _with_far_point(law: Discrete, shift: Floats, own: WassersteinData) -> Law:
    """Raise the mean by ``shift`` through a little mass far away."""
    weights: Floats = law.weights.copy()
    heaviest = int(weights.argmax())
    mass = max(_rare(own.radius, np.ptp(own.samples, axis=0).max()) * weights[heaviest], 1e-14)
    weights[heaviest] -= mass
    points = np.vstack([law.points, law.points[heaviest] + shift / mass])
    return Discrete(law.coordinates, points, np.append(weights, mass), False)
