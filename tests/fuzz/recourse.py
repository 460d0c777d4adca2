"""The random models with their loss as a second stage: ``python -m tests.fuzz.recourse 0 300``."""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.fuzz.cases import Case, check


class SecondStageCase(Case):
    """The loss is a function of a later decision that has to equal the data, or lies below one."""

    def loss(self, u, points, leaf):
        self.later, self.u = cp.Variable(u.size), u
        self.inside = self.seed % 3 > 0 and self.decision != "variable"
        return super().loss(self.later if self.inside else u, points, leaf)

    def atom(self, expr):
        if self.seed % 2 and self.operator in ("sup_expectation", "sup_cvar", "sup_value"):
            self.options = {"max_size": 1}
        entries = [self.stage(entry) for entry in cp.vec(expr, order="C")]
        return super().atom(cp.reshape(cp.hstack(entries), expr.shape, order="C"))

    def stage(self, entry):
        if self.inside:
            sense = cp.Minimize if entry.is_convex() else cp.Maximize
            return dro.recourse(sense(entry), [self.later == self.u], [self.later])
        y = cp.Variable()
        if np.random.default_rng(self.seed).random() < 0.8:
            return dro.recourse(cp.Minimize(2 * y), [2 * y >= entry], [y])
        return dro.recourse(cp.Maximize(y), [y <= entry], [y])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed, SecondStageCase)] += 1
        except Exception as error:
            tally["FAILED"] += 1
            print(seed, repr(error)[:150], flush=True)
    print(dict(tally))
    sys.exit(tally["FAILED"] > 0)
