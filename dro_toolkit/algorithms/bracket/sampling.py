"""Bounds that hold at a confidence level, from samples of a law that is worst for every decision.

The optimum under a sample is on average below the true one (Mak, Morton and Wood 1999), so
replications give the lower end. Fresh samples then price the mean of their decisions, for the
upper end. Each end is a Student interval over independent Latin hypercube samples.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from time import monotonic
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import stdtrit

from dro_toolkit.algorithms.bracket.decomposition import is_continuous
from dro_toolkit.algorithms.bracket.l_shaped import Accuracy
from dro_toolkit.algorithms.bracket.laws import WorstLaw
from dro_toolkit.algorithms.bracket.model import Model
from dro_toolkit.algorithms.bracket.relaxations import Relaxations, complete_decision
from dro_toolkit.algorithms.bracket.result import relative_gap
from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.solving import Decision
from dro_toolkit.arrays import Floats, as_floats
from dro_toolkit.bounds.cvar import value_at_risk
from dro_toolkit.errors import InvalidArgumentError, SolveError
from dro_toolkit.tolerances import TINY

_FIRST_SIZE, _LARGEST_SIZE, _GROWTH = 20, 4_800, 4
"""The points of one replication."""
_REPLICATIONS, _BATCHES, _MOST_REPEATS = 8, 16, 500
"""How many samples give the lower end and the upper end; the last round takes what time allows."""
_LEAST_BATCH, _LARGEST_BATCH, _IN_TAIL = 120, 50_000, 20
"""The points of one sample for the upper end, and how many of them a CVaR should see."""
_EARLY_RISK = 0.1
"""The share of the risk that is left which a round spends, unless it is the last."""
_FOR_LOWER = 0.75
"""The share of a round's time that the replications may take."""
_EFFORT = 1.1
"""The time of a replication grows with this power of its size."""
_FIRST_EFFORT = 3
"""The optima of the smallest samples lie far apart, so each takes this many times the steps."""
_ACCURACY = 0.05
"""A replication is solved to this share of the standard deviation that its optimum should have."""
_ROUND_SIZE = 60
"""The strata of a multiple of this size fit simple probabilities, so that none is smoothed."""


class Estimate(NamedTuple):
    """The ends that one round gives. The decision behind ``upper`` is in the variables."""

    lower: float
    upper: float
    last: bool


class _Replications(NamedTuple):
    optima: list[float]
    times: list[float]
    """When each was found."""
    decided: bool
    """Whether the variables hold a decision that is worth pricing."""


def checked_confidence(confidence: Any) -> float | None:
    """Read ``confidence``."""
    if confidence is None:
        return None
    value = as_floats("confidence", confidence)
    if value.shape or not 0.5 <= value < 1:
        raise InvalidArgumentError(
            f"confidence is {confidence!r}, but must be one number from 0.5 to below 1, such as "
            "0.99; or None for certain bounds."
        )
    return float(value)


