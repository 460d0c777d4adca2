"""Find the portfolio with the least worst-case CVaR, under three states of knowledge."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro

rng = np.random.default_rng(0)
mean, std = np.linspace(0.02, 0.10, 6), np.linspace(0.03, 0.15, 6)
correlation = np.corrcoef(rng.normal(size=(6, 40)) + 0.5 * rng.normal(size=40))
box = {"lower": mean - 3 * std, "upper": mean + 3 * std}

knowledge = {
    "MAD and range": dro.MeanMAD(mean, 0.8 * std, **box),
    "MAD, range and independence": dro.MeanMAD(mean, 0.8 * std, **box, independent=True),
    "covariance": dro.Chebyshev(mean, correlation * np.outer(std, std)),
}
for name, ambiguity in knowledge.items():
    returns, weights = dro.Uncertain(ambiguity), cp.Variable(6, nonneg=True)
    risk = dro.sup_cvar(-returns @ weights, eps=0.05)
    constraints = [cp.sum(weights) == 1, dro.inf_expectation(returns @ weights) >= 0.05]
    cp.Problem(cp.Minimize(risk), constraints).solve(solver=cp.CLARABEL)
    print(f"{name:28} CVaR {risk.value:.4f} ({dro.explain(risk).method}), {weights.value.round(2)}")
