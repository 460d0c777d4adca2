"""What `auto` does to keep a counterpart small."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


@pytest.mark.parametrize(("periods", "independent"), [(10, True), (8, False)])
def test_auto_leaves_a_slow_list_of_scenarios_to_the_exact_method(periods, independent):
    z = dro.Uncertain(dro.MeanMAD(np.full(periods, 5.0), 1, 0, 12, independent=independent))
    loss = cp.norm(cp.cumsum(cp.Variable(periods) - z))
    report = dro.explain(dro.sup_expectation(loss))
    assert not report.exact and "method='exact'" in str(report)
    if not independent:
        assert dro.sup_expectation(loss, method="exact").plan.counterpart.exact


def test_a_dense_product_with_variables_is_written_once():
    rng = np.random.default_rng(0)
    samples, matrix, share = rng.normal(size=(20, 6)), rng.normal(size=(40, 30)), cp.Variable(30)
    z, direct = dro.Uncertain(dro.Wasserstein(samples, 0.1)), rng.normal(size=(40, 6))
    tails = dro.sup_cvar(direct @ z - matrix @ (share * cp.sum(z)), 0.25)
    problem = cp.Problem(cp.Minimize(cp.sum(tails)), [share == rng.normal(size=30)])
    assert problem.get_problem_data(cp.HIGHS)[0]["A"].nnz < 8_000
    problem.solve(cp.HIGHS)
    slopes = direct - (matrix @ share.value)[:, None]
    right = np.sort(slopes @ samples.T)[:, -5:].mean(axis=1) + 0.4 * np.abs(slopes).max(axis=1)
    assert problem.value == pytest.approx(right.sum(), rel=1e-7)
    assert tails.value == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(("lower", "is_idle"), [(-9.0, True), (-2.6, False)])
def test_an_end_that_the_worst_law_cannot_reach_adds_nothing(lower, is_idle):
    samples, slopes = np.random.default_rng(0).uniform(-2.5, 2, (20, 3)), np.array([1, 2, 2.0])
    z, x = dro.Uncertain(dro.Wasserstein(samples, 0.75, norm=2, lower=lower)), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(dro.sup_cvar(-z @ x, 0.25)), [x == slopes])
    free = np.sort(-samples @ slopes)[-5:].mean() + 0.75 / 0.25 * 3
    assert (problem.solve(cp.CLARABEL) == pytest.approx(free, rel=1e-6)) == is_idle
    assert (problem.size_metrics.num_scalar_variables < 40) == is_idle
    assert dro.explain(problem).exact
