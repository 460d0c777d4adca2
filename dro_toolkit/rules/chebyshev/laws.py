"""Discrete laws with a given mean and covariance that are worst for a maximum of affine pieces."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit import solvers
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.sets.chebyshev import Chebyshev


def best_points(
    offsets: Floats, slopes: Floats, lower: float = -np.inf, upper: float = np.inf
) -> tuple[Floats, Floats]:
    """The worst law for the pieces, with mean 0 and a covariance of at most the identity.

    It has one point a piece. ``lower`` and ``upper`` bound a scalar ``u``.
    """
    count, order = slopes.shape
    scale = max(np.abs(slopes - slopes[0]).max(), 1e-300)
    mass, moment = cp.Variable(count, nonneg=True), cp.Variable((count, order))
    second = [cp.Variable((order, order), symmetric=True) for _ in range(count)]
    constraints = [cp.sum(mass) == 1, cp.sum(moment, axis=0) == 0, np.eye(order) - sum(second) >> 0]
    for k in range(count):
        row, corner = moment[k : k + 1], cp.reshape(mass[k], (1, 1), order="F")
        constraints.append(cp.bmat([[second[k], row.T], [row, corner]]) >> 0)
    constraints += [moment[:, 0] >= lower * mass] if np.isfinite(lower) else []
    constraints += [moment[:, 0] <= upper * mass] if np.isfinite(upper) else []
    gain = (offsets - offsets.max()) @ mass + cp.vdot(slopes - slopes[0], moment)
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")

    used = mass.value > 1e-7
    weights = mass.value[used] / mass.value[used].sum()
    points = moment.value[used] / mass.value[used, None]
    points -= weights @ points
    excess = np.linalg.eigvalsh((points.T * weights) @ points)[-1]
    return np.clip(points / np.sqrt(max(excess, 1)), lower, upper), weights


def scalar_law(
    offsets: Floats, slopes: Floats, lower: float, upper: float, at_most: bool
) -> tuple[Floats, Floats]:
    """The points and weights of a standardised scalar that is worst for the pieces."""
    if len(offsets) == 2 and slopes[0] != slopes[1] and lower * upper <= -1:
        kink = (offsets[0] - offsets[1]) / (slopes[1] - slopes[0])
        far = abs(kink) + np.hypot(1, kink)
        high = np.clip(far if kink > 0 else 1 / far, -1 / lower, upper)
        return np.array([-1 / high, high]), np.array([high**2, 1]) / (1 + high**2)
    found, weights = best_points(offsets, slopes[:, None], lower, upper)
    points = found[:, 0]
    missing = 1 - weights @ points**2
    if at_most or missing < 1e-7:
        return points, weights
    # Moving mass from every point to two outer ones keeps the mean and cannot lower a convex loss.
    low = lower if np.isfinite(lower) else min(points.min(), -2 / min(upper, 1))
    high = upper if np.isfinite(upper) else max(points.max(), -2 / max(low, -1))
    share = min(float(missing / (-low * high - 1 + missing)), 1.0)
    outer = np.array([high, -low]) / (high - low)
    return np.append(points, [low, high]), np.append((1 - share) * weights, share * outer)


def along(own: Chebyshev, direction: Matrix, points: Floats, weights: Floats) -> Law:
    """A law of the set under which ``direction @ z`` has its largest variance and this shape."""
    _, cols, values = direction.entries
    if own._cov is None or own.size == 1:
        steps = np.outer(points, np.sign(values.constant) * own._std[cols])
        inside = np.clip(own._mean[cols] + steps, own._lower[cols], own._upper[cols])
        return Discrete(cols, inside, weights).listed()
    unit = values.constant @ own._factor[cols]
    return with_full_covariance(own, np.outer(points, unit / (np.linalg.norm(unit) or 1)), weights)


def with_full_covariance(own: Chebyshev, points: Floats, weights: Floats) -> Law:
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
    return Discrete(np.arange(own.size), own._mean + white @ own._factor.T, weights).listed()
