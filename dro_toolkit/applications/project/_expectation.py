"""The expected longest path under given laws: exact within a limit, else bounded and estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro_toolkit.applications.project._bounds import independence_bound, lower_bound, upper_bound
from dro_toolkit.applications.project._critical import critical_part
from dro_toolkit.applications.project._laws import Laws
from dro_toolkit.applications.project._network import Network
from dro_toolkit.applications.project._recursion import States, sweep

_TIMES_PER_STATE = 8
"""States with more times than this count for more against the limit, which bounds the memory."""
_TOTAL_WORK = 5
"""All the nodes of one sweep together may make this many times as many states as one node may."""
_SMALL = 40
"""Up to this many nodes a second and third order are likely to succeed where the first failed."""
_TIGHT = 1e-3
"""A bracket of this relative width is not refined."""
_STEP_PER_NODE = 1e-7
"""The grid of the independence bound has at least this step for each node of the network."""
_FINEST_STEP = 1e-5
"""Nor is its step below this share of the longest possible duration."""


@dataclass(frozen=True)
class DurationBounds:
    """What is known of one expected duration: ``lower <= value <= upper`` is guaranteed.

    If the state limit was passed, ``estimate`` is a Monte Carlo estimate, moved into the bracket
    if it fell outside, and ``standard_error`` is its standard error. Otherwise both are None.
    """

    lower: float
    upper: float
    estimate: float | None = None
    standard_error: float | None = None

    @property
    def exact(self) -> bool:
        """Whether the two bounds are the same."""
        return self.lower == self.upper

    @property
    def gap(self) -> float:
        """The width of the bracket as a share of its lower end."""
        return 0.0 if self.exact else self.upper / self.lower - 1


def expected_longest_path(
    network: Network, laws: Laws, max_states: int, samples: int, rng: np.random.Generator
) -> DurationBounds:
    """Bounds on the expectation, which coincide unless ``max_states`` is passed."""
    network = critical_part(network, laws.lower, laws.upper).network
    certain = (laws.lower == laws.upper)[network.activity].all()
    if certain or all(len(following) <= 1 for following in network.successors):
        value = float(network.remaining(laws.mean)[0])
        return DurationBounds(value, value)

    unit = float(network.remaining(laws.upper)[0])
    laws = Laws(laws.points / unit, laws.weights)
    orders = _orders(network, laws)
    exact = _exactly(orders, laws, max_states)
    if exact is not None:
        return DurationBounds(unit * exact, unit * exact)
    lower, upper = _bracket(orders, laws, max_states)
    estimate, error = _simulate(network, laws, samples, rng)
    return DurationBounds(unit * lower, unit * upper, unit * estimate, unit * error)


def _orders(network: Network, laws: Laws) -> list[Network]:
    """Several orders in which to sweep, forwards and backwards, the narrowest first.

    The number of states differs tenfold between orders that look alike, so they are raced.
    """
    distinct = {}
    for direction in (network, network.reversed()):
        starts = direction.starts(laws.mean)
        for rank in (starts, -starts, -direction.remaining(laws.mean)):
            order = direction.narrowed(rank)
            distinct[order.activity.tobytes()] = order
    return sorted(distinct.values(), key=lambda order: sum(2 ** len(f) for f in order.frontiers()))


def _exactly(orders: list[Network], laws: Laws, max_states: int) -> float | None:
    """Try every order under small limits, then those that came furthest under the full one."""
    reached: dict[Network, int] = {}
    for limit in (max_states // 128, max_states // 16):
        for order in orders:
            budget = _Budget(limit)
            if (value := sweep(order, laws, budget.admit)) is not None:
                return value
            reached[order] = budget.nodes
        orders = sorted(orders, key=lambda order: -reached[order])
    size = len(orders[0])
    if size > _SMALL and reached[orders[0]] < size / 2:
        return None  # States multiply at each node, so the full limit gains only a few more nodes.
    for order in orders[: 3 if size <= _SMALL else 1]:
        if (value := sweep(order, laws, _Budget(max_states).admit)) is not None:
            return value
    return None


@dataclass
class _Budget:
    """Stops a sweep before the node at which it would pass the limit."""

    limit: int
    spent: float = 0
    nodes: int = 0

    def admit(self, _: States, count: int, width: int) -> bool:
        size = count * max(1, width / _TIMES_PER_STATE)
        self.spent += size
        self.nodes += 1
        return size <= self.limit and self.spent <= _TOTAL_WORK * self.limit


def _bracket(orders: list[Network], laws: Laws, max_states: int) -> tuple[float, float]:
    """The best of several guaranteed bounds, with work in proportion to ``max_states``."""
    network = orders[0]
    ways = network, next(order for order in orders if order.activity[0] != network.activity[0])
    widths = [len(frontier) for frontier in network.frontiers()]
    limit = max(1, 2 * max_states // max(sum(widths), 300))
    deviations = laws.std[network.activity]
    typical = float(np.sqrt(np.mean(deviations[deviations > 0] ** 2)))

    # The independence bound holds 1 / step numbers for each node of the frontier.
    fine = max(typical / 8, len(network) * _STEP_PER_NODE, _FINEST_STEP)
    upper = min(independence_bound(way, laws, fine) for way in ways)
    # A fine grid adds little variance but makes many states. Cheap runs pick grid and direction.
    pilot = max(1, limit // 12)
    trials = [(way, typical * share) for way in ways for share in (0.35, 0.6)]
    on_grid = [upper_bound(way, laws, pilot, step) for way, step in trials]
    way, step = trials[int(np.argmin(on_grid))]
    lower, upper = lower_bound(way, laws, pilot), min(upper, *on_grid)
    if upper > lower * (1 + _TIGHT):
        lower = max(lower, lower_bound(way, laws, limit))
    if upper > lower * (1 + _TIGHT):
        upper = min(upper, upper_bound(way, laws, limit, step))
    return min(lower, upper), upper


def _simulate(
    network: Network, laws: Laws, samples: int, rng: np.random.Generator
) -> tuple[float, float]:
    """A Monte Carlo estimate and its standard error, with PERT's path as a control variate."""
    path = network.longest_path(laws.mean)
    batch = max(1, 2**20 // len(laws.points))
    lengths = []
    for done in range(0, samples, batch):
        durations = laws.sample(min(batch, samples - done), rng)
        lengths.append(np.stack([network.remaining(durations)[0], durations[path].sum(axis=0)]))
    longest, control = np.hstack(lengths)
    control -= laws.mean[path].sum()
    # The control does not help where many paths compete.
    best = min(longest - control, longest, key=np.var)
    return float(best.mean()), float(best.std(ddof=1) / np.sqrt(samples))
