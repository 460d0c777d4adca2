"""Solve a model again with new parameter values. Building and the first solve are not timed."""

from functools import partial

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.cases import inventory, newsvendor
from benchmarks.harness import Case

ROUNDS = 5


def newsvendor_data(n):
    """Both newsvendors, with the holding costs, shortage costs and capacity as parameters."""
    mean, mad, lower, upper, *usual = newsvendor.data(n)
    hold, short = cp.Parameter(n, nonneg=True), cp.Parameter(n, nonneg=True)
    capacity, order = cp.Parameter(), cp.Variable(n, nonneg=True)

    demand = dro.Uncertain(dro.MeanMAD(mean, mad, lower, upper))
    toolkit = dro.sup_expectation(hold @ cp.pos(order - demand) + short @ cp.pos(demand - order))

    low, high = mad / (2 * (mean - lower)), mad / (2 * (upper - mean))
    law = ((low, lower), (1 - low - high, mean), (high, upper))
    unmet = sum(cp.multiply(weight, cp.pos(point - order)) for weight, point in law)
    by_hand = hold @ (order - mean) + (hold + short) @ unmet

    problems = [cp.Problem(cp.Minimize(c), [cp.sum(order) <= capacity]) for c in (toolkit, by_hand)]
    return prepared(*problems, list(zip((hold, short, capacity), usual, strict=True)))


def inventory_data(periods):
    """Both inventory models, with the prices and the initial stock as parameters."""
    usual = inventory.data(periods)
    buy, start = cp.Parameter(periods, nonneg=True), cp.Parameter()
    instance = usual._replace(buy=buy, start=start)
    problems = inventory.toolkit_model(instance), inventory.hand_model(instance)
    return prepared(*problems, [(buy, usual.buy), (start, usual.start)])


def prepared(toolkit, by_hand, usual):
    """Solve both problems once, and draw the settings: within 20% of the usual values."""
    rng = np.random.default_rng(0)
    settings = [
        [(parameter, value * rng.uniform(0.8, 1.2, parameter.shape)) for parameter, value in usual]
        for _ in range(ROUNDS)
    ]
    for problem in (toolkit, by_hand):
        solve_at(problem, usual)
    return {"toolkit": toolkit, "by hand": by_hand, "settings": settings}


def solve_at(problem, setting):
    for parameter, value in setting:
        parameter.value = value
    # What HiGHS gains from a warm start is erratic, and would hide the cost of the counterpart.
    return problem.solve(cp.HIGHS, enforce_dpp=True, warm_start=False)


def mean_optimum(side, data):
    return np.mean([solve_at(data[side], setting) for setting in data["settings"]])


SIDES = partial(mean_optimum, "toolkit"), partial(mean_optimum, "by hand")
CASES = [
    Case(f"newsvendor, {ROUNDS} re-solves", (100, 200, 2000), (), newsvendor_data, *SIDES),
    Case(f"inventory, {ROUNDS} re-solves", (6,), (), inventory_data, *SIDES),
]