class Sampling:
    """Rounds of growing samples. Their risks add up to ``1 - confidence``, so that all ends hold.

    ``tick`` is called after each sample.
    """

    def __init__(
        self,
        problem: cp.Problem,
        model: Model,
        relaxations: Relaxations,
        confidence: float,
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> None:
        self.problem, self.model, self.relaxations = problem, model, relaxations
        self.confidence, self.rng, self.tick = confidence, rng, tick
        self.laws = [WorstLaw(atom.plan.request.task(), rng) for atom in model.atoms]
        self._largest = min(_LARGEST_SIZE, *(law.most_points for law in self.laws))
        self._risk, self._size, self._last = 1 - confidence, min(_FIRST_SIZE, self._largest), False
        self._scatter = 0.0
        self.hurried = False
        """Whether the last round was cut to fit the time."""

    @staticmethod
    def obstacle(model: Model) -> str:
        """Why the safe atoms cannot be sampled; empty if they can."""
        if not all(WorstLaw.applies(atom.plan.request.task()) for atom in model.atoms):
            return "no one law is known to be worst for every decision in each safe atom"
        if not model.is_sum_of_atoms:
            return "a safe atom is not simply a term of the objective"
        return ""

    @property
    def requirements(self) -> int:
        """At how many points some decision has proved infeasible."""
        return sum(len(law.required) for law in self.laws)

    def round(self, clock: Clock, tolerance: float) -> Estimate:
        """Replicate, price the decision, and plan the next round."""
        risk = self._risk * (1 if self._last else _EARLY_RISK)
        self._risk, last, began = self._risk - risk, self._last, monotonic()
        accuracy = Accuracy(tolerance / 20, _ACCURACY * self._scatter / np.sqrt(self._size))
        optima, times, decided = self._replicate(clock.share(_FOR_LOWER), accuracy)
        if np.inf in optima:  # Each point of a sample lies in the support, so this is certain.
            return Estimate(np.inf, np.inf, True)
        costs = self._price(clock) if decided else []
        lower, upper = -_upper_limit(-np.array(optima), risk / 2), _upper_limit(costs, risk / 2)
        self.hurried = clock.remaining < monotonic() - began
        if last or len(optima) < 2:
            return Estimate(lower, upper, True)
        # The first replication starts cold, so it says little about the next round.
        each = (times[-1] - times[0]) / (len(times) - 1)
        each /= _FIRST_EFFORT if self._size == _FIRST_SIZE else 1
        if np.isfinite(lower):
            self._scatter = float(np.std(optima) * np.sqrt(self._size))
        self._plan(clock.remaining, each, max(relative_gap(lower, upper), 0) / (tolerance or TINY))
        return Estimate(lower, upper, False)

    def _plan(self, left: float, each: float, excess: float) -> None:
        """Size the next round, given the seconds that are ``left`` and those of one replication.

        The gap is ``excess`` times too wide, and narrows with the root of the size. A round that
        would take much of the time takes all of it, and all of the risk, unless it should suffice.
        """
        needed = 2 * min(excess, 10) ** 2
        growth = _GROWTH if np.isinf(excess) else np.clip(needed, 2, 2 * _GROWTH)
        affordable = (_FOR_LOWER * left / (_REPLICATIONS * each or TINY)) ** (1 / _EFFORT)
        ample = affordable >= (1.5 if needed <= growth else 3) * growth
        self._last = self._size == self._largest or not ample
        size = self._size * (min(0.7 * affordable, _GROWTH**2) if self._last else growth)
        rounded = max(round(size / _ROUND_SIZE), 1) * _ROUND_SIZE if affordable > 3 else size
        self._size = int(np.clip(rounded, self._size, self._largest))

    def _repeats(self, usual: int, clock: Clock) -> int:
        """The most samples for one end of this round."""
        if not self._last:
            return usual
        return _MOST_REPEATS if clock.remaining < np.inf else _GROWTH * usual

    def _replicate(self, clock: Clock, accuracy: Accuracy) -> _Replications:
        optima: list[float] = []
        times: list[float] = []
        mean, averaged, began = None, 0, monotonic()

        def problems() -> Iterator[cp.Problem]:
            for _ in range(self._repeats(_REPLICATIONS, clock)):
                if clock.remaining <= (monotonic() - began) / max(len(optima), 1) * bool(optima):
                    return
                weights = np.full(self._size, 1 / self._size)
                bounds = [law.bound(self._smoothed(law), weights) for law in self.laws]
                cost, constraints = self.model.relaxed(bounds)
                yield cp.Problem(cp.Minimize(cost), constraints)

        solved = self.relaxations.each(problems(), accuracy, clock)
        with closing(solved), suppress(OutOfTime):
            try:
                for optimum in solved:
                    optima.append(optimum)
                    times.append(monotonic())
                    self.tick()
                    if np.isinf(optimum):
                        break
                    complete_decision(self.problem)
                    if not sum(law.require_feasibility(clock) for law in self.laws):
                        # In a convex model the mean of the decisions is better than most of them.
                        if mean is not None and is_continuous(self.problem):
                            mean.blend_in(averaged / (averaged + 1))
                        mean, averaged = Decision(self.problem), averaged + 1
            except SolveError:
                if clock.remaining > 0:
                    raise
        if mean is not None:
            mean.restore()
        return _Replications(optima, times, mean is not None)

    def _price(self, clock: Clock) -> list[float]:
        """Independent unbiased estimates of a bound on the cost of the present decision."""
        count = self._repeats(_BATCHES, clock)
        estimates = [
            self._suprema(law, count, clock.share(1 / (len(self.laws) - k)))
            for k, law in enumerate(self.laws)
        ]
        # The cost is affine in the suprema, so each sample has a cost of its own.
        return [self.model.cost_with(suprema) for suprema in zip(*estimates, strict=False)]

    def _suprema(self, law: WorstLaw, count: int, clock: Clock) -> list[Floats]:
        """``c + E(f - c)``, or ``c + E max(f - c, 0) / eps``, by each sample after the first.

        The first sample chooses ``c``. Empty if the decision is infinitely bad in some point.
        """
        eps, beyond = law.task.eps, law.at_infinity()
        size = max(_LEAST_BATCH, self._size, _IN_TAIL / eps.min(initial=1))
        samples = (self._tilted(law, int(min(size, _LARGEST_BATCH))) for _ in range(count + 1))
        batches = (((points, weights), points) for points, weights in samples)
        level, suprema = None, []
        losses = law.losses(batches, clock, self.relaxations.executor)
        with closing(losses), suppress(OutOfTime):
            for (points, weights), values in losses:
                if not (finite := np.isfinite(values).all(axis=1)).all():
                    law.require_feasibility(clock, points[~finite][0])
                    return []
                if level is None:
                    level = _level(values, weights / weights.sum(), eps)
                else:
                    excess = np.maximum(values - level, 0) / eps if len(eps) else values - level
                    suprema.append(level + weights @ excess + beyond)
                self.tick()
                clock.check()
        return suprema

    def _smoothed(self, law: WorstLaw) -> Floats:
        """A Latin hypercube with the mean of each stratum in the place of a draw from it.

        By Jensen's inequality that lowers the expectation of a convex function. It also gives
        each sample the true mean, however rare an end is.
        """
        edges, tops = np.linspace(0, 1, self._size + 1), np.cumsum(law.weights, axis=1)
        below = np.clip(edges[:, None, None] - (tops - law.weights), 0, law.weights)
        shares = np.diff(below, axis=0)
        shares /= shares.sum(axis=2, keepdims=True)
        return self.rng.permuted((shares * law.values).sum(axis=2), axis=0)

    def _tilted(self, law: WorstLaw, size: int) -> tuple[Floats, Floats]:
        """A Latin hypercube in which rare ends come up more often, and weights that undo this."""
        width = len(law.mean)
        chances = np.where(law.weights > 0, np.maximum(law.weights, 1 / max(size, 10 * width)), 0)
        chances /= chances.sum(axis=1, keepdims=True)
        strata = self.rng.permuted(np.tile(np.arange(size)[:, None], width), axis=0)
        draws = (strata + self.rng.random(strata.shape)) / size
        tops = np.cumsum(chances, axis=1)
        drawn = np.arange(width), (draws[:, :, None] >= tops[:, :2] / tops[:, 2:]).sum(axis=2)
        return law.values[drawn], (law.weights[drawn] / chances[drawn]).prod(axis=1) / size


def _level(values: Floats, weights: Floats, eps: Floats) -> Floats:
    """The mean of each column, or with ``eps`` its quantile."""
    if not len(eps):
        return weights @ values
    return np.array([value_at_risk(v, weights, e) for v, e in zip(values.T, eps, strict=True)])


def _upper_limit(estimates: Any, risk: float) -> float:
    """Student's bound from above on the mean of independent estimates."""
    count = len(estimates)
    if count < 2 or not np.isfinite(estimates).all():
        return np.inf
    error = np.std(estimates, ddof=1) / np.sqrt(count)
    return float(np.mean(estimates) - stdtrit(count - 1, risk) * error)
