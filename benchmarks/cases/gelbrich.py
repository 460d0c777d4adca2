"""The portfolio with the least worst-case CVaR over a ball around a mean and a covariance."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.cases.moment_portfolios import EPS, covariance_data, least_risk
from benchmarks.harness import Case

RADIUS = 0.05


def toolkit(data):
    returns, x = dro.Uncertain(dro.Gelbrich(*data, RADIUS)), cp.Variable(len(data[0]), nonneg=True)
    return least_risk(dro.sup_cvar(-returns @ x, EPS), x, data[0]).solve(cp.CLARABEL)


def by_hand(data):
    mean, cov = data
    x = cp.Variable(len(mean), nonneg=True)
    spread = np.sqrt(1 - EPS) * cp.norm(np.linalg.cholesky(cov).T @ x) + RADIUS * cp.norm(x)
    return least_risk(spread / np.sqrt(EPS) - mean @ x, x, mean).solve(cp.CLARABEL)


CASES = [Case("CVaR portfolio, Gelbrich", (40,), (400,), covariance_data, toolkit, by_hand)]
