"""How much one node of the frontier can be expected to gain on another."""

from __future__ import annotations

import numpy as np

from dro_toolkit.applications.project._laws import Laws
from dro_toolkit.applications.project._network import Network
from dro_toolkit.arrays import Floats, Ints

_MAX_CELLS = 2_000_000
_MOST_POINTS = 257
_REACH = 6
"""The grid covers this many standard deviations of a path to either side."""


class Overtaking:
    """Upper bounds on ``G[j, k](x) = E max(0, x + L_j - L_k)`` for nodes that share a frontier.

    ``L_j`` is the longest path from node ``j``, less its value at the mean durations. If ``j``
    comes before ``k``, then ``L_k`` is independent of the duration of ``j``. Averaging over that,
    ``G[j, k]`` is at most the sum of ``G[s, k]`` over the successors ``s`` of ``j``, and
    ``G[k, j]`` at most the least ``G[k, s]``.

    The bounds are kept on a grid. The true functions are convex with slopes between 0 and 1, so
    it is safe to interpolate, and to continue flat to the left and with slope 1 to the right.
    """

    def __init__(self, network: Network, laws: Laws, deviation: float) -> None:
        self.remaining = network.remaining(laws.mean)
        frontiers = network.frontiers()
        pairs = 1 + 2 * sum(map(len, frontiers))
        points = int(np.clip(_MAX_CELLS // pairs, 3, _MOST_POINTS)) | 1
        self._grid = np.linspace(-1, 1, points) * _REACH * deviation
        self._table = np.empty((pairs, points))
        self._table[0] = np.maximum(self._grid, 0)  # A node against itself.
        self._row = np.zeros((len(network), len(network)), dtype=np.int32)
        used = 1
        for j in range(len(network) - 2, -1, -1):
            others = frontiers[j]
            ahead, behind = used + np.arange(2 * len(others)).reshape(2, -1)
            used += 2 * len(others)
            self._row[j, others], self._row[others, j] = ahead, behind
            self._table[ahead], self._table[behind] = self._moved_on(network, laws, j, others)

    def gain(self, node: Ints, leader: Ints, head_start: Floats) -> Floats:
        """The bound on ``G[node, leader](head_start)``; the arguments broadcast."""
        grid = self._grid
        position = (np.clip(head_start, grid[0], grid[-1]) - grid[0]) / (grid[1] - grid[0])
        left = np.minimum(position.astype(np.int64), len(grid) - 2)
        share = position - left
        index = self._row[node, leader].astype(np.int64) * len(grid) + left
        inside = (1 - share) * self._table.take(index) + share * self._table.take(index + 1)
        return inside + np.maximum(head_start - grid[-1], 0)

    def _moved_on(self, network: Network, laws: Laws, j: int, others: Ints) -> list[Floats]:
        """``G[j, k]`` and ``G[k, j]`` on the grid, for each ``k`` of ``others``."""
        points, weights = laws.of(network.activity[j])
        k = others[:, None, None]
        ahead = np.zeros((len(others), len(self._grid)))
        behind = np.full_like(ahead, np.inf)
        for s in np.array(network.successors[j]):
            shift = (points + self.remaining[s] - self.remaining[j])[:, None]
            ahead += weights @ self.gain(s, k, self._grid + shift)
            behind = np.minimum(behind, weights @ self.gain(k, s, self._grid - shift))
        # No true function rises faster than with slope 1.
        return [
            np.minimum(bound, np.minimum.accumulate(bound - self._grid, axis=1) + self._grid)
            for bound in (ahead, behind)
        ]
