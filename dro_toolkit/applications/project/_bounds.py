"""Guaranteed bounds on the expected longest path, where the exact recursion has too many states.

Given a state ``t``, the project ends at ``max_j (t_j + L_j)``, with ``L_j`` the longest path from
node ``j``. Its expectation is convex and increasing in ``t``, and convex in each duration. The
first two bounds below run the recursion, and thin out the states in a way that this makes safe.
"""

from __future__ import annotations

import numpy as np

from dro_toolkit.applications.project._laws import Laws
from dro_toolkit.applications.project._network import Network
from dro_toolkit.applications.project._overtaking import Overtaking
from dro_toolkit.applications.project._recursion import States, group_columns, sweep
from dro_toolkit.arrays import Floats, Ints

_LEAST_PRICE = 1e-6
"""The lowest cost up to which entries are dropped, as a share of ``step / limit``."""


def lower_bound(network: Network, laws: Laws, limit: int) -> float:
    """Replace each group of similar states by its mean, which Jensen's inequality makes safe.

    States are similar if they have the same leader and their other nodes lag about as far behind
    it; likely states are told apart more finely. The groups are made coarser until there are at
    most ``limit``, or one for each leader.
    """
    remaining = network.remaining(laws.mean)
    scale = path_deviation(network, laws) / 2
    cells = float(limit)

    def admit(states: States, *_: int) -> bool:
        nonlocal cells
        if len(states) <= limit:
            return True
        outlook = states.times + remaining[states.nodes, None]
        closeness = np.exp((outlook - outlook.max(axis=0)) / scale)
        leader = outlook.argmax(axis=0)
        importance = (states.weights / states.weights.max()) ** 0.3
        cells = min(cells * 1.5, limit)
        while True:
            level = np.floor(np.log2(np.maximum(cells * importance, 0.5)))
            keys = np.vstack([np.floor(closeness * 2**level), level, leader])
            order, first = group_columns(keys, 0.5)
            if len(first) <= limit or cells < 1:
                break
            cells /= max(1.5, (len(first) / limit) ** 0.5)
        weights = np.maximum(states.weights[order], np.finfo(float).tiny ** 0.5)
        totals = np.add.reduceat(states.times[:, order] * weights, first, axis=1)
        states.weights = np.add.reduceat(weights, first)
        states.times = totals / states.weights
        states.merge()
        return True

    return _completed(sweep(network, laws, admit))


def upper_bound(network: Network, laws: Laws, limit: int, step: float) -> float:
    """Spread the durations over a grid, so that states coincide, and pay to drop unlikely entries.

    The spread raises each law in the convex order. To drop node ``j`` from a state whose leader is
    ``k`` lowers its expectation by at most ``E max(0, t_j + L_j - t_k - L_k)``, which is added
    back. The cheapest entries go until there are at most ``limit`` states, or one for each leader.
    """
    laws = laws.spread_to(step)
    overtaking = Overtaking(network, laws, path_deviation(network, laws))
    least_price = step / limit * _LEAST_PRICE
    price = least_price

    def admit(states: States, *_: int) -> bool:
        nonlocal price
        price = max(price / 3, least_price)
        while len(states) > limit:
            rows, columns, costs = _costs_of_dropping(states, overtaking)
            if not costs.size:
                break
            # At least as many entries must go as there are states too many.
            excess = min(len(states) - limit, len(costs)) - 1
            price = max(price * 1.7, np.partition(costs, excess)[excess])
            cheap = costs <= price
            states.times[rows[cheap], columns[cheap]] = -np.inf
            states.elapsed += float(costs[cheap].sum())
            states.merge()
        return True

    return _completed(sweep(network, laws, admit))


def _costs_of_dropping(states: States, overtaking: Overtaking) -> tuple[Ints, Ints, Floats]:
    """Where the finite entries other than the leaders are, and what it costs to drop each."""
    outlook = states.times + overtaking.remaining[states.nodes, None]
    leader = outlook.argmax(axis=0)
    outlook -= outlook.max(axis=0)
    outlook[leader, np.arange(len(states))] = -np.inf
    rows, columns = np.nonzero(outlook > -np.inf)
    gain = overtaking.gain(
        states.nodes[rows], states.nodes[leader[columns]], outlook[rows, columns]
    )
    return rows, columns, gain * states.weights[columns]


def independence_bound(network: Network, laws: Laws, step: float) -> float:
    """An upper bound that treats the paths which meet at a node as independent.

    Their lengths are increasing functions of independent durations, hence associated, so the
    product of their distribution functions lies below that of their maximum. This holds up better
    than `upper_bound` where very many paths compete. Durations are spread over a grid first.
    """
    laws = laws.spread_to(step)
    size = round(network.remaining(laws.upper)[0] / step) + 1
    ready = {0: np.ones(size)}
    for j, following in enumerate(network.successors[:-1]):
        start, finish = ready.pop(j), np.zeros(size)
        for point, weight in zip(*laws.of(network.activity[j]), strict=True):
            shift = round(point / step)
            finish[shift:] += weight * start[: size - shift]
        # Left alone, rounding in the total mass would double wherever two paths meet.
        finish /= finish[-1]
        for s in following:
            ready[s] = ready.get(s, 1) * finish
    return step * float(np.sum(1 - ready[len(network) - 1]))


def path_deviation(network: Network, laws: Laws) -> float:
    """The largest standard deviation of the length of a path."""
    return float(np.sqrt(network.remaining(laws.std**2)[0]))


def _completed(value: float | None) -> float:
    if value is None:
        raise AssertionError("A sweep that admits every node cannot give up.")
    return value
