"""Random models whose radius, gamma and eps are parameters, built at other values than are checked.

``python -m tests.fuzz.parameters FIRST COUNT``
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp

from tests.fuzz.cases import Case, check


class ParameterCase(Case):
    def __init__(self, seed):
        self.values = []
        super().__init__(seed)
        self.decision = "variable"

    def setting(self, value):
        self.values.append((cp.Parameter(value=0.37), value))
        return self.values[-1][0]

    def atom(self, expr):
        eps, self.eps = self.eps, self.setting(self.eps)
        atom, self.eps = super().atom(expr), eps
        for parameter, value in self.values:
            parameter.value = value
        return atom


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed, ParameterCase)] += 1
        except Exception as error:
            tally["FAILED"] += 1
            print(seed, repr(error)[:150], flush=True)
    print(dict(tally))
    sys.exit(tally["FAILED"] > 0)
