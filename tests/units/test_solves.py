"""Whole problems far from unit scale, against values that are found by hand."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


def minimum(cost, constraints=(), solver=cp.CLARABEL):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=solver)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_the_cvar_of_a_square(unit):
    demand, q = dro.Uncertain(dro.MeanMAD(5 * unit, unit, 2 * unit, 9 * unit)), cp.Variable()
    risk = dro.sup_cvar(cp.square(demand - q), 0.2)
    # The two ends hold more than 0.2 of the mass, and the best q lies midway.
    assert minimum(risk) == pytest.approx((3.5 * unit) ** 2, rel=1e-5)
    assert risk.value == pytest.approx((3.5 * unit) ** 2, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4, 1e6])
@pytest.mark.parametrize("squares", [cp.sum_squares, lambda y: cp.sum(cp.square(y))])
def test_a_ball_that_is_written_with_squares(squares, unit):
    center, use = unit * np.array([5.0, 6.0, 4.0]), np.array([3.0, 2.0, 4.0])
    z = dro.Uncertain(dro.ConvexSet(3, lambda z: [squares(z - center) <= unit**2, z >= 0]))
    expected = use @ center + unit * np.linalg.norm(use)
    assert dro.sup_value(use @ z).value / expected == pytest.approx(1, abs=1e-6)
    excess = dro.sup_value(cp.sum(cp.pos(z - center)))
    assert excess.value / unit == pytest.approx(np.sqrt(3), rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e3, 1e6])
def test_the_guard_of_an_infinite_end_holds(unit):
    z, x = dro.Uncertain(dro.Box(0, [np.inf, 10 * unit])), cp.Variable(2, nonneg=True)
    worst = dro.sup_value(unit * cp.norm(cp.hstack([z @ x, 5 * unit - z[1]]) / unit))
    assert minimum(worst, [cp.sum(x) == 1]) == pytest.approx(np.sqrt(125) * unit, rel=1e-6)


@pytest.mark.parametrize("upper", [1e9, 1e12])
@pytest.mark.parametrize("in_tail", [False, True])
def test_a_tiny_probability_is_not_dropped(upper, in_tail):
    demand, q = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, upper)), cp.Variable(nonneg=True)
    shortage = cp.pos(demand - q)
    # The upper end adds 0.75 to the mean shortage, and the mean has the weight 0.85.
    limit = (
        dro.sup_cvar(shortage, 0.9) <= 1 / 0.9 if in_tail else dro.sup_expectation(shortage) <= 1
    )
    assert minimum(q, [limit], cp.HIGHS) == pytest.approx(5 - 0.25 / 0.85, rel=1e-6)


def test_scs_keeps_a_chance_constraint_in_thousands():
    def best(unit, solver):
        mean = unit * np.array([5.0, 4.0, 3.0])
        cov = np.outer(0.2 * mean, 0.2 * mean) * (0.7 * np.eye(3) + 0.3)
        given = dro.Conditional(dro.Chebyshev(mean, cov), lambda z: [z[1] >= 3.2 * unit])
        x = cp.Variable(3, nonneg=True)
        fits = dro.chance(dro.Uncertain(given) @ x <= 7 * unit, 0.01)
        return minimum(-mean @ x, [x <= 1, fits], solver) / unit

    assert best(1000, cp.SCS) == pytest.approx(best(1, cp.CLARABEL), rel=1e-3)


def test_large_features_with_small_coefficients_keep_their_accuracy():
    rng = np.random.default_rng(0)
    features, response = 1e5 * rng.normal(size=(30, 2)), rng.normal(size=30)
    z, slope = dro.Uncertain(dro.Scenarios(np.column_stack([features, response]))), cp.Variable(2)
    error = dro.sup_cvar(cp.square(z[:2] @ slope - z[2]), 1 - 1e-9)
    assert minimum(error) == pytest.approx(np.linalg.lstsq(features, response)[1][0] / 30, rel=1e-5)


def test_a_distant_cap_does_not_set_the_unit():
    demand, q = dro.Uncertain(dro.MeanMAD(5, 1, 2, 9)), cp.Variable()
    cost = dro.sup_expectation(cp.maximum(q - demand, 3 * (demand - q), demand - 1e12))
    assert minimum(cost, solver=cp.HIGHS) == pytest.approx(2, rel=1e-9)


def test_prices_and_parameters_are_in_the_users_units():
    demand, q = dro.Uncertain(dro.Chebyshev(5e4, std=1e4)), cp.Variable()
    extra = cp.Parameter(value=0.0)
    covered = dro.chance(demand + extra <= q, 0.2)
    problem = cp.Problem(cp.Minimize(3 * q), [covered])
    assert problem.is_dpp()
    for extra.value in (0.0, 1e4):
        problem.solve(solver=cp.CLARABEL)
        assert q.value == pytest.approx(7e4 + extra.value, rel=1e-7)
        assert covered.dual_value == pytest.approx(3, rel=1e-6)
