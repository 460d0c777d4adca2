"""Discrete laws with a given mean and covariance that are worst for a maximum of affine pieces."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Mixture, comonotone
from dro_toolkit.set_data.second_moments import ChebyshevData


def best_points(offsets: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The worst law for the pieces, with mean 0 and a covariance of at most the identity."""
    count, order = slopes.shape
    mass, moment = cp.Variable(count, nonneg=True), cp.Variable((count, order))
    second = [cp.Variable((order, order), symmetric=True) for _ in range(count)]
    constraints = [np.eye(order) - sum(second) >> 0]
    for k in range(count):
        row, corner = moment[k : k + 1], cp.reshape(mass[k], (1, 1), order="F")
        constraints.append(cp.bmat([[second[k], row.T], [row, corner]]) >> 0)
    points, weights = _conditional_means(offsets, slopes, mass, moment, constraints)
    excess = np.linalg.eigvalsh((points.T * weights) @ points)[-1]
    return points / np.sqrt(max(excess, 1)), weights


def best_marginals(
    offsets: Floats, slopes: Floats, lower: Floats, upper: Floats, at_most: bool
) -> Discrete:
    """The worst law for the pieces with standardised coordinates on a box, however correlated."""
    mass, moment = cp.Variable(len(offsets), nonneg=True), cp.Variable(slopes.shape)
    second, masses = cp.Variable(slopes.shape), cp.outer(mass, np.ones(len(lower)))
    height, first, rest = (cp.vec(e, "F") for e in (second + masses, 2 * moment, second - masses))
    constraints = [cp.SOC(height, cp.vstack([first, rest])), cp.sum(second, axis=0) <= 1]
    for ends, sign in ((lower, -1), (upper, 1)):
        if (at := np.flatnonzero(np.isfinite(ends))).size:
            constraints.append(sign * (moment[:, at] - cp.outer(mass, ends[at])) <= 0)
    points, weights = _conditional_means(offsets, slopes, mass, moment, constraints)
    points = np.clip(points / np.sqrt(np.maximum(weights @ points**2, 1)), lower, upper)

    # Spreading a point to two outer ones raises the variance, and cannot lower a convex loss.
    low = np.where(
        np.isinf(lower), np.minimum(points.min(axis=0), -2 / np.minimum(upper, 1)), lower
    )
    high = np.where(
        np.isinf(upper), np.maximum(points.max(axis=0), -2 / np.maximum(low, -1)), upper
    )
    missing = 1 - weights @ points**2
    missing[(missing < 1e-7) | at_most] = 0
    share = np.minimum(missing / np.maximum(missing - 1 - low * high, 1e-300), 1)
    laws = []
    for point in points:
        up = share * (point - low) / (high - low)
        options, chances = np.array([low, point, high]), np.array([share - up, 1 - share, up])
        singles = (Discrete(np.array([i]), options[:, [i]], chances[:, i]) for i in range(len(low)))
        laws.append(comonotone(list(singles)))
    return Mixture(laws, weights).listed()


def _conditional_means(
    offsets: Floats, slopes: Floats, mass: cp.Variable, moment: cp.Variable, constraints: list
) -> tuple[Floats, Floats]:
    """Give each piece a probability and a partial first moment; return one point for each."""
    scale = max(np.abs(slopes - slopes[0]).max(), 1e-300)
    gain = (offsets - offsets.max()) @ mass + cp.vdot(slopes - slopes[0], moment)
    constraints = [*constraints, cp.sum(mass) == 1, cp.sum(moment, axis=0) == 0]
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")
    used = mass.value > 1e-7
    weights = mass.value[used] / mass.value[used].sum()
    points = moment.value[used] / mass.value[used, None]
    return points - weights @ points, weights


def scalar_law(
    offsets: Floats, slopes: Floats, lower: float, upper: float, at_most: bool
) -> tuple[Floats, Floats]:
    """The points and weights of a standardised scalar that is worst for the pieces."""
    if len(offsets) == 2 and slopes[0] != slopes[1] and lower * upper <= -1:
        kink = (offsets[0] - offsets[1]) / (slopes[1] - slopes[0])
        far = abs(kink) + np.hypot(1, kink)
        high = np.clip(far if kink > 0 else 1 / far, -1 / lower, upper)
        return np.array([-1 / high, high]), np.array([high**2, 1]) / (1 + high**2)
    law = best_marginals(offsets, slopes[:, None], np.array([lower]), np.array([upper]), at_most)
    return law.points[:, 0], law.weights


def along(own: ChebyshevData, direction: Matrix, points: Floats, weights: Floats) -> Law:
    """A law of the set under which ``direction @ z`` has its largest variance and this shape."""
    _, cols, values = direction.entries
    if own.cov is None or own.size == 1:
        steps = np.outer(points, np.sign(values.constant) * own.std[cols])
        inside = np.clip(own.mean[cols] + steps, own.lower[cols], own.upper[cols])
        return Discrete(cols, inside, weights).listed()
    unit = values.constant @ own.factor[cols]
    return with_full_covariance(own, np.outer(points, unit / (np.linalg.norm(unit) or 1)), weights)


def with_full_covariance(own: ChebyshevData, points: Floats, weights: Floats) -> Law:
    """Split the heaviest of some whitened points until the covariance is that of the set."""
    sizes, axes = np.linalg.eigh(np.eye(points.shape[1]) - (points.T * weights) @ points)
    steps = (axes * np.sqrt(np.maximum(sizes, 0))).T[sizes > 1e-6]
    if len(steps):
        heaviest = int(weights.argmax())
        noise = np.vstack([steps, -steps]) * np.sqrt(len(steps) / weights[heaviest])
        shares = np.full(len(noise), weights[heaviest] / len(noise))
        points = np.vstack([np.delete(points, heaviest, axis=0), points[heaviest] + noise])
        weights = np.append(np.delete(weights, heaviest), shares)
    sizes, axes = np.linalg.eigh((points.T * weights) @ points)
    white = points @ (axes / np.sqrt(sizes)) @ axes.T
    return Discrete(np.arange(own.size), own.mean + white @ own.factor.T, weights).listed()
