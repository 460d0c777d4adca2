"""A portfolio with a chance constraint over unimodal returns whose mode is the mean."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

EPS, ALPHA, LOSS = 0.05, 2.0, 0.05


def data(size):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.02, (size, 5))
    return rng.uniform(0.02, 0.1, size), loadings @ loadings.T + np.diag(
        rng.uniform(0.01, 0.04, size)
    )


def toolkit(moments):
    mean, cov = moments
    x, returns = (
        cp.Variable(len(mean), nonneg=True),
        dro.Uncertain(dro.Unimodal(mean, cov, alpha=ALPHA)),
    )
    limit = dro.chance(-x @ returns <= LOSS, EPS)
    return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, limit]).solve(solver=cp.CLARABEL)


def by_hand(moments):
    mean, cov = moments
    x = cp.Variable(len(mean), nonneg=True)
    factor = np.sqrt((1 - EPS) / EPS) * (2 * (1 - EPS) / (ALPHA + 2)) ** (1 / ALPHA)
    limit = factor * cp.norm(np.linalg.cholesky(cov).T @ x) <= LOSS + mean @ x
    return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, limit]).solve(solver=cp.CLARABEL)


CASES = [Case("unimodal portfolio", (50, 200), (500,), data, toolkit, by_hand)]
