"""Regression on 30 features over Wasserstein balls in which the response or the label stays."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

FEATURES, RADIUS = 30, 0.02
SCALE = np.append(np.ones(FEATURES), 0)


def responses(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, FEATURES))
    return np.column_stack([X, X[:, :5] @ rng.normal(size=5) + rng.normal(size=n)])


def labels(n):
    rows = responses(n)
    rows[:, -1] = np.sign(rows[:, -1])
    return rows


def optimum(loss):
    return cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)


def least_squares(rows):
    z = dro.Uncertain(dro.Wasserstein(rows, RADIUS, order=2, norm=np.inf, scale=SCALE))
    return optimum(dro.sup_expectation(cp.square(z[-1] - z[:-1] @ cp.Variable(FEATURES))))


def square_root_lasso(rows):
    w = cp.Variable(FEATURES)
    error = cp.norm(rows[:, -1] - rows[:, :-1] @ w) / len(rows) ** 0.5
    return optimum(error + RADIUS * cp.norm1(w)) ** 2


def logistic(rows):
    z = dro.Uncertain(dro.Wasserstein(rows, RADIUS, norm=2, scale=SCALE))
    w, b = cp.Variable(FEATURES), cp.Variable()
    return optimum(dro.sup_expectation(cp.logistic(-z[-1] * (z[:-1] @ w + b))))


def regularised_logistic(rows):
    w, b = cp.Variable(FEATURES), cp.Variable()
    loss = cp.mean(cp.logistic(-cp.multiply(rows[:, -1], rows[:, :-1] @ w + b)))
    return optimum(loss + RADIUS * cp.norm(w))


CASES = [
    Case("square-root lasso", (500,), (5000,), responses, least_squares, square_root_lasso),
    Case("logistic regression", (500,), (5000,), labels, logistic, regularised_logistic),
]
