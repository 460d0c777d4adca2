"""The portfolio with the least worst-case CVaR, over a mean-MAD box and over a covariance."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

EPS = 0.05


def mad_data(n):
    rng = np.random.default_rng(0)
    mean, below, above = rng.uniform([0, 0.1, 0.1], [0.1, 0.5, 0.5], (n, 3)).T
    mad = rng.uniform(0.05, 0.5, n) * 2 * below * above / (below + above)
    return mean, mad, mean - below, mean + above


def least_risk(risk, x, mean):
    constraints = [cp.sum(x) == 1, mean @ x >= np.quantile(mean, 0.75)]
    return cp.Problem(cp.Minimize(risk), constraints)


def mad_model(data):
    returns, x = dro.Uncertain(dro.MeanMAD(*data)), cp.Variable(len(data[0]), nonneg=True)
    return least_risk(dro.sup_cvar(-returns @ x, EPS), x, data[0])


def mad_toolkit(data):
    return mad_model(data).solve(cp.HIGHS)


def mad_by_hand(data):
    mean, mad, lower, upper = data
    drop = np.minimum.reduce([mean - lower, mad / (2 * EPS), (upper - mean) * (1 - EPS) / EPS])
    x = cp.Variable(len(mean), nonneg=True)
    return least_risk((drop - mean) @ x, x, mean).solve(cp.HIGHS)


def mad_peer(data):
    from rsome import E, dro, maxof

    mean, mad, lower, upper = data
    model, n = dro.Model(), len(mean)
    returns, deviation = model.rvar(n), model.rvar(n)
    laws = model.ambiguity()
    laws.suppset(returns >= lower, returns <= upper, abs(returns - mean) <= deviation)
    laws.exptset(E(returns) == mean, E(deviation) <= mad)
    x, threshold = model.dvar(n), model.dvar()
    model.minsup(E(maxof(threshold, threshold + (-returns @ x - threshold) * (1 / EPS))), laws)
    model.st(x >= 0, x.sum() == 1, mean @ x >= np.quantile(mean, 0.75))
    model.solve(display=False)
    return model.get()


def covariance_data(n):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.05, 0.05, (n, 5))
    return rng.uniform(0, 0.1, n), loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.04, n))


def covariance_model(data):
    returns, x = dro.Uncertain(dro.Chebyshev(*data)), cp.Variable(len(data[0]), nonneg=True)
    return least_risk(dro.sup_cvar(-returns @ x, EPS), x, data[0])


def covariance_toolkit(data):
    return covariance_model(data).solve(cp.CLARABEL)


def covariance_by_hand(data):
    mean, cov = data
    x = cp.Variable(len(mean), nonneg=True)
    risk = np.sqrt((1 - EPS) / EPS) * cp.norm(np.linalg.cholesky(cov).T @ x) - mean @ x
    return least_risk(risk, x, mean).solve(cp.CLARABEL)


def covariance_peer(data):
    """The textbook moment SDP."""
    mean, cov = data
    n = len(mean)
    x, threshold = cp.Variable(n, nonneg=True), cp.Variable()
    moments = np.block([[cov + np.outer(mean, mean), mean[:, None]], [mean, 1]])
    above = cp.Variable((n + 1, n + 1), PSD=True)
    half, corner = cp.reshape(x / 2, (n, 1), order="F"), cp.reshape(threshold, (1, 1), order="F")
    constraints = [
        above + cp.bmat([[np.zeros((n, n)), half], [half.T, corner]]) >> 0,
        cp.sum(x) == 1,
        mean @ x >= np.quantile(mean, 0.75),
    ]
    risk = threshold + cp.vdot(moments, above) / EPS
    return cp.Problem(cp.Minimize(risk), constraints).solve(cp.CLARABEL)


CASES = [
    Case(
        "CVaR portfolio, mean-MAD",
        (100, 1000),
        (10_000,),
        mad_data,
        mad_toolkit,
        mad_by_hand,
        mad_peer,
    ),
    Case(
        "CVaR portfolio, covariance",
        (20, 40),
        (400,),
        covariance_data,
        covariance_toolkit,
        covariance_by_hand,
        covariance_peer,
    ),
]
