"""Small ordinary models, each written once for any units.

A model takes the random vector ``z``, its `Data` in the same units, a risk measure, unit-free
random numbers ``c`` near 1, and its `Units`. With all units 1 it is the unit-free form.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import dro_toolkit as dro


class Units(NamedTuple):
    data: float = 1.0
    """Of the random vector."""
    money: float = 1.0
    """Of a price, or of the wealth to invest."""


class Model(NamedTuple):
    """Minimise ``cost``. Each of ``cost`` and ``x`` is its unit times its unit-free form."""

    x: cp.Variable
    x_unit: float
    cost: cp.Expression
    cost_unit: float
    constraints: list


class Risk(NamedTuple):
    """An operator, as a number to minimise and as a limit on a loss."""

    name: str
    eps: float

    def of(self, loss):
        if self.name == "expectation":
            return dro.sup_expectation(loss)
        if self.name == "cvar":
            return dro.sup_cvar(loss, self.eps)
        return dro.sup_value(loss) if self.name == "robust" else dro.sup_quantile(loss, self.eps)

    def limit(self, loss, most):
        if self.name == "chance":
            return dro.chance(loss <= most, self.eps, joint=True)
        return dro.robust(loss <= most) if self.name == "robust" else self.of(loss) <= most


def portfolio(z, d, risk, c, units):
    x, unit = cp.Variable(d.n, nonneg=True), units.data * units.money
    loss = cp.maximum(-z @ x, -3 * z @ x) if risk.name == "expectation" else -z @ x
    return Model(x, units.money, risk.of(loss), unit, [cp.sum(x) == units.money])


def loss_limit(z, d, risk, c, units):
    x, unit = cp.Variable(d.n, nonneg=True), units.data * units.money
    loss = cp.pos(-z @ x) if risk.name == "expectation" else -z @ x
    limits = [cp.sum(x) <= units.money, risk.limit(loss, 0.3 * c[0] * unit)]
    return Model(x, units.money, -d.mean @ x, unit, limits)


def newsvendor(z, d, risk, c, units):
    x, prices = cp.Variable(d.n, nonneg=True), units.money * c
    cost = risk.of(prices @ x - 2.5 * prices @ cp.minimum(x, z))
    return Model(x, units.data, cost, units.data * units.money, [cp.sum(x) <= d.mean.sum()])


def cover(z, d, risk, c, units):
    x = cp.Variable(d.n, nonneg=True)
    if risk.name == "chance":
        covered = risk.limit(z, x)
    else:
        covered = risk.limit(cp.sum(cp.pos(z - x)), 0.5 * d.std.sum())
    return Model(x, units.data, units.money * c @ x, units.data * units.money, [covered])


def knapsack(z, d, risk, c, units):
    x, capacity = cp.Variable(d.n, nonneg=True), 0.6 * d.mean.sum()
    if risk.name == "expectation":
        fits = risk.limit(cp.pos(z @ x - capacity), 0.1 * d.std.mean())
    else:
        fits = risk.limit(z @ x, capacity)
    return Model(x, 1.0, -units.money * c @ x, units.money, [x <= 1, fits])


def squared_error(z, d, risk, c, units):
    x = cp.Variable()
    return Model(x, units.data, risk.of(cp.square(cp.sum(z) - x)), units.data**2, [])


def tracking(z, d, risk, c, units):
    x = cp.Variable(d.n, nonneg=True)
    cost = risk.of(cp.square(z @ x - c[0] * d.mean.mean()))
    return Model(x, 1.0, cost, units.data**2, [cp.sum(x) == 1])


def error_limit(z, d, risk, c, units):
    x = cp.Variable(d.n)
    close = risk.limit(cp.sum_squares(z - x), 30 * d.std @ d.std)
    return Model(x, units.data, units.money * c @ x, units.data * units.money, [close])


def distance(z, d, risk, c, units):
    x = cp.Variable(d.n)
    return Model(x, units.data, risk.of(cp.norm(z - x)) + 0.2 * c @ x, units.data, [])


def huber(z, d, risk, c, units):
    x = cp.Variable()
    return Model(x, units.data, risk.of(cp.huber(cp.sum(z) - x, d.std[0])), units.data**2, [])


def log_growth(z, d, risk, c, units):
    """The outcome is measured against the wealth, so it has no unit."""
    x = cp.Variable(d.n, nonneg=True)
    growth = cp.log(1 + z @ x / (20 * units.data * units.money))
    return Model(x, units.money, 20 * risk.of(-growth), 1.0, [cp.sum(x) == units.money])


def exponential(z, d, risk, c, units):
    x = cp.Variable(d.n, nonneg=True)
    disutility = cp.exp(-z @ x / (5 * units.data * units.money))
    return Model(x, units.money, risk.of(disutility), 1.0, [cp.sum(x) == units.money])


class Kind(NamedTuple):
    """A model, whether its data are returns or quantities, and how often it is drawn."""

    build: Callable
    on_returns: bool
    weight: float


KINDS = [
    Kind(portfolio, True, 3),
    Kind(loss_limit, True, 2),
    Kind(newsvendor, False, 4),
    Kind(cover, False, 4),
    Kind(knapsack, False, 4),
    Kind(squared_error, False, 2),
    Kind(tracking, False, 1),
    Kind(tracking, True, 1),
    Kind(error_limit, False, 1),
    Kind(distance, False, 0.5),
    Kind(huber, False, 0.5),
    Kind(log_growth, True, 0.5),
    Kind(exponential, True, 0.5),
]


def natural_units(rng, on_returns):
    """Returns in fractions, on up to a million; demand in thousands, at prices up to 1000."""
    if on_returns:
        return Units(0.01, rng.choice([1, 1, 1e6]))
    return Units(rng.choice([1e3, 1e3, 1e4]), rng.choice([1, 10, 1e3]))


def extreme_units(rng):
    """Data in any unit from 1e-6 to 1e6."""
    return Units(10 ** rng.uniform(-6, 6), 1.0)


def draw_moments(rng, n, on_returns):
    """Means and standard deviations: returns in per cent, or quantities near 5."""
    if on_returns:
        return rng.uniform(0.4, 1.2, n), rng.uniform(1, 3, n)
    mean = rng.uniform(3, 7, n)
    return mean, mean * rng.uniform(0.1, 0.3, n)


def draw_kind(rng):
    weights = np.array([kind.weight for kind in KINDS])
    return KINDS[rng.choice(len(KINDS), p=weights / weights.sum())]
