"""The mixed-integer forms at random decisions, against the quantile that other rules compute.

``python -m tests.fuzz.integers FIRST COUNT``
"""

import sys
from collections import Counter

import cvxpy as cp
import numpy as np

import dro_toolkit as dro


def _ball(rng, unit):
    count = int(rng.integers(2, 8))
    rows = unit * np.column_stack([rng.normal(1, 1, (count, 2)), rng.choice([-1, 1], count)])
    weights = rng.dirichlet(np.full(count, 3)) if rng.random() < 0.5 else None
    if rng.random() < 0.3:
        kind = rng.choice(["kl", "chi2", "tv"])
        return dro.Divergence(rows, rng.choice([0, 0.05]), kind=kind, weights=weights)
    norm, order = rng.choice([1, np.inf]), rng.choice([1, 1, np.inf])
    scale, radius = [1, rng.choice([1, 2]), 0], unit * rng.choice([0.01, 0.3])
    return dro.Wasserstein(rows, radius, norm=norm, order=order, scale=scale, weights=weights)


def check(seed):
    rng = np.random.default_rng(seed)
    unit, eps = 10.0 ** rng.choice([0, 0, -5, 5]), rng.choice([0.1, 0.25, 0.5, 0.9])
    z, x = dro.Uncertain(_ball(rng, unit)), cp.Variable(2, bounds=[-2, 3])
    loss = [
        z[:2] @ x - unit * x[0],
        cp.abs(z[:2] @ x - unit),
        z[2] / unit * (z[:2] @ x + unit),
        cp.maximum(z[0] - unit * x[0], z[0] + 2 * z[1] + unit * cp.abs(x[1]), unit * x[0]),
    ][rng.integers(4)]
    x.value = decision = rng.choice([-2, 0, 3, *rng.uniform(-2, 3, 3)], 2)
    level = dro.sup_quantile(loss, eps, method="mixed-integer")
    expected, here = level.value / unit, [x == decision]
    solved = cp.Problem(cp.Minimize(level / unit), here).solve(cp.HIGHS, mip_rel_gap=0)
    assert abs(solved - expected) <= 1e-4 * (1 + abs(expected)), (solved, expected)
    for gap, status in ((0.01, cp.OPTIMAL), (-0.01, cp.INFEASIBLE)):
        holds = dro.chance(loss <= unit * (expected + gap), eps, method="mixed-integer")
        problem = cp.Problem(cp.Minimize(0), [holds, *here])
        problem.solve(cp.HIGHS)
        assert problem.status == status, (gap, problem.status)
    return "exact"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            tally[check(seed)] += 1
        except Exception as error:
            tally["FAILED"] += 1
            print(seed, repr(error)[:150], flush=True)
    print(dict(tally))
    sys.exit(tally["FAILED"] > 0)
