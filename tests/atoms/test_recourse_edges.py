"""`recourse` with structured variables, limits and costs of any size, and infeasible stages."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


def demand():
    """The worst law has 1/6 at 4, 11/15 at 10 and 1/10 at 20."""
    return dro.Uncertain(dro.MeanMAD(10, 2, 4, 20))


def excess(z, most=np.inf):
    y = cp.Variable(bounds=[0, most])
    return dro.recourse(cp.Minimize(y), [y >= z], [y])


@pytest.mark.parametrize(
    ("attribute", "entry", "right"),
    [
        ({"PSD": True}, (0, 1), 40),
        ({"symmetric": True}, (0, 1), 20),
        ({"diag": True}, (0, 0), 10),
        ({"sparsity": ([0, 1], [1, 0])}, (0, 1), 10),
    ],
)
@pytest.mark.filterwarnings("ignore:.*spars")
def test_variables_with_structure(attribute, entry, right):
    y = cp.Variable((2, 2), **attribute)
    stage = dro.recourse(cp.Minimize(cp.sum(y)), [y[entry] >= demand(), y >= 0], [y])
    assert dro.sup_expectation(stage).value == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("far", [1e15, 1e30, np.inf])
@pytest.mark.parametrize("kind", [np.array, lambda limits: cp.Parameter(2, value=limits)])
def test_a_far_limit_changes_nothing(far, kind):
    y = cp.Variable(2, nonneg=True)
    rows = [cp.sum(y) >= demand(), y <= kind([3, far])]
    atom = dro.sup_expectation(dro.recourse(cp.Minimize(y @ [1, 4]), rows, [y]))
    assert atom.value == pytest.approx(3 + 4 * 7, rel=1e-7)


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_other_constants_must_be_finite(bad):
    y = cp.Variable()
    with pytest.raises(dro.InvalidArgumentError, match="NaN or infinite"):
        dro.recourse(cp.Minimize(y), [y >= demand(), y <= bad], [y])


@pytest.mark.parametrize("cost", [cp.sum, cp.norm])
def test_a_large_row_does_not_excuse_an_infeasible_one(cost):
    opened, y = cp.Variable(value=1.0), cp.Variable(2, nonneg=True)
    rows = [y[0] >= demand(), y[0] <= 15 * opened, y[1] <= 1e7 * opened]
    assert dro.recourse(cp.Minimize(cost(y)), rows, [y]).at(20) == np.inf


@pytest.mark.parametrize("offset", [1e6, 1e8])
def test_data_far_from_zero(offset):
    level = cp.Variable(value=offset + 19.5)
    atom = dro.sup_expectation(excess(offset + demand() - level))
    assert atom.value == pytest.approx(0.05, rel=1e-5)


def test_a_penalty_does_not_hide_the_other_costs():
    y = cp.Variable(4, nonneg=True)
    stage = dro.recourse(cp.Minimize(y @ [3, 2, 1, 1e10]), [cp.sum(y) >= demand(), y <= 30], [y])
    assert stage.at(10) == pytest.approx(10, rel=1e-7)


@pytest.mark.parametrize(("most", "right"), [(np.inf, 0.2), (11, 0.5)])
def test_the_tail_of_a_stage_on_an_unbounded_support(most, right):
    z = dro.Uncertain(dro.Chebyshev(10, std=1))
    atom = dro.sup_probability(excess(z, most) >= 12)
    assert atom.value == pytest.approx(right, rel=1e-4) and dro.explain(atom).exact


def test_a_demand_past_the_infinity_of_highs_is_not_taken_for_the_one_before():
    z = dro.Uncertain(dro.Box(0, 1))
    assert dro.simulate(excess(z), np.array([0.5, 1e21])).values[1] == pytest.approx(1e21, rel=1e-7)


@pytest.mark.parametrize(
    "ambiguity", [dro.MeanMAD(10, 2, 4, 20), dro.Wasserstein([4.0, 20], 0.1, lower=0, upper=30)]
)
def test_a_best_case_that_is_always_infeasible_is_not_minus_infinity(ambiguity):
    with pytest.raises(dro.UnsupportedError, match="infinitely favourable"):
        _ = dro.inf_expectation(excess(dro.Uncertain(ambiguity), 8)).value


@pytest.mark.parametrize(
    ("ambiguity", "right"),
    [
        (dro.Box([0, -2], [4, 5]), 3),  # at (0, -2); the line misses the middle of the box
        (dro.Chebyshev([2, 0], std=[1, 1]), np.inf),
    ],
)
def test_the_lifted_rule_keeps_an_equation_on_a_flat_support(ambiguity, right):
    z, y = dro.Uncertain(ambiguity), cp.Variable()
    stage = dro.recourse(cp.Minimize(cp.abs(y)), [y == z[0] - 2 * z[1] - 1], [y])
    atom = dro.sup_expectation(stage, given=z[0] - z[1] == 2, method="lifted-recourse")
    assert atom.value == pytest.approx(right, rel=1e-6)


def test_a_second_stage_variable_outside_its_stage():
    z, y = demand(), cp.Variable(name="y")
    above, below = (dro.recourse(cp.Minimize(y), [y >= g, y >= 0], [y]) for g in (z - 10, 10 - z))
    assert dro.sup_expectation(above + below).value == pytest.approx(2, rel=1e-7)
    with pytest.raises(dro.InvalidArgumentError, match="y is a second-stage variable"):
        dro.sup_expectation(above + 2 * y)
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(above)), [y >= 5])
    with pytest.warns(UserWarning, match="y is a second-stage variable"):
        dro.solve(problem)
    assert not dro.verify(problem).ok


def test_large_costs_suit_clarabel():
    def optimum(money, solver):
        z = dro.Uncertain(dro.MeanMAD([20, 30], 5, 5, 50))
        x, y, short = (cp.Variable(shape, nonneg=True) for shape in (2, (2, 2), 2))
        cost = cp.sum(cp.multiply(np.array([[1, 5], [4, 3]]), y)) + 15 * cp.sum(short)
        rows = [cp.sum(y, axis=1) <= x, cp.sum(y, axis=0) + short >= z]
        stage = dro.recourse(cp.Minimize(money * cost), rows, [y, short])
        x.value = np.zeros(2)
        assert stage.at([20, 30]) == pytest.approx(750 * money, rel=1e-7)
        atom = dro.sup_cvar(stage, 0.3, method="lifted-recourse")
        return cp.Problem(cp.Minimize(3 * money * cp.sum(x) + atom)).solve(solver=solver) / money

    assert optimum(1e6, cp.CLARABEL) == pytest.approx(optimum(1, cp.HIGHS), rel=1e-5)


def test_a_penalty_does_not_hide_the_other_costs_in_a_problem():
    z = dro.Uncertain(dro.Budget([20, 30], 10, 1.5))
    x, y, short = (cp.Variable(shape, nonneg=True) for shape in (2, (2, 2), 2))
    cost = cp.sum(cp.multiply(np.array([[1, 5], [4, 3]]), y)) + 1e9 * cp.sum(short)
    rows = [cp.sum(y, axis=1) <= x, cp.sum(y, axis=0) + short >= z]
    atom = dro.sup_value(dro.recourse(cp.Minimize(cost), rows, [y, short]))
    # With x = (26, 39), the demands (30, 35) and (25, 40) both cost 147.
    optimum = cp.Problem(cp.Minimize(3 * cp.sum(x) + atom)).solve(solver=cp.HIGHS)
    assert optimum == pytest.approx(3 * 65 + 147, rel=1e-7)
