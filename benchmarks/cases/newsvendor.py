"""A newsvendor with many items, mean-MAD marginals and one capacity row."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case


def data(n):
    rng = np.random.default_rng(0)
    lower, mean, upper = rng.uniform([0, 30, 70], [20, 60, 120], (n, 3)).T
    mad = rng.uniform(0.2, 0.8, n) * 2 * (mean - lower) * (upper - mean) / (upper - lower)
    hold, short = rng.uniform([1, 3], [3, 12], (n, 2)).T
    return mean, mad, lower, upper, hold, short, 0.9 * mean.sum()


def model(data):
    mean, mad, lower, upper, hold, short, capacity = data
    demand, order = (
        dro.Uncertain(dro.MeanMAD(mean, mad, lower, upper)),
        cp.Variable(len(mean), nonneg=True),
    )
    cost = dro.sup_expectation(hold @ cp.pos(order - demand) + short @ cp.pos(demand - order))
    return cp.Problem(cp.Minimize(cost), [cp.sum(order) <= capacity])


def toolkit(data):
    return model(data).solve(cp.HIGHS)


def by_hand(data):
    mean, mad, lower, upper, hold, short, capacity = data
    low, high = mad / (2 * (mean - lower)), mad / (2 * (upper - mean))
    order = cp.Variable(len(mean), nonneg=True)
    cost = hold @ (order - mean)
    for weight, point in ((low, lower), (1 - low - high, mean), (high, upper)):
        cost += (weight * (hold + short)) @ cp.pos(point - order)
    return cp.Problem(cp.Minimize(cost), [cp.sum(order) <= capacity]).solve(cp.HIGHS)


def peer(data):
    from rsome import E, dro

    mean, mad, lower, upper, hold, short, capacity = data
    model, n = dro.Model(), len(mean)
    demand, deviation = model.rvar(n), model.rvar(n)
    laws = model.ambiguity()
    laws.suppset(demand >= lower, demand <= upper, abs(demand - mean) <= deviation)
    laws.exptset(E(demand) == mean, E(deviation) <= mad)
    order, cost = model.dvar(n), model.dvar(n)
    cost.adapt(demand)
    cost.adapt(deviation)
    model.minsup(E(cost.sum()), laws)
    model.st(cost >= hold * (order - demand), cost >= short * (demand - order))
    model.st(order >= 0, order.sum() <= capacity)
    model.solve(display=False)
    return model.get()


CASES = [Case("newsvendor", (100, 200), (2000,), data, toolkit, by_hand, peer)]
