"""Two-stage programmes with one copy of the second stage for each point, written out by hand."""

import itertools

import cvxpy as cp
import numpy as np

LOWER, MEAN, UPPER = np.array([[1.0, -3, 10], [2, -2.5, 13], [5, 1, 14]])
MAD = np.array([0.7, 0.5, 0.9])


class Programme:
    """Buy two goods whose yields are uncertain, and then repair three needs and one balance.

    The data are in ``unit``: the programme is the same for ``z / unit``, and costs ``money``.
    """

    def __init__(self, seed=0, unit=1.0, money=1.0, complete=True):
        rng = np.random.default_rng(seed)
        self.unit, self.money, self.complete = unit, money, complete
        self.price, self.cost = rng.uniform(0.5, 1, 2), rng.uniform(1, 4, 5)
        self.repair = np.hstack([np.eye(3) + rng.uniform(-0.2, 0.5, (3, 3)), np.zeros((3, 2))])
        self.need, self.supply = rng.uniform(-1, 1.5, (3, 3)), rng.uniform(0, 1, (3, 2))
        self.balance = rng.uniform(-1, 1, 3)
        self.x = cp.Variable(2, bounds=[0, 20])

    def stage(self, y, z):
        """The cost, and the constraints as pairs of an expression and whether it is an equation."""
        z = z / self.unit
        supplied = self.supply @ self.x + 0.05 * z[0] * self.x[0] * np.array([1, 0, -1])
        rows = [
            (self.repair @ y + supplied - self.need @ (z - MEAN) - 3, False),
            (y[3] - y[4] + 0.3 * y[0] - self.balance @ (z - MEAN) + self.x[1] - 2, True),
            (y, False),
        ]
        return self.money * self.cost @ y, rows + [(2.5 - y[:3], False)] * (not self.complete)

    def constraints(self, y, z):
        return [e == 0 if is_equation else e >= 0 for e, is_equation in self.stage(y, z)[1]]

    @property
    def first_cost(self):
        return self.money * self.price @ self.x

    def optimum(self, points, combine):
        """``combine`` turns the costs at the points into a value and its constraints."""
        copies = [cp.Variable(5) for _ in points]
        costs = cp.hstack([self.cost @ y for y in copies])
        value, constraints = combine(costs)
        for y, point in zip(copies, points, strict=True):
            constraints = constraints + self.constraints(y, point * self.unit)
        problem = cp.Problem(cp.Minimize(self.price @ self.x + value), constraints)
        return problem.solve(solver=cp.HIGHS)


def grid(*levels):
    return np.array(list(itertools.product(*np.transpose(levels))))


def three_point_weights():
    low, high = MAD / 2 / (MEAN - LOWER), MAD / 2 / (UPPER - MEAN)
    return grid(low, 1 - low - high, high).prod(axis=1)


def mean_of(weights):
    return lambda costs: (weights @ costs, [])


def cvar_of(expectation, eps):
    def combine(costs):
        threshold = cp.Variable()
        value, constraints = expectation(cp.pos(costs - threshold))
        return threshold + value / eps, constraints

    return combine


def any_dependence(costs):
    """The dual of the moment problem on the grid of ends and means."""
    moves = grid(LOWER, MEAN, UPPER) - MEAN
    level, slopes, kinks = cp.Variable(), cp.Variable(3), cp.Variable(3)
    return level + MAD @ kinks, [level + moves @ slopes + np.abs(moves) @ kinks >= costs]


def transport(samples, points, radius, norm=1):
    """The dual of moving the samples to the points."""

    def combine(costs):
        price, heights = cp.Variable(nonneg=True), cp.Variable(len(samples))
        distances = np.linalg.norm(samples[:, None] - points, norm, axis=2)
        rows = [heights[i] + price * distances[i] >= costs for i in range(len(samples))]
        return radius * price + cp.mean(heights), rows

    return combine


def worst(costs):
    return cp.max(costs), []
