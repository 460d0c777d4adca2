"""Rules with breakpoints, against linear programmes over laws on a grid."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dro_toolkit as dro

MEAN, MAD = np.array([1.0, -0.5]), np.array([0.6, 0.35])
LOW, HIGH = np.array([-1.0, -2.0]), np.array([4.0, 1.0])
OFF_MEAN = np.array([[0.0, 2.5], [-1.0, 0.5]])
SAMPLES = np.array([[0.0, 0.0], [2.0, -1.5], [3.0, 0.5]])
GRID = np.array(list(itertools.product(np.arange(-1, 4.1, 0.5), np.arange(-2, 1.1, 0.5))))

LOSSES = {
    "affine": lambda y, z, m: y[0] - 2 * y[1] + z[0],
    "maximum": lambda y, z, m: m.maximum(y[0] - z[1], 2 * y[1]) + 0.5 * y[0],
    "maxima": lambda y, z, m: m.abs(y[0] - z[1]) + m.maximum(y[1], z[0]),
    "square": lambda y, z, m: m.square(y[0] + z[1]),
    "exp": lambda y, z, m: m.exp(y[0] / 4),
    "norm": lambda y, z, m: np.hypot(*y) if m is np else cp.norm(y),
}


def drawn(ambiguity, breakpoints, loss, seed=0):
    """A loss at a random rule, as an expression and on the grid."""
    z, rng = dro.Uncertain(ambiguity), np.random.default_rng(seed)
    y = dro.DecisionRule(2, z, breakpoints=breakpoints)
    for variable in y.variables():
        variable.value = rng.normal(size=variable.shape)
    return LOSSES[loss](y, z, cp), LOSSES[loss](y.at(GRID).T, GRID.T, np)


def over_mean_mad(values, at_most=False, eps=1.0):
    """The largest CVaR; the variables are the law, and its part in the tail."""
    zero, eye = np.zeros((2, len(GRID))), np.eye(len(GRID))
    spread = np.hstack([np.abs(GRID - MEAN).T, zero])
    equal = np.vstack([np.kron(np.eye(2), np.ones(len(GRID))), np.hstack([GRID.T, zero])])
    below = np.vstack([np.hstack([-eye, eye]), spread, -spread])
    limits = np.concatenate([zero[0], MAD, -MAD * (not at_most)])
    return -linprog(np.append(zero[0], -values / eps), below, limits, equal, [1, eps, *MEAN]).fun


def over_ball(values, radius, norm):
    """``values`` has a row for each sample, or one for all."""
    cost = np.linalg.norm(SAMPLES[:, None] - GRID, norm, axis=2)
    sources = np.kron(np.eye(3), np.ones(len(GRID)))
    gains = np.broadcast_to(values, cost.shape).ravel()
    return -linprog(-gains, cost.reshape(1, -1), [radius], sources, np.full(3, 1 / 3)).fun


def check(operator, right, exact):
    assert dro.explain(operator).exact == exact
    if exact:
        assert operator.value == pytest.approx(right, rel=1e-6, abs=1e-6)
    else:
        assert right - 1e-6 <= operator.value < np.inf


@pytest.mark.parametrize(
    ("loss", "breakpoints", "at_most"),
    [
        ("affine", OFF_MEAN, False),
        ("maximum", OFF_MEAN, False),
        ("maximum", MEAN, True),
        ("maxima", MEAN, True),
        ("square", OFF_MEAN, False),
    ],
)
def test_unknown_dependence_is_exact_for_any_breakpoints(loss, breakpoints, at_most):
    expr, values = drawn(dro.MeanMAD(MEAN, MAD, LOW, HIGH, at_most=at_most), breakpoints, loss)
    mean, right = dro.sup_expectation(expr), over_mean_mad(values, at_most)
    check(mean, right, True)
    check(dro.sup_cvar(expr, 0.3), over_mean_mad(values, at_most, 0.3), True)
    law = dro.worst_case_distribution(mean)
    place = np.abs(law.points[:, None] - GRID).sum(axis=2).argmin(axis=1)
    assert law.weights @ values[place] == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("loss", ["maxima", "norm", "square"])
def test_independence_is_exact_with_a_break_at_the_mean(loss):
    ambiguity = dro.MeanMAD(MEAN, MAD, LOW, HIGH, independent=True)
    expr, values = drawn(ambiguity, MEAN, loss)
    ends = [MAD / 2 / np.abs(end - MEAN) for end in (LOW, HIGH)]
    weights = (GRID == LOW) * ends[0] + (GRID == HIGH) * ends[1] + (GRID == MEAN) * (1 - sum(ends))
    check(dro.sup_expectation(expr), weights.prod(axis=1) @ values, True)
    expr, values = drawn(ambiguity, OFF_MEAN, loss)
    check(dro.sup_expectation(expr), weights.prod(axis=1) @ values, False)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_box_is_exact_and_the_envelope_is_safe(loss):
    expr, values = drawn(dro.Box(LOW, HIGH), OFF_MEAN, loss)
    worst = dro.sup_value(expr)
    check(worst, values.max(), True)
    assert dro.worst_scenario(worst).value == pytest.approx(values.max())
    check(dro.sup_value(expr, method="breakpoints"), values.max(), False)


def test_a_budget_and_a_ball():
    expr, values = drawn(dro.Budget(MEAN, [2, 1], 1.5), MEAN, "affine")
    sizes = np.abs(GRID - MEAN) / [2, 1]
    inside = (sizes.max(axis=1) <= 1) & (sizes.sum(axis=1) <= 1.5)
    check(dro.sup_value(expr), values[inside].max(), True)
    assert dro.worst_scenario(dro.sup_value(expr)).value == pytest.approx(values[inside].max())
    for norm in (1, 2):
        ball = dro.Wasserstein(SAMPLES, 0.4, norm=norm, lower=LOW, upper=HIGH)
        expr, values = drawn(ball, OFF_MEAN, "maxima")
        check(dro.sup_expectation(expr), over_ball(values, 0.4, norm), norm == 1)
    check(dro.sup_expectation(expr, method="breakpoints"), over_ball(values, 0.4, 2), False)


@pytest.mark.parametrize(
    ("kind", "breakpoints"),
    [
        (lambda upper: dro.MeanMAD(MEAN, MAD, LOW, upper), OFF_MEAN),
        (lambda upper: dro.MeanMAD(MEAN, MAD, LOW, upper, independent=True), MEAN),
        (lambda upper: dro.Wasserstein(SAMPLES, 0.4, lower=LOW, upper=upper), OFF_MEAN),
    ],
)
def test_an_infinite_end_is_the_limit_of_distant_ones(kind, breakpoints):
    far, endless = (drawn(kind([end, 1]), breakpoints, "maxima", 1)[0] for end in (1e4, np.inf))
    mean = dro.sup_expectation(endless)
    assert mean.value == pytest.approx(dro.sup_expectation(far).value, abs=2e-3)
    assert dro.explain(mean).exact and dro.sup_value(endless).value == np.inf


def test_tails_are_safe():
    expr, values = drawn(dro.MeanMAD(MEAN, MAD, LOW, HIGH), OFF_MEAN, "maximum")
    check(dro.sup_cvar(expr, 0.3, method="breakpoints"), over_mean_mad(values, eps=0.3), False)
    quantile = dro.sup_quantile(expr, 0.3).value
    assert over_mean_mad(1.0 * (values > quantile + 1e-6)) <= 0.3 + 1e-9
    level = np.quantile(values, 0.9)
    check(dro.sup_probability(expr >= level), over_mean_mad(1.0 * (values >= level)), False)


SETS = {
    "independent": lambda: dro.MeanMAD(MEAN, MAD, LOW, HIGH, independent=True),
    "half-open": lambda: dro.MeanMAD(MEAN, MAD, LOW),
    "Chebyshev": lambda: dro.Chebyshev(MEAN, np.diag(MAD**2)),
    "Ellipsoid": lambda: dro.Ellipsoid(MEAN, np.diag(MAD)),
    "Wasserstein": lambda: dro.Wasserstein(SAMPLES, 0.2, norm=2, lower=LOW),
    "Scenarios": lambda: dro.Scenarios(GRID[::7]),
}


@pytest.mark.parametrize("name", SETS)
def test_never_worse_than_the_affine_rule(name):
    def optimum(breakpoints):
        z = dro.Uncertain(SETS[name]())
        y = dro.DecisionRule((), z, breakpoints=breakpoints)
        cost = dro.sup_cvar(cp.maximum(y, 0.5 * y + z[1]), 0.5) + dro.sup_expectation(y)
        rules = [dro.chance(y >= z[0] - 1, 0.1), dro.chance(y >= 1 - z[0], 0.1)]
        return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)

    assert optimum([1, 0]) <= optimum(None) + 1e-5


@pytest.mark.parametrize(("unit", "shift", "upper"), [(1e-6, 0, 5), (1, 1e3, 5), (1e6, -2, np.inf)])
def test_a_rule_follows_a_hinge_in_any_units(unit, shift, upper):
    mean, lower, upper = unit * (np.array([1, -1, upper]) + shift)
    z = dro.Uncertain(dro.MeanMAD(mean, 0.5 * unit, lower, upper))
    y = dro.DecisionRule((), (mean - z) / unit, breakpoints=0)
    rules = [dro.robust(y >= (z - mean) / unit), dro.robust(y >= 0)]
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(y)), rules)
    assert problem.solve(cp.HIGHS) == pytest.approx(0.25, abs=1e-6) and dro.explain(problem).exact


def test_a_bend_along_a_sum_in_an_equation_and_after_pickling():
    z = dro.Uncertain(dro.MeanMAD(MEAN, MAD, LOW, HIGH))
    over, under = (dro.DecisionRule((), cp.sum(z), breakpoints=[0.5, 9]) for _ in range(2))
    rules = [dro.robust(c) for c in (over - under == cp.sum(z) - 0.5, over >= 0, under >= 0)]
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(over + under)), rules)
    problem, over, under, rules = pickle.loads(pickle.dumps((problem, over, under, rules)))
    right = over_mean_mad(np.abs(GRID.sum(axis=1) - 0.5))
    assert problem.solve(cp.HIGHS) == pytest.approx(right, abs=1e-6)
    assert over.at([-1, 2.5]) == pytest.approx([0, 2], abs=1e-6)
    assert dro.simulate(over + under, GRID).mean == pytest.approx(np.abs(GRID.sum(1) - 0.5).mean())
    assert rules[0].violation() < 1e-6


def test_an_inventory_over_many_periods():
    """Each period's cost bounded on its own, by hand, gives 4205.95; the affine rule 4332.9."""
    past = np.tri(24, k=-1, dtype=bool)
    shock = dro.Uncertain(dro.MeanMAD(np.zeros(24), 20, -40, 40))
    order = dro.DecisionRule(24, shock, depends_on=past, breakpoints=0)
    stock = cp.cumsum(order - 200 - (np.eye(24) + 0.25 * past) @ shock)
    short = np.append(np.full(23, 0.4), 4)
    cost = 0.1 * cp.sum(order) + cp.sum(cp.maximum(0.02 * stock, cp.multiply(-short, stock)))
    limits = [dro.robust(order >= 0), dro.robust(order <= 260)]
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(cost)), limits)
    assert problem.solve(cp.HIGHS) == pytest.approx(4205.95, abs=0.01)


