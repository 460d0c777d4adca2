"""Rules with events, and equations and products with rules."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.rules.decision_rules.test_breakpoints import GRID, HIGH, LOW, SAMPLES, over_ball


def test_the_financial_plan_of_birge_and_louveaux():
    paths = np.array(list(itertools.product([[1.25, 1.14], [1.06, 1.12]], repeat=3)))
    gain = dro.Uncertain(dro.Scenarios(paths))
    nodes = [np.arange(8).reshape(2**t, -1) for t in range(4)]
    *held, end = (dro.DecisionRule(2, gain, False, events=events) for events in nodes)
    rules = [cp.sum(held[0]) == 55, gain[2] @ held[2] - end[0] + end[1] == 80]
    rules += [gain[t] @ held[t] == cp.sum(held[t + 1]) for t in range(2)]
    rules += [amounts >= 0 for amounts in (*held, end)]
    utility = dro.inf_expectation(end[0] - 4 * end[1])
    problem = cp.Problem(cp.Maximize(utility), [dro.robust(rule) for rule in rules])
    problem, utility, held = pickle.loads(pickle.dumps((problem, utility, held)))
    assert dro.solve(problem) == pytest.approx(-1.514, abs=1e-3) and dro.explain(problem).exact
    assert held[0].at(paths[0]) == pytest.approx([41.5, 13.5], abs=0.05)
    assert held[1].at(paths[0], event=1) == pytest.approx([36.7, 22.4], abs=0.05)
    assert dro.simulate(utility, paths).mean == pytest.approx(-1.514, abs=1e-3)
    assert dro.simulate(utility, dro.Scenarios(paths[:1]), 5).mean == pytest.approx(24.8, abs=0.01)
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6
    assert dro.bracket(problem).lower == pytest.approx(-1.514, abs=1e-3)
    with pytest.raises(dro.UnsupportedError, match="is not listed"):
        dro.simulate(utility, paths + 0.01)


def test_equal_points_may_lie_in_different_events():
    z = dro.Uncertain(dro.Scenarios([1, 1, 3, 7], [0.2, 0.3, 0.5, 0]))
    y = dro.DecisionRule((), z, False, events=[[0], [1, 2], [3]])
    mean = dro.sup_expectation(y)
    problem = cp.Problem(cp.Minimize(mean), [dro.robust(y >= z)])
    assert dro.solve(problem) == pytest.approx(0.2 + 0.8 * 3) and dro.verify(problem).ok
    y.variables()[0].value = np.array([[1.0], [3], [8]])
    assert dro.sup_expectation(y, given=z <= 2).value == pytest.approx(2.2)
    assert dro.sup_probability(y >= 2).value == pytest.approx(0.8)
    assert dro.worst_case_distribution(mean).weights == pytest.approx([0.5, 0.5])
    worst = dro.worst_scenario(dro.sup_value(y - z))
    assert (worst.point, worst.value) == pytest.approx((1, 2))
    with pytest.raises(dro.UnsupportedError, match="several events"):
        y.at(1)


@pytest.mark.parametrize(("norm", "breakpoints"), [(1, None), (1, [2.5, -1]), (np.inf, None)])
def test_mass_keeps_the_event_of_its_sample(norm, breakpoints):
    z = dro.Uncertain(dro.Wasserstein(SAMPLES, 0.4, norm=norm, lower=LOW, upper=HIGH))
    y = dro.DecisionRule(2, z, breakpoints=breakpoints, events=[[2, 0], [1]])
    for seed, variable in enumerate(y.variables()):
        variable.value = np.random.default_rng(seed).normal(size=variable.shape)
    loss = cp.maximum(y[0], y[1] - z[0]) + y[1]
    rules = np.array([y.at(GRID, event=k).T for k in (0, 1, 0)])
    values = np.maximum(rules[:, 0], rules[:, 1] - GRID[:, 0]) + rules[:, 1]
    mean, worst = dro.sup_expectation(loss), dro.sup_value(loss)
    assert mean.value == pytest.approx(over_ball(values, 0.4, norm), abs=1e-6)
    assert worst.value == pytest.approx(values.max()) and dro.explain([mean, worst]).exact
    assert dro.worst_scenario(worst).value == pytest.approx(values.max())
    assert mean.value <= dro.sup_cvar(loss, 0.5).value <= dro.sup_quantile(loss, 0.1).value + 1e-6
    assert y.at(SAMPLES + 0.1) == pytest.approx(y.at(SAMPLES + 0.1, event=[0, 1, 0]))
    with pytest.raises(dro.UnsupportedError, match="with events"):
        dro.sup_expectation(cp.square(y[0]))


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([[0], [1]], "leaves out scenario 2"),
        ([[0, 1], [1, 2]], r"events\[1\]\[0\] is 1"),
        ([[0, 1, 3]], "0 to 2"),
        ([0, 1, 2], "must be a list"),
        ([[0, 1, 2], []], "at least one"),
        (3, "must be lists"),
    ],
)
def test_bad_events(events, words):
    with pytest.raises(dro.InvalidArgumentError, match=words):
        dro.DecisionRule((), dro.Uncertain(dro.Scenarios([1, 2, 3])), events=events)


def test_events_need_scenarios_and_an_operator():
    with pytest.raises(dro.InvalidArgumentError, match="exactly one Uncertain"):
        dro.DecisionRule((), dro.Uncertain(dro.Box(0, 1)), events=[[0]])
    y = dro.DecisionRule((), dro.Uncertain(dro.Scenarios([1, 2])), events=[[0], [1]])
    with pytest.raises(dro.DROError, match="outside any operator"):
        cp.Problem(cp.Minimize(y)).solve(cp.HIGHS)
    with pytest.raises(dro.InvalidArgumentError, match="from 0 to 1"):
        y.at(1, event=2)


def test_any_equation_or_product_over_finitely_many_points():
    z = dro.Uncertain(dro.Scenarios([[1.0, 2], [2, 1], [3, 3]]))
    fee = dro.Uncertain(dro.Scenarios([1, 3]))
    feed = dro.DecisionRule((), z)
    cost = dro.sup_value(cp.sqrt(fee) * feed * z[0])
    problem = cp.Problem(cp.Minimize(cost), [dro.robust(z[0] * feed == z[1])])
    assert problem.solve(cp.HIGHS) == pytest.approx(3 * np.sqrt(3)) and dro.explain(problem).exact
    assert feed.at([2, 1]) == pytest.approx(0.5)
    assert dro.worst_scenario(cost).point == pytest.approx([3, 3, 3])
    with pytest.raises(dro.UnboundedError, match="no variable can cancel"):
        cp.Problem(cp.Minimize(0), [dro.robust(cp.square(z[0]) == z[1])]).solve(cp.HIGHS)


@pytest.mark.parametrize("breakpoints", [None, 7])
def test_prices_times_a_rule_in_other_coordinates(breakpoints):
    z = dro.Uncertain(dro.Box([-1, 1, 5, 6], [2, 3, 10, 8]))
    y = dro.DecisionRule(2, z[2:], breakpoints=breakpoints)
    for seed, variable in enumerate(y.variables()):
        variable.value = np.random.default_rng(seed).normal(size=variable.shape)
    worst = dro.sup_value(z[0] * y[0] + y[1] * (1 - z[1]) + z[0] * z[2] - 3 * z[1])
    p = np.array(list(itertools.product([-1, 2], [1, 3], [5, 7, 10], [6, 7, 8]))).T
    amounts = y.at(p[2:].T).T
    values = p[0] * amounts[0] + amounts[1] * (1 - p[1]) + p[0] * p[2] - 3 * p[1]
    assert worst.value == pytest.approx(values.max()) and dro.explain(worst).exact
    assert dro.worst_scenario(worst).point == pytest.approx(p[:, values.argmax()])
    equation = dro.robust(z[0] * y[0] == z[0] * z[2] + y[1])
    cp.Problem(cp.Minimize(0), [equation]).solve(cp.HIGHS)
    assert y.at([9, 6]) == pytest.approx([9, 0], abs=1e-6)
    with pytest.raises(dro.UnsupportedError):
        dro.sup_value(z[2] * y[0])
