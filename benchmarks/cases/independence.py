"""Independent mean-MAD models past enumeration: convolution, and closing the gap with `bracket`."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import timed


def returns(n):
    mean, below, above = np.random.default_rng(0).uniform([0, 0.1, 0.1], [0.1, 0.5, 0.5], (n, 3)).T
    share = np.random.default_rng(1).uniform(0.1, 0.9, n)
    mad = share * 2 * below * above / (below + above)
    return dro.Uncertain(dro.MeanMAD(mean, mad, mean - below, mean + above, independent=True))


def portfolio(n):
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(dro.sup_cvar(-returns(n) @ x, 0.05)), [cp.sum(x) == 1])


def inventory(periods):
    draws = np.random.default_rng(0).uniform([0, 20, 1, 1, 0], [20, 100, 10, 10, 5], (periods, 5))
    low, width, buy, short, hold = draws.T
    laws = dro.MeanMAD(low + width / 2, width / 4, low, low + width, independent=True)
    demand = dro.Uncertain(laws)
    order = dro.DecisionRule(periods, demand, np.tri(periods, k=-1, dtype=bool))
    stock = 30 + cp.cumsum(order - demand)
    cost = dro.sup_expectation(buy @ order + hold @ cp.pos(stock) + short @ cp.neg(stock))
    return cp.Problem(cp.Minimize(cost), [dro.robust(order >= 0), dro.robust(order <= 60)])


def report(quick):
    n = 100 if quick else 1000
    z, a = returns(n), np.random.default_rng(2).normal(size=n)
    loss, kink = a @ (z - z.set.mean), 0.4 * np.linalg.norm(a)
    print("| by convolution | n | seconds | gap between the two sides |\n|---|--:|--:|--:|")
    for name, build in (
        ("expected excess", lambda: dro.sup_expectation(cp.pos(loss - kink))),
        ("CVaR at 1%", lambda: dro.sup_cvar(loss, 0.01)),
    ):
        atom, seconds = timed(build)
        gap = float(dro.explain(atom).notes[0].split()[2]) / atom.value
        print(f"| {name} | {n} | {seconds:.2f} | {gap:.3%} |")

    print("\n| by `bracket` | size | safe optimum | lower | upper | gap | seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for model, size in ((portfolio, 15 if quick else 100), (inventory, 12 if quick else 24)):
        problem = model(size)
        found, seconds = timed(lambda problem=problem: dro.bracket(problem, tolerance=0.01))
        print(
            f"| {model.__name__} | {size} | {problem.value:.5g} | {found.lower:.5g} "
            f"| {found.upper:.5g} | {found.gap:.2%} | {seconds:.1f} |"
        )
