"""The operators behave as CVXPY's own atoms, whichever cones their counterparts hide."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import dro_toolkit as dro
from dro_toolkit.conic import solvers

MEAN, W = np.array([1.0, 2.0]), np.array([[1.0, 2], [-1, 0.5], [0.3, -2]])
MAD, COV = dro.MeanMAD(MEAN, 0.4, 0, 5), dro.Chebyshev(MEAN, [[1, 0.3], [0.3, 0.5]])

MODELS = {
    "explicit": (MAD, lambda u: dro.sup_expectation(cp.sum(cp.abs(u)))),
    "linear": (MAD, lambda u: dro.sup_cvar(cp.max(W @ u), 0.2)),
    "exponential": (MAD, lambda u: dro.sup_expectation(cp.log_sum_exp(W @ u))),
    "second-order": (COV, lambda u: dro.sup_cvar(cp.abs(cp.sum(u)), 0.2)),
    "semidefinite": (COV, lambda u: dro.sup_expectation(cp.max(W @ u))),
}


@pytest.fixture(params=MODELS)
def model(request):
    ambiguity, build = MODELS[request.param]
    z = dro.Uncertain(ambiguity)
    return lambda x: build(z - x)


def test_value_equals_the_optimum_beside_a_quadratic_objective(model):
    x = cp.Variable(2)
    atom = model(x)
    assert atom.value is None
    optimum = cp.Problem(cp.Minimize(atom + cp.sum_squares(x))).solve()
    assert atom.value + x.value @ x.value == pytest.approx(optimum, rel=1e-3)
    assert model(x.value).value == pytest.approx(atom.value, rel=1e-6)


def test_value_is_tight_in_a_slack_constraint_and_follows_the_variables(model):
    x = cp.Variable(2)
    atom = model(x)
    cp.Problem(cp.Minimize(cp.sum(x)), [atom <= 1000, x >= 1]).solve(cp.CLARABEL)
    assert atom.value == pytest.approx(model(np.ones(2)).value, rel=1e-5)
    x.value = [3, -1]
    assert (2 * atom).value == pytest.approx(2 * model(x.value).value, rel=1e-6)


def test_maximise_nest_and_read_the_dual(model):
    x, limit = cp.Variable(2), cp.Parameter(value=9.0)
    constraint = cp.maximum(model(x), 0.5) <= limit
    problem = cp.Problem(cp.Maximize(cp.sum(x) - 0.1 * model(x)), [constraint])
    before, price = problem.solve(cp.CLARABEL), constraint.dual_value
    limit.value = 9.01
    assert (problem.solve(cp.CLARABEL) - before) / 0.01 == pytest.approx(price, rel=2e-2)
    assert price > 0


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_parameters_stay_dpp_and_give_the_new_answer(model, ignore_dpp):
    x, p = cp.Variable(2), cp.Parameter(2)
    atom = model(x + p)
    problem = cp.Problem(cp.Minimize(atom), [x == 1])
    assert problem.is_dpp()
    for p.value in ([0, 1], [2, -3]):
        solved = problem.solve(cp.CLARABEL, ignore_dpp=ignore_dpp)
        assert [solved, atom.value] == pytest.approx([model(1 + p.value).value] * 2, rel=1e-5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_problem_stands_alone(model, clone):
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(model(x) + cp.norm1(x)))
    other = clone(problem)
    optimum = other.solve(cp.CLARABEL)
    assert x.value is None
    assert other.objective.value == pytest.approx(optimum, rel=1e-5)
    assert problem.solve(cp.CLARABEL) == pytest.approx(optimum, rel=1e-6)
    assert dro.explain(other).method == dro.explain(problem).method


def test_a_solve_does_not_solve_again_for_the_objective(model, monkeypatch):
    monkeypatch.setattr(solvers, "solve_rescaled", lambda *_: pytest.fail("an inner solve"))
    x = cp.Variable(2)
    assert np.isfinite(cp.Problem(cp.Minimize(model(x) + cp.norm1(x))).solve(cp.CLARABEL))


def test_integer_variables_go_to_highs():
    z, x = dro.Uncertain(MAD), cp.Variable(2, integer=True)
    build = MODELS["linear"][1]
    problem = cp.Problem(cp.Minimize(build(z - x) + 0.1 * cp.sum(x)), [x >= 0, x <= 3])
    best = min(build(z - np.array(k)).value + 0.1 * sum(k) for k in np.ndindex(4, 4))
    assert problem.solve(cp.HIGHS) == pytest.approx(best)


def test_parameters_as_weights_and_slopes():
    z, q = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10)), cp.Variable()
    short = cp.Parameter(nonneg=True)
    for cost in (cp.pos(q - z) + short * cp.pos(z - q), cp.maximum(q - z, short * (z - q))):
        problem = cp.Problem(cp.Minimize(dro.sup_expectation(cost)))
        assert problem.is_dpp()
        for short.value, order in ((5, 5), (9, 10), (0.1, 0)):
            problem.solve(cp.HIGHS)
            assert q.value == pytest.approx(order)


def test_a_searched_bound_follows_its_parameters():
    z, p, x = dro.Uncertain(dro.MeanMAD(1, 0.5, 0, 4)), cp.Parameter(), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [x <= dro.inf_expectation(cp.exp(z + p))])
    for p.value in (0, 1):
        assert problem.solve() == pytest.approx(3.055687 * np.exp(p.value), rel=1e-5)


def test_best_case_is_concave():
    z, q = dro.Uncertain(dro.Chebyshev(100, std=20, lower=0)), cp.Variable()
    cp.Problem(cp.Maximize(dro.inf_expectation(5 * cp.minimum(q, z) - q))).solve(cp.CLARABEL)
    assert q.value == pytest.approx(100 + 10 * (2 - 0.5), rel=1e-3)


def test_arrays_are_treated_entry_by_entry():
    mean = np.arange(1.0, 7).reshape(2, 3)
    Z, X = dro.Uncertain(dro.MeanMAD(mean, 0.5, 0, 9)), cp.Variable((2, 3))
    X.value, eps = mean[::-1], np.array([0.1, 0.5, 0.9])
    atom = dro.sup_cvar(cp.abs(Z - X), eps)
    assert atom.shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        z = dro.Uncertain(dro.MeanMAD(mean[i, j], 0.5, 0, 9))
        assert atom.value[i, j] == pytest.approx(dro.sup_cvar(cp.abs(z - X[i, j]), eps[j]).value)
    assert dro.worst_case_distribution(atom, (1, 2)).sample(4, 0).shape == (4, 2, 3)


def test_two_uncertains_are_not_assumed_independent_and_one_is_itself():
    ambiguity = dro.MeanMAD(0, 0.5, -1, 1, independent=True)
    y, z = dro.Uncertain(ambiguity), dro.Uncertain(ambiguity)
    assert dro.sup_expectation(cp.abs(y - z)).value == pytest.approx(1)
    assert dro.sup_expectation(cp.abs(z - z)).value == 0


def test_an_operator_inside_another():
    z, x = dro.Uncertain(MAD), cp.Variable(2)
    inner = MODELS["linear"][1](z - x)
    outer = dro.sup_expectation(cp.pos(inner - z[0]))
    optimum = cp.Problem(cp.Minimize(outer), [x == 0]).solve(cp.HIGHS)
    expected = dro.sup_expectation(cp.pos(inner.value - z[0])).value
    assert [optimum, outer.value] == pytest.approx([expected] * 2)
    assert len(dro.explain(outer).atoms) == 2


@pytest.mark.parametrize(
    "ambiguity",
    [
        dro.MeanMAD(MEAN, 0),
        dro.MeanMADBeta(MEAN, 0, 0.5, 0, 9),
        dro.Chebyshev(MEAN, np.zeros((2, 2))),
    ],
)
def test_zero_dispersion_gives_the_nominal_model(ambiguity):
    z = dro.Uncertain(ambiguity)
    y = dro.DecisionRule(2, z)
    cost = dro.sup_cvar(cp.sum_squares(y - 2 * z) + cp.exp(z[0]), 0.1)
    problem = cp.Problem(cp.Minimize(cost), [dro.robust(y >= z), dro.chance(y[0] <= z[1], 0.1)])
    assert problem.solve(cp.CLARABEL) == pytest.approx(np.e)
    assert dro.explain(problem).exact


def test_a_variable_that_cancels_still_gets_a_value():
    z, x = dro.Uncertain(dro.MeanMAD(0, 1)), cp.Variable(nonneg=True)
    assert cp.Problem(cp.Minimize(dro.sup_expectation(x * z + 1))).solve() == pytest.approx(1)
    assert x.value is not None


def test_unbounded_support_restricts_the_decision_where_it_must():
    z, x = dro.Uncertain(dro.MeanMAD(1, 0.5, 0)), cp.Variable(2)
    atom = dro.sup_expectation(cp.exp(x * z))
    cp.Problem(cp.Maximize(cp.sum(x)), [atom <= 5]).solve(cp.CLARABEL)
    assert x.value == pytest.approx(0, abs=1e-6)
    x.value = [1, -1]
    assert atom.value == pytest.approx([np.inf, 0.25 + 0.75 / np.e])


def test_explain_prints_and_escapes():
    z = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10), name="<b>")
    report = dro.explain(dro.sup_expectation(cp.abs(z)) <= 6)
    assert (report.exact, report.method) == (True, "three-point")
    assert "Postek" in report.reference and "exact" in str(report)
    assert "<b>" not in report._repr_html_()


def test_a_large_product_law_stays_factored():
    z = dro.Uncertain(dro.MeanMAD(np.full(60, 5.0), 1.5, 0, 10, independent=True))
    law = dro.worst_case_distribution(dro.sup_expectation(cp.sum(cp.abs(z - 4))))
    assert law.sample(2000, 0).mean() == pytest.approx(5, abs=0.03)
    assert law.marginal(7).weights == pytest.approx([0.15, 0.7, 0.15])
    with pytest.raises(dro.TooLargeError, match="sample"):
        _ = law.points


def test_explain_reads_past_partial_optimize():
    x, y = cp.Variable(), cp.Variable()
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - y)), [y >= 1]), opt_vars=[y])
    assert dro.explain(inner + dro.sup_expectation(cp.abs(dro.Uncertain(MAD)[0] - x))).exact
