"""Inventory with linear decision rules and independent mean-MAD demand (Postek et al. 2018)."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dro_toolkit as dro
from benchmarks.harness import Case


class Instance(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    buy: np.ndarray
    short: np.ndarray
    hold: np.ndarray
    capacity: np.ndarray
    start: float


def data(periods):
    """The ranges of Table 1 of the paper."""
    rng = np.random.default_rng(0)
    lower, width, *rest = rng.uniform([0, 0, 0, 0, 0, 50], [20, 100, 10, 10, 5, 70], (periods, 6)).T
    return Instance(lower, lower + width, *rest, rng.uniform(20, 50))


def toolkit_model(data):
    lower, upper, buy, short, hold, capacity, start = data
    periods, mean, mad = len(lower), (lower + upper) / 2, (upper - lower) / 4
    demand = dro.Uncertain(dro.MeanMAD(mean, mad, lower, upper, independent=True))
    order = dro.DecisionRule(periods, demand, depends_on=np.tri(periods, k=-1, dtype=bool))
    stock = start + cp.cumsum(order - demand)
    loss = buy @ order + hold @ cp.pos(stock) + short @ cp.neg(stock)
    cost = dro.sup_expectation(loss, method="exact")
    limits = [order >= 0, order <= capacity, cp.sum(order) <= 0.8 * capacity.sum()]
    return cp.Problem(cp.Minimize(cost), [dro.robust(limit) for limit in limits])


def hand_model(data):
    """The variables are the mean gain in stock and its slopes in the standardised demand.

    The stock of period ``t`` has ``3^t`` scenarios, each with one hinge of at most ``t`` variables.
    """
    lower, upper, buy, short, hold, capacity, start = data
    periods, mean, radius = len(lower), (lower + upper) / 2, (upper - lower) / 2
    period, seen = np.tril_indices(periods, k=-1)
    gain, slope = cp.Variable(periods), cp.Variable(len(period))
    level = start + gain

    signs = [np.indices((3,) * t).reshape(t, -1).T - 1 for t in range(1, periods + 1)]
    owner = np.repeat(np.arange(periods), [len(s) for s in signs])
    weight = np.concatenate([np.where(s == 0, 0.5, 0.25).prod(axis=1) for s in signs])
    past = sp.block_diag([sp.csr_array(s[:, :-1]) for s in signs], format="csr")
    latest = np.concatenate([s[:, -1] for s in signs]) * radius[owner]
    backlog = cp.pos(latest - level[owner] - past @ slope)

    order = cp.diff(cp.hstack([0, gain])) + mean
    just_seen = seen == period - 1
    earlier = (period[:, None] == period + 1) & (seen[:, None] == seen)
    reaction = slope - sp.csr_array(earlier.astype(float)) @ slope + just_seen * radius[seen]
    swing = cp.Variable(periods)
    total_swing = cp.norm1(slope[period == periods - 1] + radius[:-1])
    constraints = [
        (np.arange(periods)[:, None] == period) @ cp.abs(reaction) <= swing,
        swing <= order,
        order + swing <= capacity,
        cp.sum(order) + total_swing <= 0.8 * capacity.sum(),
    ]
    cost = buy @ order + hold @ level + (hold + short)[owner] @ cp.multiply(weight, backlog)
    return cp.Problem(cp.Minimize(cost), constraints)


def toolkit(data):
    return toolkit_model(data).solve(cp.HIGHS)


def by_hand(data):
    return hand_model(data).solve(cp.HIGHS)


CASES = [Case("inventory, decision rules", (6,), (9,), data, toolkit, by_hand)]
