"""The precedence network: its order, longest paths, and the order in which to sweep it."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from dro_toolkit.arrays import Floats, Ints

Arc = tuple[int, int]

ROUNDING = 1e-12
"""Two times count as equal if they differ by less than this share of the longest duration."""


@dataclass(frozen=True, eq=False)
class Network:
    """Activities as nodes, numbered so that every arc leads to a higher number.

    The first node is the only one without predecessors and the last the only one without
    successors. Node ``j`` stands for the project's activity ``activity[j]``.
    """

    successors: tuple[list[int], ...]
    activity: Ints

    def __len__(self) -> int:
        return len(self.successors)

    @classmethod
    def from_arcs(cls, order: Sequence[int], arcs: Iterable[Arc]) -> Network:
        """The network of the activities in ``order``, which must respect the arcs between them."""
        node = {activity: j for j, activity in enumerate(order)}
        successors: list[set[int]] = [set() for _ in order]
        for before, after in arcs:
            successors[node[before]].add(node[after])
        return cls(tuple(map(sorted, successors)), np.array(order, dtype=np.int64))

    @cached_property
    def predecessors(self) -> tuple[list[int], ...]:
        before: tuple[list[int], ...] = tuple([] for _ in self.successors)
        for j, following in enumerate(self.successors):
            for s in following:
                before[s].append(j)
        return before

    def arcs(self) -> list[Arc]:
        """The arcs as pairs of activities."""
        names = self.activity.tolist()
        return [(names[j], names[s]) for j, after in enumerate(self.successors) for s in after]

    def reversed(self) -> Network:
        """The network run from finish to start, which has the same longest path."""
        return Network.from_arcs(self.activity[::-1].tolist(), [(b, a) for a, b in self.arcs()])

    def remaining(self, durations: Floats) -> Floats:
        """The longest path from the start of each node to the end; ``durations`` is by activity.

        Further axes of ``durations`` are scenarios.
        """
        length = durations[self.activity]
        for j in range(len(self) - 2, -1, -1):
            length[j] += length[self.successors[j]].max(axis=0)
        return length

    def starts(self, durations: Floats) -> Floats:
        """The earliest start of each node."""
        of_node = durations[self.activity]
        start = np.zeros(len(self))
        for j, following in enumerate(self.successors):
            start[following] = np.maximum(start[following], start[j] + of_node[j])
        return start

    def longest_path(self, durations: Floats) -> Ints:
        """The activities on one longest path."""
        remaining = self.remaining(durations)
        path = [0]
        while following := self.successors[path[-1]]:
            path.append(following[int(remaining[following].argmax())])
        return self.activity[path]

    def frontiers(self) -> list[Ints]:
        """For each node, the later nodes that follow it or an earlier node directly."""
        waiting = np.zeros(len(self), dtype=bool)
        frontiers = []
        for j, following in enumerate(self.successors):
            waiting[j] = False
            waiting[following] = True
            frontiers.append(np.flatnonzero(waiting))
        return frontiers

    def narrowed(self, rank: Floats) -> Network:
        """Renumber greedily: next comes the node that adds the fewest nodes to the frontier.

        Ties go to the node of the lowest ``rank``.
        """
        unopened = [len(following) for following in self.successors]
        blockers = [len(before) for before in self.predecessors]
        opened, done = [False] * len(self), [False] * len(self)
        heap = [(unopened[0], rank[0], 0)]
        order = []
        while heap:
            *_, j = heapq.heappop(heap)
            if done[j]:
                continue
            done[j] = True
            order.append(int(self.activity[j]))
            changed = []
            for s in self.successors[j]:
                blockers[s] -= 1
                changed.append(s)
                if not opened[s]:
                    opened[s] = True
                    changed += self.predecessors[s]
                    for p in self.predecessors[s]:
                        unopened[p] -= 1
            for k in changed:
                if not blockers[k] and not done[k]:
                    heapq.heappush(heap, (unopened[k], rank[k], k))
        return Network.from_arcs(order, self.arcs())


def precedence_order(
    predecessors: Sequence[Sequence[int]], on_cycle: Callable[[list[int]], Exception]
) -> Network:
    """Order the activities, and add a start and a finish as the two activities after the last."""
    size = len(predecessors)
    start, finish = size, size + 1
    arcs = [(p, j) for j, before in enumerate(predecessors) for p in before or [start]]
    arcs += [(j, finish) for j in set(range(size)) - {p for p, _ in arcs}]
    sorter = TopologicalSorter({j: before for j, before in enumerate(predecessors)})
    try:
        order = list(sorter.static_order())
    except CycleError as error:
        raise on_cycle(error.args[1]) from None
    return Network.from_arcs([start, *order, finish], arcs)
