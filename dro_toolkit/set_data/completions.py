"""Spread a law until its second moments reach their bounds. That lowers no convex payoff."""

from __future__ import annotations

import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Discrete, Mixture, comonotone

_NO_VARIANCE = 1e-6
"""A share of the variance that is missing only because of the solver's error."""
_LEAST_MASS = 1e-9
"""What is taken from the other points if none may be spread."""


def with_covariance(mean: Floats, factor: Floats, law: Discrete, spare: Mask) -> Discrete:
    """Split the heaviest ``spare`` point until the law has the covariance ``factor @ factor.T``.

    The law has all coordinates, on a free support. The points that are not spare stay in place.
    """
    unit = np.where(factor.any(axis=1), np.linalg.norm(factor, axis=1), 1.0)
    white = np.linalg.lstsq(factor / unit[:, None], ((law.points - mean) / unit).T)[0].T
    stays = np.ones(len(white), dtype=bool)
    stays[np.argmax(law.weights * spare)] = not spare.any()
    points, weights = white[stays], law.weights[stays]
    # Part of a law can be completed exactly if its moment matrix is below the identity.
    lifted = np.column_stack([points, np.ones(len(points))])
    largest = np.linalg.eigvalsh((lifted.T * weights) @ lifted)[-1]
    weights = weights * (1 - _LEAST_MASS) / max(largest, 1)
    rest = 1 - weights.sum()
    center = -weights @ points / rest
    missing = np.eye(len(center)) - (points.T * weights) @ points - rest * np.outer(center, center)
    variances, directions = np.linalg.eigh(missing)
    used = variances > _NO_VARIANCE * spare.all()
    steps = (directions[:, used] * np.sqrt(variances[used] * used.sum() / rest)).T
    spread = center + np.vstack([steps, -steps]) if used.any() else center[None, :]
    points = np.vstack([points, spread])
    weights = np.append(weights, np.full(len(spread), rest / len(spread)))
    if spare.all():
        variances, directions = np.linalg.eigh((points.T * weights) @ points)
        points = points @ (directions / np.sqrt(variances)) @ directions.T
    attained = law.attained and bool(spare.any())
    return Discrete(law.coordinates, mean + points @ factor.T, weights, attained).listed()


def with_missing_covariance(
    factor: Floats, turn: Floats, law: Discrete, spare: Mask, u: Floats
) -> Discrete:
    """Add the covariance that ``factor @ turn @ u`` lacks of ``factor @ factor.T``, at one point.

    ``turn`` has orthonormal columns, one for each of the first entries of ``u``. The heaviest
    ``spare`` point is split; if there is none, a little of the heaviest point goes far away.
    """
    white = u[:, : turn.shape[1]] @ turn.T
    missing = np.eye(len(turn)) - (white.T * law.weights) @ white
    variances, directions = np.linalg.eigh(missing)
    if not (used := variances > tolerances.SOLVER_NOISE).any():
        return law
    split = np.argmax(law.weights * (spare | ~spare.any()))
    mass = law.weights[split] if spare.any() else _LEAST_MASS
    steps = (factor @ directions[:, used] * np.sqrt(variances[used] * used.sum() / mass)).T
    points = np.vstack([law.points, law.points[split] + steps, law.points[split] - steps])
    weights = np.append(law.weights, np.full(2 * len(steps), mass / 2 / len(steps)))
    weights[split] -= mass
    return Discrete(law.coordinates, points, weights, law.attained and bool(spare.any())).listed()


def with_variances(
    mean: Floats, std: Floats, lower: Floats, upper: Floats, law: Discrete, spare: Mask
) -> Discrete:
    """Send a share of every point to two outer ones, until each coordinate has its variance."""
    mean, std, lower, upper = (a[law.coordinates] for a in (mean, std, lower, upper))
    unit, weights = np.where(std > 0, std, 1.0), law.weights
    below, above = (lower - mean) / unit, (upper - mean) / unit
    points = (law.points - weights @ law.points) / unit
    points = np.clip(points / np.sqrt(np.maximum(weights @ points**2, 1)), below, above)
    with np.errstate(divide="ignore"):
        far_below, far_above = -2 / np.minimum(above, 1), -2 / np.maximum(below, -1)
    low = np.where(np.isinf(below), np.minimum(points.min(axis=0), far_below), below)
    high = np.where(np.isinf(above), np.maximum(points.max(axis=0), far_above), above)
    missing = (1 - weights @ points**2) * (low < high)
    missing[missing < tolerances.SOLVER_NOISE] = 0
    share = np.minimum(missing / np.maximum(missing - 1 - low * high, tolerances.TINY), 1)
    laws = []
    for point in points:
        up = share * (point - low) / np.maximum(high - low, tolerances.TINY)
        options = np.clip(mean + unit * np.array([low, point, high]), lower, upper)
        chances = np.array([share - up, 1 - share, up])
        marginals = enumerate(law.coordinates[:, None])
        laws.append(comonotone([Discrete(j, options[:, [i]], chances[:, i]) for i, j in marginals]))
    return Mixture(laws, weights, law.attained).listed()
