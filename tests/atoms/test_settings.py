"""A parameter for radius, gamma or eps gives what a model built from its value gives."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

pytestmark = pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")

ROWS = np.array([[1.0, 2.5], [2, 0.5], [3, 1.5], [0.5, 1], [1.5, 3]])
MEAN, COV = np.array([1.0, 2.0]), np.array([[0.25, 0.05], [0.05, 0.16]])
RADII, BUDGETS, LEVELS = (0, 0.3, 2), (0, 0.4, 1.5, 7), (0.05, 0.45, 0.98)


def ball(radius, **keywords):
    return dro.Uncertain(dro.Wasserstein(ROWS, radius, **keywords))


def reweighted(radius, kind):
    return dro.Uncertain(dro.Divergence(ROWS, radius, kind=kind))


def budget(gamma):
    return dro.Uncertain(dro.Budget(MEAN, [1, 0.5], gamma))


def gelbrich(radius):
    return dro.Uncertain(dro.Gelbrich(MEAN, COV, radius))


def mean_mad(**keywords):
    return dro.Uncertain(dro.MeanMAD(MEAN, 0.4, 0, 4, **keywords))


def hinge(z, x):
    return dro.sup_expectation(cp.maximum(z @ x, 3 - z[0]))


def second_stage(z, x):
    y = cp.Variable(nonneg=True)
    return dro.sup_expectation(
        dro.recourse(cp.Minimize(y), [y >= z[0] - x[0], y >= z[1] - x[1]], [y])
    )


def two_rows(z, x, eps, **keywords):
    return dro.chance([z @ x <= 0, z[0] * x[1] - z[1] <= 0], eps, **keywords).expr


def by_events(z, x):
    rule = dro.DecisionRule((), z, events=[[0, 1], [2, 3, 4]])
    return dro.sup_expectation(cp.abs(rule - z @ x)) + dro.sup_value(cp.abs(rule))


MODELS = {
    "order 1": (lambda p, x: hinge(ball(p), x), RADII, True),
    "box": (lambda p, x: hinge(ball(p, lower=0, upper=4, scale=[1, 2]), x), RADII, True),
    "box, CVaR": (lambda p, x: dro.sup_cvar(-ball(p, lower=-3) @ x, 0.5), (0, 0.1, 9), True),
    "box, eps": (lambda p, x: dro.sup_cvar(-ball(0.2, lower=-3) @ x, p), (0.01, 0.5), True),
    "label": (lambda p, x: hinge(ball(p, scale=[1, 0]), x), RADII, True),
    "order 2": (lambda p, x: hinge(ball(p, order=2, norm=2), x), RADII, True),
    "square": (lambda p, x: dro.sup_expectation((ball(p, order=2) @ x) ** 2), RADII, True),
    "order inf": (lambda p, x: hinge(ball(p, order=np.inf), x), RADII, True),
    "order inf, box": (lambda p, x: hinge(ball(p, order=np.inf, upper=3.5), x), RADII, False),
    "kl": (lambda p, x: hinge(reweighted(p, "kl"), x), RADII, True),
    "chi2": (lambda p, x: dro.sup_cvar(reweighted(p, "chi2") @ x, 0.7), RADII, True),
    "tv": (lambda p, x: cp.sum(hinge(reweighted(p, "tv"), cp.vstack([x, [1, 2]]).T)), RADII, True),
    "support": (lambda p, x: dro.sup_value(ball(p, lower=0, upper=4) @ x), RADII, False),
    "chance": (lambda p, x: dro.chance(ball(p) @ x <= 0, 0.3).expr, RADII, False),
    "given": (
        lambda p, x: dro.sup_expectation((z := ball(p)) @ x, given=z[0] >= 1),
        (0, 0.1),
        False,
    ),
    "events": (lambda p, x: by_events(ball(p, lower=0, upper=4), x), (0, 0.3), False),
    "recourse": (lambda p, x: second_stage(ball(p, lower=0, upper=4), x), (0, 0.3), False),
    "offset": (lambda p, x: dro.sup_quantile(ball(p)[0] + cp.abs(x[0]), 0.3), RADII, True),
    "nested": (
        lambda p, x: hinge(mean_mad(), x) + dro.sup_value(budget(1)[0] + hinge(ball(p), x)),
        RADII,
        True,
    ),
    "budget": (
        lambda p, x: cp.sum(dro.sup_value(cp.vstack([x, [1, -3]]) @ budget(p))),
        BUDGETS,
        True,
    ),
    "budget, curved": (lambda p, x: dro.sup_value(cp.sum_squares(budget(p) - x)), BUDGETS, False),
    "cantelli": (
        lambda p, x: dro.sup_quantile(dro.Uncertain(dro.Chebyshev(MEAN, COV)) @ x, p),
        LEVELS,
        True,
    ),
    "bonferroni": (
        lambda p, x: two_rows(
            dro.Uncertain(dro.Chebyshev(MEAN, COV)), x, p, joint=True, weights=[1, 3]
        ),
        LEVELS,
        True,
    ),
    "gelbrich": (lambda p, x: dro.sup_cvar(gelbrich(p) @ x, 0.2), RADII, True),
    "gelbrich, both": (lambda p, x: dro.sup_quantile(gelbrich(p) @ x, p), LEVELS, True),
    "gelbrich, pieces": (lambda p, x: hinge(gelbrich(p), x), (0.1, 0.3), True),
    "cvar": (lambda p, x: dro.sup_cvar(mean_mad() @ x, p), LEVELS, True),
    "both": (lambda p, x: dro.sup_cvar(ball(p) @ x, p), LEVELS, True),
    "joint": (lambda p, x: two_rows(ball(0.1), x, p, joint=True), LEVELS, True),
    "samples": (lambda p, x: dro.sup_quantile(ball(0) @ x, p), LEVELS, False),
    "independent": (lambda p, x: dro.sup_quantile(mean_mad(independent=True) @ x, p), LEVELS, True),
}


def model(build, setting):
    x = cp.Variable(2)
    cost = build(setting, x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= -0.5]), cost


@pytest.mark.parametrize("name", MODELS)
def test_a_re_solve_is_the_model_built_from_the_value(name):
    (build, values, dpp), parameter = MODELS[name], cp.Parameter()
    problem, cost = model(build, parameter)
    assert problem.is_dpp() == dpp and cost.value is None
    for parameter.value in values:
        fresh, _ = model(build, float(parameter.value))
        expected = pytest.approx(fresh.solve(cp.CLARABEL), rel=1e-5, abs=1e-6)
        assert problem.solve(cp.CLARABEL) == expected and cost.value == expected
        assert dro.explain(problem).exact == dro.explain(fresh).exact


@pytest.mark.parametrize("name", ["order 1", "support", "offset", "cvar", "samples", "budget"])
def test_copies_checks_and_bad_values(name):
    parameter = cp.Parameter(value=0.3)
    problem, _ = model(MODELS[name][0], parameter)
    twins = copy.deepcopy((problem, parameter)), pickle.loads(pickle.dumps((problem, parameter)))
    first = dro.solve(problem)
    for twin, own in twins:
        own.value = 0.7
        expected = model(MODELS[name][0], 0.7)[0].solve(cp.HIGHS)
        assert twin.solve() == pytest.approx(expected, rel=1e-6) and dro.verify(twin).ok
    assert problem.solve(cp.HIGHS) == pytest.approx(first, rel=1e-6)
    parameter.value = -1
    with pytest.raises(dro.DROError, match="(radius|gamma|eps) is -1"):
        problem.solve(cp.HIGHS)


def test_values_laws_and_conditional_sets_follow():
    radius, eps = cp.Parameter(name="r", value=0.1), cp.Parameter(2, value=np.array([0.2, 0.4]))
    own = dro.Wasserstein([1.0, 2, 3, 4, 5], 2 * radius, upper=9)
    z, given = dro.Uncertain(own), dro.Uncertain(dro.Conditional(own, lambda z: [z <= 20]))
    mean, tail = dro.sup_expectation(z), dro.sup_probability(z >= np.array([6, 7]))
    levels, other = dro.sup_quantile(z, eps), dro.sup_expectation(given)
    assert "r" in repr(own) and own._repr_html_() and mean.value == pytest.approx(3.2, rel=1e-7)
    radius.value = 0.05
    law = dro.worst_case_distribution(mean)
    assert [law.weights @ law.points, other.value] == pytest.approx([3.1, 3.1], rel=1e-6)
    assert tail.value == pytest.approx([0.1, 0.05], rel=1e-7)
    radius.value, eps.value = 0, np.array([0.4, 0.1])
    assert levels.value == pytest.approx([3, 5], rel=1e-9)


def test_an_equation_and_an_infinite_worst_case_follow():
    size, x = cp.Parameter(value=0), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 1)), [dro.robust(budget(size) @ x == x @ MEAN)])
    bounded = cp.Problem(cp.Minimize(x[0]), [dro.robust(ball(size)[0] <= x[0])])
    assert [problem.solve(cp.HIGHS), bounded.solve(cp.HIGHS)] == pytest.approx([0, 3], abs=1e-8)
    size.value = 0.5
    assert problem.solve(cp.HIGHS) == pytest.approx(2, abs=1e-8)
    with pytest.raises(dro.UnboundedError, match="infinite at the present parameters"):
        bounded.solve(cp.HIGHS)


def test_a_parameter_without_a_value_is_named():
    problem, _ = model(MODELS["order 1"][0], cp.Parameter(name="reach"))
    with pytest.raises(cp.error.ParameterError, match="reach"):
        problem.solve(cp.HIGHS)


def test_a_variable_is_no_setting():
    with pytest.raises(dro.InvalidSetError, match="radius holds a Variable"):
        ball(cp.Variable())
    with pytest.raises(dro.InvalidSetError, match=r"gamma has shape \(2,\)"):
        budget(cp.Parameter(2))
    with pytest.raises(dro.InvalidArgumentError, match="eps must be one number"):
        two_rows(ball(0.1), cp.Variable(2), cp.Parameter(2), joint=True)
