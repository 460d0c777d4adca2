"""A portfolio of 10 assets over many scenarios: a box each, and the means within five regimes."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

ASSETS, REGIMES, EPS = 10, 5, 0.1


def data(n):
    rng, scale = np.random.default_rng(0), np.linspace(0.01, 0.1, ASSETS)
    middles = rng.normal(0, 0.02, (n, 1)) + rng.normal(0.5 * scale, scale, (n, ASSETS))
    radii, regime = scale * rng.uniform(0.1, 0.5, (n, ASSETS)), np.arange(n) % REGIMES
    means = np.array([middles[regime == k].mean(axis=0) for k in range(REGIMES)])
    return middles - radii, middles + radii, regime, means


def toolkit(data):
    lower, upper, regime, means = data
    laws = dro.EventWise(
        ASSETS,
        [lambda z, a=a, b=b: [z >= a, z <= b] for a, b in zip(lower, upper, strict=True)],
        expectations=[
            (np.flatnonzero(regime == k), lambda mean, k=k: [mean == means[k]])
            for k in range(REGIMES)
        ],
    )
    x = cp.Variable(ASSETS, nonneg=True)
    risk = dro.sup_cvar(-dro.Uncertain(laws) @ x, EPS)
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(cp.HIGHS)


def by_hand(data):
    lower, upper, regime, means = data
    x, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    prices, tops, constraints = cp.Variable((REGIMES, ASSETS)), [], [cp.sum(x) == 1]
    for k in range(REGIMES):
        middles, radii = (lower + upper)[regime == k] / 2, (upper - lower)[regime == k] / 2
        calm, tail = (
            middles @ slope + radii @ cp.abs(slope) for slope in (-prices[k], -x - prices[k])
        )
        tops.append(cp.maximum(calm, tail - threshold) + prices[k] @ means[k])
    risk = threshold + cp.mean(cp.hstack(tops)) / EPS
    return cp.Problem(cp.Minimize(risk), constraints).solve(cp.HIGHS)


def peer(data):
    from rsome import E, dro, maxof

    lower, upper, regime, means = data
    model = dro.Model(len(lower))
    returns, laws = model.rvar(ASSETS), model.ambiguity()
    for s in range(len(lower)):
        laws[s].suppset(returns >= lower[s], returns <= upper[s])
    for k in range(REGIMES):
        laws.iloc[np.flatnonzero(regime == k)].exptset(E(returns) == means[k])
    laws.probset(model.p == 1 / len(lower))
    x, threshold = model.dvar(ASSETS), model.dvar()
    model.minsup(E(maxof(threshold, threshold + (-returns @ x - threshold) * (1 / EPS))), laws)
    model.st(x >= 0, x.sum() == 1)
    model.solve(display=False)
    return model.get()


CASES = [Case("CVaR portfolio, event-wise", (50, 250), (5000,), data, toolkit, by_hand, peer)]
