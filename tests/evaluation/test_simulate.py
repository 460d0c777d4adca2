import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

import dro_toolkit as dro
from dro_toolkit.evaluation import simulation

RNG = np.random.default_rng(0)
A, S = RNG.normal(size=(4, 3)), np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])

# z has shape (3,) and m has shape (2, 3); both are positive.
EXPRESSIONS = {
    "affine": lambda z, m, x: A @ cp.multiply(z, x) + cp.sum(m) - cp.norm(x),
    "itself": lambda z, m, x: m,
    "transpose": lambda z, m, x: cp.cumsum(m.T, axis=0)[::-1] + cp.reshape(m, (3, 2), order="F"),
    "sparse": lambda z, m, x: sp.csr_array(A) @ z + sp.csr_array(A) @ x,
    "hinges": lambda z, m, x: cp.maximum(m - x, 2 * (x - z), 0.1),
    "neither convex nor concave": lambda z, m, x: cp.exp(z) @ x - cp.sqrt(cp.sum(m)),
    "ratio": lambda z, m, x: m / (z - 1.01) + x / z,
    "products": lambda z, m, x: (m @ z) @ (m @ m.T) + z @ z + (z @ m.T),
    "axes": lambda z, m, x: cp.max(m, axis=0) + cp.min(m, axis=1)[0] + cp.norm(m, 1, axis=0),
    "keepdims": lambda z, m, x: cp.log_sum_exp(m, axis=1, keepdims=True) + cp.norm(m, "inf"),
    "norms": lambda z, m, x: cp.norm(m, 2, axis=1) + cp.pnorm(z - x, 3) + cp.pnorm(z, 0.5),
    "quadratic": lambda z, m, x: cp.quad_form(z - x, S) + cp.quad_over_lin(m, z[0]),
    "squares": lambda z, m, x: cp.sum_squares(m, axis=0) + cp.sum_squares(z) + cp.prod(z),
    "largest": lambda z, m, x: cp.sum_largest(m, 2.5) + cp.sum_smallest(z, 2) + cp.cummax(m, 1),
    "entrywise": lambda z, m, x: cp.huber(z - x, 0.3) + cp.kl_div(m, z) + cp.entr(z) + z**-1.5,
    "steps": lambda z, m, x: cp.ceil(3 * z) + cp.logistic(m) + cp.minimum(z, x),
    "spectral": lambda z, m, x: cp.lambda_max(m.T @ m) + cp.sigma_max(m) + cp.geo_mean(z),
    "nested": lambda z, m, x: cp.pos(cp.abs(cp.sum(cp.square(z - x))) - cp.log(m)),
    "kron": lambda z, m, x: cp.kron(A, m) + cp.convolve(A[0], z)[1] + cp.trace(cp.diag(z)),
    "complex": lambda z, m, x: cp.abs(z @ (A[0] + 1j * A[1])) + cp.real(1j * m + m),
    "one coordinate": lambda z, m, x: cp.hstack([z[1], 2.0, m[1, 0] * x[0]]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_are_those_of_cvxpy(name):
    # The sets say that the data are constant, or negative: the rows need not respect that.
    z = dro.Uncertain(dro.MeanMAD([1, 2, 3], [0, 0.1, 0]))
    m = dro.Uncertain(dro.MeanMAD(-np.ones((2, 3)), 0.1, -2, 0))
    x = cp.Variable(3, value=[0.5, -1, 2])
    rows, matrices = RNG.uniform(0.5, 2, (5, 3)), RNG.uniform(0.5, 2, (5, 2, 3))
    simulated = dro.simulate(EXPRESSIONS[name](z, m, x), {z: rows, m: matrices}).values
    pairs = zip(map(cp.Constant, rows), map(cp.Constant, matrices), strict=True)
    np.testing.assert_allclose(
        simulated, [EXPRESSIONS[name](*p, x).value for p in pairs], atol=1e-10
    )


def newsvendor(scale=1.0):
    demand = dro.Uncertain(dro.MeanMAD(5 * scale, 1.5 * scale, 0, 10 * scale))
    q = cp.Variable()
    return demand, q, cp.maximum(q - demand, 5 * (demand - q))


def test_the_worst_case_law_gives_the_worst_case():
    _, q, loss = newsvendor()
    cost = dro.sup_expectation(loss)
    problem = cp.Problem(cp.Minimize(cost + 0.1 * q))
    problem.solve(solver=cp.HIGHS)
    result = dro.simulate(problem.objective, dro.worst_case_distribution(cost), rng=1)
    assert result.n == 100_000
    assert result.mean_interval.lower < problem.value < result.mean_interval.upper
    assert result.mean == pytest.approx(problem.value, rel=0.02)


def test_statistics_of_a_known_law():
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    result = dro.simulate(z @ [3, 4] <= 5, stats.norm(), 200_000, rng=0, confidence=0.999)
    for (lower, upper), truth in [
        (result.mean_interval, -5),
        (result.quantile_interval(0.9), 5 * stats.norm.ppf(0.9) - 5),
        (result.cvar_interval(0.1), 50 * stats.norm.pdf(stats.norm.ppf(0.9)) - 5),
        (result.violation_interval, stats.norm.sf(1)),
    ]:
        assert lower < truth < upper < lower + 0.2
    assert result.std == pytest.approx(5, rel=0.01)


def test_statistics_of_few_rows():
    z = dro.Uncertain(dro.MeanMAD(0, 1))
    result = dro.simulate(z <= 0, np.arange(-7, 3))
    assert (result.quantile(0.7), result.quantile(0.71), result.violation_rate) == (-1, 0, 0.2)
    assert result.cvar(0.25) == pytest.approx((2 + 1 + 0.5 * 0) / 2.5)
    exact = stats.binomtest(2, 10).proportion_ci()
    assert result.violation_interval == pytest.approx((exact.low, exact.high))
    assert result.quantile_interval(0.95).upper == result.cvar_interval(0.05).upper == np.inf
    assert dro.simulate(z, [3.0]).mean_interval == (-np.inf, np.inf)


def test_intervals_cover_for_a_skewed_law():
    z = dro.Uncertain(dro.MeanMAD(np.ones(1000), 0.5))
    result = dro.simulate(z, stats.expon(), 400, rng=0)
    for (lower, upper), truth in [
        (result.mean_interval, 1),
        (result.quantile_interval(0.9), np.log(10)),
        (result.cvar_interval(0.1), 1 + np.log(10)),
    ]:
        assert 0.935 < np.mean((lower <= truth) & (truth <= upper)) < 0.99


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_solver_noise_is_not_a_violation(scale):
    demand, q, _ = newsvendor(scale)
    rows = np.array([0, 5, 5, 10]) * scale
    for order, rate in [(5 - 1e-9, 0.25), (5 - 1e-3, 0.75)]:
        q.value = order * scale
        assert dro.simulate(demand <= q, rows).violation_rate == rate
    assert dro.simulate(demand <= q, rows, tolerance=scale).violation_rate == 0.25


def test_kinds_of_constraint():
    z = dro.Uncertain(dro.MeanMAD([0, 0], 1, -3, 3))
    rows = np.array([[0, 0], [2, 0], [0, 2], [-2, 2.0]])
    joint = dro.simulate([z <= 1, cp.sum(z) >= -1], rows)
    assert joint.violation_rate == 0.75
    np.testing.assert_array_equal(joint.violation_rates, [0.25, 0.5, 0])
    assert dro.simulate(cp.sum(z) == 0, rows).violation_rate == 0.5
    assert dro.simulate(cp.diag(z) + np.eye(2) >> 0, rows).violation_rate == 0.25
    assert dro.simulate(cp.SOC(cp.Constant(2.5), z), rows).violation_rate == 0.25
    assert dro.simulate(dro.chance(z <= 1, 0.1, joint=True), rows).violation_rate == 0.75
    assert dro.simulate(dro.robust(cp.sum(z) == cp.Variable(value=2)), rows).violation_rate == 0.5
    assert dro.simulate(dro.robust(z[0] >= -1), rows).violation_rate == 0.25


def test_decision_rules_and_operators_inside():
    z = dro.Uncertain(dro.MeanMAD([1, 2], 0.5, 0, 4))
    rule = dro.DecisionRule(2, z)
    cp.Problem(cp.Minimize(dro.sup_expectation(cp.sum(cp.abs(rule - 2 * z))))).solve(cp.HIGHS)
    rows = RNG.uniform(0, 4, (6, 2))
    simulated = dro.simulate(rule - dro.sup_expectation(cp.abs(z[0] - 1)), rows).values
    np.testing.assert_allclose(simulated, rule.at(rows) - 0.5)


def test_labels_are_aligned_and_come_back():
    z = dro.Uncertain(dro.MeanMAD(pd.Series({"a": 1, "<b>": 2}), 1))
    rows = pd.DataFrame({"<b>": [10, 20], "note": ["x", "y"], "a": [1, 3]}, index=["mo", "tu"])
    result = dro.simulate(z <= 2, rows)
    assert result.violation_rates.to_dict() == {"a": 0.5, "<b>": 1}
    assert result.values.loc["tu", "<b>"] == 18
    assert result.summary().loc["a", ("mean", "estimate")] == 0
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert dro.simulate(z[0], rows).values.to_dict() == {"mo": 1, "tu": 3}
    assert isinstance(dro.simulate(z[::-1], rows).mean, np.ndarray)
    laws = {"<b>": stats.uniform(10, 1), "a": stats.uniform()}
    assert dro.simulate(z, laws, 100, rng=0).mean["<b>"] > 10


def test_kinds_of_source():
    z, w = dro.Uncertain(dro.MeanMAD([0, 0], 1, -2, 2)), dro.Uncertain(dro.MeanMAD(3, 1, 0, 9))
    for source in [
        stats.multivariate_normal([1, 2]),
        stats.norm([1, 2]),
        [stats.expon(), stats.poisson(2)],
        stats.gaussian_kde([[0.9, 1.1, 1], [2.1, 2, 1.9]]),
        lambda n, rng: rng.normal([1, 2], size=(n, 2)),
    ]:
        result = dro.simulate(z, source, 5000, rng=0)
        np.testing.assert_allclose(result.mean, [1, 2], atol=0.1)
        np.testing.assert_array_equal(result.mean, dro.simulate(z, source, 5000, rng=0).mean)
    cost = dro.sup_expectation(cp.pos(cp.sum(z) + w - 4))
    law = dro.worst_case_distribution(cost)
    assert dro.simulate(cp.pos(w - 4 + cp.sum(z)), law, rng=0).mean == pytest.approx(
        cost.value, 0.03
    )
    assert dro.simulate(w, law, rng=0).mean == pytest.approx(3, 0.01)


def test_a_seed_gives_the_same_draws_for_any_expression():
    z, laws = dro.Uncertain(dro.MeanMAD([1, 1], 1)), [stats.expon(), stats.uniform()]
    narrow, wide = (dro.simulate(z[0] + np.zeros(k), laws, 20_000, rng=0) for k in (1, 100))
    np.testing.assert_array_equal(narrow.values[:, 0], wide.values[:, 0])


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(simulation, "MAX_KEPT", 1000)
    z = dro.Uncertain(dro.MeanMAD(np.zeros(50), 1))
    tracemalloc.start()
    result = dro.simulate(z <= 0.9, stats.uniform(), 100_000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    np.testing.assert_allclose(result.violation_rates, 0.1, atol=0.005)
    assert "violation rate" in repr(result)
    with pytest.raises(dro.TooLargeError, match="kept values"):
        result.quantile(0.5)


def test_bad_input():
    z, w = dro.Uncertain(dro.MeanMAD(pd.Series({"a": 1, "b": 2}), 1)), newsvendor()[0]
    rows = pd.DataFrame({"a": [1, -1], "b": [1, np.nan]})
    for call, message in [
        (lambda: dro.simulate(z[1], rows), "column 'b' of source, row 1 is missing"),
        (lambda: dro.simulate(cp.ceil(cp.sum(z)), rows), "column 'b' of source, row 1 is missing"),
        (lambda: dro.simulate(cp.pos(w), [1, -np.inf]), "source, row 1 is infinite"),
        (lambda: dro.simulate(z, rows[["a"]]), "lacks the column 'b'"),
        (lambda: dro.simulate(z, np.ones((2, 5))), r"rows of shape \(5,\)"),
        (lambda: dro.simulate(z, rows.iloc[0]), r"rows of shape \(\)"),
        (lambda: dro.simulate(cp.log(z), rows.fillna(1)), r"expr\['a'\] is nan at draw 1"),
        (lambda: dro.simulate(z @ cp.Variable(2, name="x"), rows), "x has no value"),
        (lambda: dro.simulate(z + w, rows), "no draws for"),
        (lambda: dro.simulate(z + w, {z: rows, w: [1, 2, 3]}), "differ in their rows"),
        (lambda: dro.simulate(z, rows, 10), "leave n out"),
        (lambda: dro.simulate(z, z.set), "set of laws"),
        (lambda: dro.simulate(cp.Variable(), rows), "no Uncertain"),
        (lambda: dro.simulate(w, [1, 2]).violation_rate, "simulate a constraint"),
        (lambda: dro.simulate(w, [1, 2]).cvar(5), "between 0 and 1"),
    ]:
        with pytest.raises(dro.DROError, match=message):
            call()
    assert dro.simulate(z, rows, missing="drop").n == 1
    assert dro.simulate(z[0], rows).n == 2
