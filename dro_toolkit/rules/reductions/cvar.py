"""CVaR through an expectation."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.distributions.base import Law, Mixture
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import minimisers
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import growing
from dro_toolkit.planning.task import Task, Tier, completed
from dro_toolkit.tolerances import SOLVER_NOISE, TINY

_NUDGE = 1e-3
"""How far the two mixed laws move the threshold, as a share of the mean distance from it."""
_THINNEST_TAIL = 1e-6


class Threshold(Rule):
    """``sup CVaR(f) = min_t t + sup E (f - t)^+ / eps`` (Rockafellar and Uryasev 2000).

    The supremum and the minimum commute because the set is convex, or has one law that is worst
    for every ``t``. So this is exact whenever the rule for the expectation is.

    With a ``tier`` it is safe, and lets the expectation take the safe rules up to that tier.
    """

    name = "threshold"
    reference = "Rockafellar and Uryasev (2000)"
    needs = "a loss whose excess over a threshold has a rule for its expectation"

    def __init__(self, tier: Tier | None = None) -> None:
        self.tier, self.exact, self.structural = tier, tier is None, tier is None

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        if self.tier is not None:
            task = task.up_to(self.tier)
        elif task.method == "auto":
            task = task.exactly()
        return _through_excess(task, cp.Variable(task.size))

    def law(self, task: Task) -> Law:
        threshold, eps = cp.Variable(1), float(task.eps[0])
        (best,) = minimisers(_through_excess(task, threshold), threshold)

        def worst_at(level: float) -> tuple[Law, Floats, Floats]:
            law = _excess(task, np.array([level])).law()
            law = completed(law, task, task.form.touches.indices).listed()
            return law, values_at(task.form, law.embedded(task.space.size))[:, 0], law.weights

        law, losses, weights = worst_at(best[0])
        bound = best[0] + weights @ np.maximum(losses - best[0], 0) / eps
        spread = weights @ np.abs(losses - best[0])
        if bound - cvar(losses, weights, eps) <= SOLVER_NOISE * spread:
            return law
        # Not every law that is worst at the best threshold has it as its quantile. A mixture of
        # those just below and just above it does.
        laws, tails = [], []
        for level in best[0] + np.array([-_NUDGE, _NUDGE]) * spread:
            law, losses, weights = worst_at(level)
            laws.append(law)
            tails.append(weights[losses > level].sum())
        share = np.clip((eps - tails[1]) / max(tails[0] - tails[1], TINY), 0, 1)
        return Mixture(laws, np.array([share, 1 - share])).listed()


class ThresholdInEvent(Threshold):
    """The same given an event, where a solver misses a very thin tail and reports too little."""

    def build(self, task: Task) -> Counterpart:
        if task.eps.min() < _THINNEST_TAIL:
            raise UnsupportedError(
                f"eps is {task.eps.min():g}, but given an event a solver does not see a tail "
                f"thinner than {_THINNEST_TAIL:g}. Raise eps, or bound the worst value."
            )
        return super().build(task)


def _excess(task: Task, threshold: cp.Variable | Floats) -> Task:
    """The task ``sup E (f - threshold)^+``."""
    return task.on((task.form - Vector.of(threshold)).positive_part(), operator="expectation")


def _through_excess(task: Task, threshold: cp.Variable) -> Counterpart:
    tail = _excess(task, threshold).counterpart() * (1 / task.eps)
    return growing(tail, task.eps_setting, -1) + Vector.of(threshold)
