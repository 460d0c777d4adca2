"""Worst cases over an event-wise set, from weights on listed points of each scenario."""

import numpy as np

from tests.oracles.core import largest, mesh


def box_grid(lower, upper, steps=2):
    return mesh([np.unique(np.linspace(a, b, steps)) for a, b in zip(lower, upper, strict=True)])


def worst(loss, grids, low, high, means=(), eps=None):
    """Probabilities lie from ``low`` to ``high``; ``means`` has (scenarios, lower, upper).

    ``loss(points, s)`` gives the values in scenario ``s``.
    """
    points = np.vstack(grids)
    owner = np.repeat(range(len(grids)), [len(grid) for grid in grids])
    member = np.array([owner == s for s in range(len(grids))], dtype=float)
    below, caps = [*member, *-member], [*high, *-np.asarray(low, dtype=float)]
    for event, lower, upper in means:
        inside = np.isin(owner, event)
        below += [*(points - upper).T * inside, *(lower - points).T * inside]
        caps += [0] * 2 * points.shape[1]
    values = np.concatenate([loss(grid, s) for s, grid in enumerate(grids)])
    return largest(values, [], [], np.array(below), caps, eps)
