"""`verify` passes a right decision and fails a wrong one, in any units."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


def _stock(unit, shift=0.0):
    """Six stocks, whose worst total shortage is capped."""
    mean = shift + unit * np.arange(5.0, 11).reshape(2, 3)
    demand = dro.Uncertain(dro.MeanMAD(mean, unit, mean - 3 * unit, mean + 3 * unit))
    stock = cp.Variable((2, 3), name="stock")
    shortage = dro.sup_expectation(cp.pos(demand - stock))
    return cp.Problem(cp.Minimize(cp.sum(stock)), [shortage <= 0.2 * unit]), stock


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1, 0), (1e6, 0), (1, 1e5)])
def test_a_broken_constraint_is_found_with_its_entry(unit, shift):
    problem, stock = _stock(unit, shift)
    dro.solve(problem)
    report = dro.verify(problem)
    assert report.ok is True and str(report).startswith("Verified")
    stock.value = stock.value + unit * np.array([[1, 0, 0], [0, 0, -1]])
    report = dro.verify(problem)
    assert report.ok is False and "constraint 0" in str(report) and "entry [1, 2]" in str(report)


def test_the_objective_is_computed_without_the_hidden_variables():
    z = dro.Uncertain(dro.Wasserstein(np.array([[1.0, 2], [3, 1], [0, 4]]), 0.1))
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(dro.sup_cvar(z @ x, 0.5)), [cp.sum(x) == 1])
    for solver in (cp.HIGHS, cp.CLARABEL, cp.SCS):
        problem.solve(solver)
        assert dro.verify(problem).ok
    x.value = np.array([0.0, 1.0])
    assert "the objective" in str(dro.verify(problem))


def test_an_infinite_worst_case_never_verifies():
    z, x = dro.Uncertain(dro.Box(0, np.inf)), cp.Variable()
    problem = cp.Problem(cp.Minimize(0), [dro.robust(z * x <= 1e6)])
    dro.solve(problem)
    x.value = 1e-2
    assert not dro.verify(problem, tolerance=1).ok


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_variable_at_zero_is_judged_in_the_unit_of_the_data(unit):
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [x >= 0, x + y >= unit, y >= unit, x <= unit])
    dro.solve(problem)
    for x.value, ok in ((-1e-9 * unit, True), (-1e-5 * unit, False)):
        assert dro.verify(problem).ok is ok


def test_a_problem_without_a_decision_is_not_ok():
    problem, stock = _stock(1)
    assert "not been solved" in str(dro.verify(problem))
    problem = cp.Problem(problem.objective, [*problem.constraints, stock <= 0])
    problem.solve(cp.HIGHS)
    assert not dro.verify(problem).ok and "infeasible" in str(dro.verify(problem))
    with pytest.raises(dro.InvalidArgumentError, match="tolerance"):
        dro.verify(problem, tolerance=-1)


def test_a_safe_bound_on_the_wrong_side():
    bound, x = dro.sup_expectation(cp.logistic(dro.Uncertain(dro.Chebyshev(0, 8)))), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [x <= bound])
    with pytest.warns(UserWarning, match="Not safe here"):
        assert dro.solve(problem) == pytest.approx(bound.value, rel=1e-6)
    assert not dro.verify(problem).ok and "Not safe here" in str(dro.verify(problem))