def test_bracket_and_worst_scenario_where_the_rule_is_only_safe():
    z = dro.Uncertain(dro.Ellipsoid([0, 0], np.eye(2)))
    y = dro.DecisionRule(2, z, breakpoints=0)
    cost = dro.sup_value(cp.sum(y))
    problem = cp.Problem(cp.Minimize(cost), [dro.robust(y >= z), dro.robust(y >= -z)])
    bounds = dro.bracket(problem, tolerance=0.4)
    assert bounds.lower - 1e-6 <= np.sqrt(2) <= bounds.upper + 1e-6 <= 2 + 1e-5
    assert dro.worst_scenario(cost).value <= cost.value + 1e-6

    z = dro.Uncertain(dro.MeanMAD(MEAN, MAD, LOW, HIGH, independent=True))
    y = dro.DecisionRule(2, z, breakpoints=MEAN)
    cost = dro.sup_expectation(cp.max(y), method="breakpoints")
    bounds = dro.bracket(cp.Problem(cp.Minimize(cost), [dro.robust(y >= cp.abs(z - MEAN))]))
    assert bounds.lower == pytest.approx(0.6, abs=1e-6) and bounds.upper <= 0.95 + 1e-6


def test_breakpoints_by_label_and_bad_ones():
    z = dro.Uncertain(dro.Box(pd.Series({"a": 0, "b": 0}), 4))
    y = dro.DecisionRule((), z, breakpoints=pd.DataFrame([[3, 9], [1, 9]], index=["b", "a"]))
    for variable in y.variables():
        variable.value = np.ones(variable.shape)
    assert y.at([2, 2]) == 1 + 4 + 1 and y.at([0, 4]) == 1 + 4 + 1
    for bad, words in (([1, 2, 3], "further last axis"), (np.inf, "finite"), ("mean", "numbers")):
        with pytest.raises(dro.InvalidArgumentError, match=words):
            dro.DecisionRule((), z, breakpoints=bad)
    with pytest.raises(dro.UnsupportedError, match="affine in the uncertain data"):
        dro.sup_value(dro.DecisionRule((), cp.square(z), breakpoints=1))


def test_the_value_of_a_minimum_of_bent_rules_is_refused_clearly():
    z = dro.Uncertain(dro.MeanMAD([2, 0], [0.8, 0.9], [0, -2], [4, 3]))
    rule = dro.DecisionRule(2, z, breakpoints=1)
    for variable in rule.variables():
        variable.value = np.cos(np.arange(variable.size))
    with pytest.raises(dro.UnsupportedError, match="not convex"):
        _ = dro.sup_expectation(cp.min(rule)).value
