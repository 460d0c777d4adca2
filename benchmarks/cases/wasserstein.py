"""The portfolio of 20 assets with the least worst-case CVaR over a Wasserstein ball."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

ASSETS, EPS, RADIUS = 20, 0.1, 0.01


def data(n):
    rng, scale = np.random.default_rng(0), np.linspace(0.01, 0.1, ASSETS)
    return rng.normal(0, 0.02, (n, 1)) + rng.normal(0.5 * scale, scale, (n, ASSETS))


def model(samples):
    returns, x = dro.Uncertain(dro.Wasserstein(samples, RADIUS)), cp.Variable(ASSETS, nonneg=True)
    risk = dro.sup_cvar(-returns @ x, EPS)
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])


def toolkit(samples):
    return model(samples).solve(cp.HIGHS)


def by_hand(samples):
    x, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    risk = threshold + (cp.mean(cp.pos(-samples @ x - threshold)) + RADIUS * cp.max(x)) / EPS
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(cp.HIGHS)


def peer(samples):
    from rsome import E, dro, maxof, norm

    model = dro.Model(len(samples))
    returns, distance = model.rvar(ASSETS), model.rvar()
    laws = model.ambiguity()
    for event, sample in enumerate(samples):
        laws[event].suppset(norm(returns - sample, 1) <= distance)
    laws.exptset(E(distance) <= RADIUS)
    laws.probset(model.p == 1 / len(samples))
    x, threshold = model.dvar(ASSETS), model.dvar()
    model.minsup(E(maxof(threshold, threshold + (-returns @ x - threshold) * (1 / EPS))), laws)
    model.st(x >= 0, x.sum() == 1)
    model.solve(display=False)
    return model.get()


CASES = [Case("CVaR portfolio, Wasserstein", (50, 250), (2500,), data, toolkit, by_hand, peer)]
