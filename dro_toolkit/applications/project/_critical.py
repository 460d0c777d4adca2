"""Find the paths that are critical for some durations within their ranges.

A path can be critical exactly if it is so with its own activities at their longest and all others
at their shortest: no detour between two of its nodes may then be longer than the part it skips.
Paths are grown from the start. All that matters of a beginning is its *label*: for each later
node, how long after the present moment the detours that have left so far arrive there. Beginnings
with equal labels are merged. Their number can still grow exponentially, so past a limit
a node's labels are replaced by their minimum, which can only let more paths through.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro_toolkit.applications.project._network import ROUNDING, Network
from dro_toolkit.arrays import Floats, Ints, Mask

MAX_CELLS = 20_000_000
"""How many numbers may be passed along the arcs before labels are no longer kept apart."""


@dataclass(frozen=True, eq=False)
class CriticalPart:
    """The nodes and arcs on paths that can be critical, and the number of those paths.

    If ``paths`` is None the search was cut short, and ``network`` may hold more than that.
    """

    network: Network
    paths: int | None


@dataclass(frozen=True, eq=False)
class _Step:
    """Labels of ``origin`` that pass along one arc, and the labels that they arrive with."""

    origin: int
    labels: Ints
    arrivals: Ints


def critical_part(network: Network, lower: Floats, upper: Floats) -> CriticalPart:
    """The part of ``network`` that can be critical; the ranges are by activity."""
    size = len(network)
    longest = network.remaining(upper)
    slack = ROUNDING * longest[0]
    gap = _shortest_gaps(network, lower[network.activity])
    cells = 0

    # Each label comes with the number of beginnings that have it, in Python's unbounded integers.
    waiting: list[list[tuple[int, Ints, Floats]]] = [[] for _ in range(size)]
    counts = [np.ones(1, dtype=object)]
    steps: list[list[_Step]] = [[] for _ in range(size)]
    complete = True
    labels = gap[:1]
    for j in range(size):
        if j:
            arrived, waiting[j] = waiting[j], []
            if not arrived:
                counts.append(np.zeros(0, dtype=object))
                continue
            labels = np.vstack([rows[chosen] for _, chosen, rows in arrived])
            labels -= upper[network.activity[j]]
            labels = np.where(np.isfinite(gap[j]), np.maximum(labels, gap[j]), -np.inf)
            labels, group = _distinct(labels, slack)
            if len(labels) > 1 and cells + labels.size * len(network.successors[j]) > MAX_CELLS:
                labels, group = labels.min(axis=0, keepdims=True), np.zeros_like(group)
                complete = False
            counts.append(np.zeros(len(labels), dtype=object))
            for origin, chosen, _ in arrived:
                arrivals, group = group[: len(chosen)], group[len(chosen) :]
                np.add.at(counts[j], arrivals, counts[origin][chosen])
                steps[j].append(_Step(origin, chosen, arrivals))
        for s in network.successors[j]:
            passes = (labels[:, s] <= slack) & (labels[:, -1] <= longest[s] + slack)
            if passes.any():
                waiting[s].append((j, np.flatnonzero(passes), labels))
                cells += size * int(passes.sum())

    useful = [np.zeros(len(count), dtype=bool) for count in counts]
    useful[-1][:] = True
    return CriticalPart(
        _traced_back(network, steps, useful), int(counts[-1].sum()) if complete else None
    )


def _shortest_gaps(network: Network, lower: Floats) -> Floats:
    """The least time between the finish of one node and the start of another; -inf if free."""
    gap = np.full((len(network), len(network)), -np.inf)
    for j in range(len(network) - 2, -1, -1):
        following = network.successors[j]
        gap[j] = (gap[following] + lower[following, None]).max(axis=0)
        gap[j, following] = np.maximum(gap[j, following], 0)
    return gap


def _distinct(labels: Floats, slack: float) -> tuple[Floats, Ints]:
    """The distinct rows up to rounding, and which of them each row is."""
    rounded = np.round(labels / (slack / 16 or 1)) + 0.0
    seen: dict[bytes, int] = {}
    group = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rounded])
    return labels[np.unique(group, return_index=True)[1]], group


def _traced_back(network: Network, steps: list[list[_Step]], useful: list[Mask]) -> Network:
    """Keep the arcs that carry a label from which the finish is reached."""
    names = network.activity.tolist()
    arcs = []
    for j in range(len(network) - 1, 0, -1):
        for step in steps[j]:
            onward = step.labels[useful[j][step.arrivals]]
            if onward.size:
                useful[step.origin][onward] = True
                arcs.append((names[step.origin], names[j]))
    order = [name for name, reached in zip(names, useful, strict=True) if reached.any()]
    return Network.from_arcs(order, arcs)
