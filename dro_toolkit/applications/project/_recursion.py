"""The expected longest path under independent discrete durations, by a frontier recursion.

The nodes are taken in order. The *frontier* is the set of nodes not yet taken that have a taken
predecessor, and a *state* holds the time at which each is ready so far. The past matters to the
future only through the state, so it is enough to carry the law of the state. Three things keep
the states few:

- an entry is set to -inf once its node is sure to finish the project no later than another does;
- times are kept relative to the state's latest one, whose expectation is set aside;
- equal states are merged.

Times are in units of the longest possible duration of the project.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dro_toolkit.applications.project._laws import Laws
from dro_toolkit.applications.project._network import Network
from dro_toolkit.arrays import Floats, Ints

_EQUAL = 2e-14
"""Times closer than this differ by rounding only."""
_CACHE = 2**16
"""About as many numbers as fit in the processor's cache."""


@dataclass(eq=False)
class States:
    """The law of the state: ``times[i, k]`` is when ``nodes[i]`` is ready in state ``k``."""

    nodes: Ints
    times: Floats
    weights: Floats
    elapsed: float = 0.0
    """The expectation of what has been subtracted from the times."""

    def __len__(self) -> int:
        return len(self.weights)

    def merge(self) -> None:
        """Shift each state so that its latest time is 0, and merge those that are then equal."""
        latest = self.times.max(axis=0)
        self.elapsed += float(latest @ self.weights)
        used = self.times.max(axis=1) > -np.inf
        if not used.all():
            self.nodes, self.times = self.nodes[used], self.times[used]
        self.times -= latest
        order, first = group_columns(self.times, _EQUAL)
        self.times = self.times.take(order[first], axis=1)
        self.weights = np.add.reduceat(self.weights[order], first)


def group_columns(values: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """An order that brings equal columns together, and where in it each group begins.

    The columns are sorted by a projection and then compared in full, so an unlucky projection can
    leave equal columns apart, but never joins different ones.
    """
    rows, columns = values.shape
    projection = [_direction(rows) @ _finite(values[:, block]) for block in _blocks(columns, rows)]
    order = np.argsort(np.concatenate(projection))
    differs = np.zeros(columns, dtype=bool)
    differs[0] = True
    for block in _blocks(rows, columns):
        with np.errstate(invalid="ignore"):  # Two entries of -inf give NaN, so do not differ.
            change = np.diff(values[block].take(order, axis=1))
        differs[1:] |= (np.abs(change) > tolerance).any(axis=0)
    return order, np.flatnonzero(differs)


def _finite(times: Floats) -> Floats:
    """Put 1 for -inf; no time of a shifted state is positive."""
    return np.where(times > -np.inf, times, 1.0)


def _blocks(length: int, breadth: int) -> list[slice]:
    """Cut one axis of a matrix into parts that fit in the cache, if the other axis allows."""
    size = max(1, _CACHE // breadth)
    return [slice(begin, begin + size) for begin in range(0, length, size)]


@lru_cache(maxsize=64)
def _direction(size: int) -> Floats:
    return np.random.default_rng(0).uniform(1, 2, size)


def _leads(network: Network, laws: Laws) -> Floats:
    """``M[j, k]``: the most by which the longest path from ``j`` can exceed that from ``k``.

    It is an upper bound, found by moving the earlier of the two nodes on to its successors, so
    that an activity which both paths share cancels.
    """
    lower, upper = laws.lower[network.activity], laws.upper[network.activity]
    lead = np.zeros((len(network), len(network)))
    for j in range(len(network) - 2, -1, -1):
        following, later = network.successors[j], slice(j + 1, None)
        lead[j, later] = upper[j] + lead[following, later].max(axis=0)
        lead[later, j] = lead[later, following].min(axis=1) - lower[j]
    np.fill_diagonal(lead, np.inf)  # No node rules itself out.
    return lead


def sweep(network: Network, laws: Laws, admit: Callable[[States, int, int], bool]) -> float | None:
    """The expected longest path, or None if ``admit`` gave up.

    Before each node, ``admit`` sees the states, and at most how many states and how many times in
    each the node will turn them into. It may replace them by fewer, which makes the result a bound.
    """
    lead = _leads(network, laws)
    lead -= _EQUAL
    states = States(np.zeros(1, dtype=np.int64), np.zeros((1, 1)), np.ones(1))
    for j, following in enumerate(network.successors[:-1]):
        if states.nodes[0] != j:
            continue
        points, weights = laws.of(network.activity[j])
        branched = len(states) + (len(points) - 1) * np.count_nonzero(states.times[0] > -np.inf)
        if not admit(states, int(branched), len({*states.nodes[1:].tolist(), *following})):
            return None
        if states.nodes[0] == j:
            _take(states, following, points, weights)
            _rule_out(states, following, lead)
            states.merge()
    return states.elapsed


def _take(states: States, following: list[int], points: Floats, weights: Floats) -> None:
    """Branch on the duration of the first node, and pass its finish on to its successors."""
    ready, others = states.times[0], states.times[1:]
    idle, busy = np.flatnonzero(ready == -np.inf), np.flatnonzero(ready > -np.inf)
    parent = np.concatenate([idle, np.tile(busy, len(points))])
    finish = np.concatenate([ready[idle], (points[:, None] + ready[busy]).ravel()])
    nodes = np.union1d(states.nodes[1:], following)
    times = np.full((len(nodes), len(parent)), -np.inf)
    kept = np.searchsorted(nodes, states.nodes[1:])
    for block in _blocks(len(kept), len(parent)):
        times[kept[block]] = others[block].take(parent, axis=1)
    for row in np.searchsorted(nodes, following):
        np.maximum(times[row], finish, out=times[row])
    branched = np.outer(weights, states.weights[busy]).ravel()
    states.weights = np.concatenate([states.weights[idle], branched])
    states.nodes, states.times = nodes, times


def _rule_out(states: States, changed: list[int], lead: Floats) -> None:
    """Set to -inf each entry that cannot beat another; one node at a time, so ties keep one."""
    nodes, times = states.nodes, states.times
    rows = np.searchsorted(nodes, changed)
    for block in _blocks(len(states), len(nodes)):
        in_block = times[:, block]
        for row, node in zip(rows, changed, strict=True):
            ready = in_block[row]
            ready[ready <= (in_block - lead[node, nodes, None]).max(axis=0)] = -np.inf
            np.copyto(in_block, -np.inf, where=in_block <= ready - lead[nodes, node, None])
