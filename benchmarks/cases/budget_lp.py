"""A linear programme whose n / 2 dense rows are each robust against a budget set."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case


def data(n):
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (n // 2, n))
    deviation = rng.uniform(0.05, 0.2, rows.shape) * np.abs(rows)
    return rng.uniform(-1, 1, n), rows, deviation, rng.uniform(1, 2, n // 2), np.sqrt(n)


def best(gain, x, constraints):
    return cp.Problem(cp.Maximize(gain @ x), [*constraints, x >= -1, x <= 1])


def model(data):
    gain, rows, deviation, limits, gamma = data
    matrix, x = dro.Uncertain(dro.Budget(rows, deviation, gamma)), cp.Variable(len(gain))
    return best(gain, x, [dro.robust(matrix @ x <= limits)])


def toolkit(data):
    return model(data).solve(cp.HIGHS)


def by_hand(data):
    gain, rows, deviation, limits, gamma = data
    x, size = cp.Variable(len(gain)), cp.Variable(len(gain))
    level, excess = cp.Variable(len(rows), nonneg=True), cp.Variable(rows.shape, nonneg=True)
    constraints = [
        rows @ x + gamma * level + cp.sum(excess, axis=1) <= limits,
        excess + level[:, None] >= cp.multiply(deviation, size[None, :]),
        size >= x,
        size >= -x,
    ]
    return best(gain, x, constraints).solve(cp.HIGHS)


def peer(data):
    import rsome
    from rsome import ro

    gain, rows, deviation, limits, gamma = data
    model = ro.Model()
    x, u = model.dvar(len(gain)), model.rvar(len(gain))
    budget = (abs(u) <= 1, rsome.norm(u, 1) <= gamma)
    model.max(gain @ x)
    model.st((rows @ x + (deviation * u) @ x <= limits).forall(budget), x >= -1, x <= 1)
    model.solve(display=False)
    return model.get()


CASES = [Case("budget LP", (40, 100), (300,), data, toolkit, by_hand, peer)]
