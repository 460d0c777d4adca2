"""CVaR through an expectation."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import values_at
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.cvar import cvar
from dro_toolkit.distributions.base import Law, Mixture
from dro_toolkit.planning import dispatch
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import minimisers
from dro_toolkit.planning.rule import Rank, Rows, Rule, Task


class CVaRAsExpectation(Rule):
    """``sup CVaR(f) = min_t t + sup E (f - t)^+ / eps`` (Rockafellar and Uryasev 2000).

    The supremum and the minimum commute because the set is convex, or has one law that is worst
    for every ``t``. So this is exact whenever the rule for the expectation is.
    """

    name = "threshold"
    reference = "Rockafellar and Uryasev (2000)"
    needs = "a loss whose excess over a threshold has a rule for its expectation"
    operators = ("cvar",)
    rank = Rank.REDUCE
    structural = True

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        # A safe expectation waits until the safe rules for CVaR itself have had their turn.
        exact = replace(task, method="exact") if task.method == "auto" else task
        return _through_excess(exact, cp.Variable(task.size))

    def law(self, task: Task) -> Law:
        threshold, eps = cp.Variable(1), float(task.eps[0])
        (best,) = minimisers(_through_excess(task, threshold), threshold)

        def worst_at(level: float) -> tuple[Law, Floats, Floats]:
            law = dispatch.law(_excess(task, np.array([level])))
            law = dispatch.completed(law, task, task.form.touches.indices).listed()
            return law, values_at(task.form, law.embedded(task.space.size))[:, 0], law.weights

        law, losses, weights = worst_at(best[0])
        bound = best[0] + weights @ np.maximum(losses - best[0], 0) / eps
        spread = weights @ np.abs(losses - best[0])
        if bound - cvar(losses, weights, eps) <= 1e-7 * spread:
            return law
        # Not every law that is worst at the best threshold has it as its quantile. A mixture of
        # those just below and just above it does.
        laws, tails = [], []
        for level in best[0] + np.array([-1e-3, 1e-3]) * spread:
            law, losses, weights = worst_at(level)
            laws.append(law)
            tails.append(weights[losses > level].sum())
        share = np.clip((eps - tails[1]) / max(tails[0] - tails[1], 1e-300), 0, 1)
        return Mixture(laws, np.array([share, 1 - share])).listed()


class CVaRAsTightExpectation(CVaRAsExpectation):
    """The same with a safe rule for the expectation that keeps the loss whole. Safe."""

    rank = Rank.LOOSE - 15
    exact = False
    structural = False

    def build(self, task: Task) -> Counterpart:
        whole = replace(task, ceiling=min(task.ceiling, self.rank))
        return _through_excess(whole, cp.Variable(task.size))


class CVaRAsSafeExpectation(CVaRAsTightExpectation):
    """The same with any safe rule, for a loss that could not be split instead. Safe."""

    rank = Rank.LOOSE + 10

    def build(self, task: Task) -> Counterpart:
        return _through_excess(task, cp.Variable(task.size))


def _excess(task: Task, threshold: cp.Variable | Floats) -> Task:
    return task.on((task.form - Vector.of(threshold)).positive_part(), operator="expectation")


def _through_excess(task: Task, threshold: cp.Variable) -> Counterpart:
    return dispatch.counterpart(_excess(task, threshold)) * (1 / task.eps) + Vector.of(threshold)
