"""`solve` behaves as `Problem.solve`, in any units."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

UNITS = [1e-6, 1.0, 1e6]


@pytest.mark.parametrize("unit", UNITS)
def test_newsvendor_with_its_price_of_capacity(unit):
    # Scarf: the worst shortage at q is (hypot(std, q - mean) - (q - mean)) / 2.
    demand, q = dro.Uncertain(dro.Chebyshev(10 * unit, (4 * unit) ** 2)), cp.Variable()
    cap = q <= 13 * unit
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(cp.pos(demand - q))), [cap])
    assert problem.solve(method="dro") == pytest.approx(unit, rel=1e-5)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.solver_name == cp.CLARABEL
    assert q.value == pytest.approx(13 * unit, rel=1e-5)
    assert cap.dual_value == pytest.approx(0.2, rel=1e-3)
    assert dro.verify(problem).ok


@pytest.mark.parametrize("unit", UNITS)
def test_a_square_in_any_units(unit):
    demand, q = dro.Uncertain(dro.Box(2 * unit, 9 * unit)), cp.Variable()
    problem = cp.Problem(cp.Minimize(100 * dro.sup_value(cp.square(demand - q))))
    assert dro.solve(problem) == pytest.approx(100 * (3.5 * unit) ** 2, rel=1e-5)


def _with_cone(kind):
    x = cp.Variable(3, bounds=[-40, 900])
    weights = np.array([300.0, 2.0, 0.05])
    constraints = [weights @ x == 70, x[2] <= 30, x[0] >= 0.01]
    cost = np.array([5.0, 0.3, -0.01]) @ x
    if kind == "quadratic":
        cost += cp.sum_squares(cp.multiply(weights, x)) / 50
    constraints += {
        "second-order": [cp.SOC(100 - x[0], cp.multiply(weights, x))],
        "square": [cp.square(x[1]) <= 200 * x[0]],
        "exponential": [cp.ExpCone(-x[1] / 5, cp.Constant(2.0), 100 * x[0])],
        "power": [cp.PowCone3D(100 * x[0], x[2], x[1], 0.3)],
        "semidefinite": [cp.bmat([[x[0], x[1], 0], [x[1], 900, x[2]], [0, x[2], 40]]) >> 0],
    }.get(kind, [])
    return cp.Problem(cp.Maximize(-cost), constraints), x


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        *(("linear", solver) for solver in (None, "clarabel", cp.SCIPY)),
        *(("quadratic", solver) for solver in (None, cp.OSQP, cp.HIGHS, cp.ECOS)),
        *(("exponential", solver) for solver in (None, cp.ECOS, cp.SCS)),
        *(("semidefinite", solver) for solver in (None, cp.SCS)),
        *((kind, None) for kind in ("second-order", "square", "power")),
    ],
)
def test_values_and_duals_are_those_of_a_plain_solve(kind, solver):
    (plain, y), (problem, x) = _with_cone(kind), _with_cone(kind)
    plain.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert dro.solve(problem, solver) == pytest.approx(plain.value, rel=1e-5)
    assert x.value == pytest.approx(y.value, rel=2e-3, abs=1e-4)
    for ours, theirs in zip(problem.constraints, plain.constraints, strict=True):
        for a, b in zip(ours.dual_variables, theirs.dual_variables, strict=True):
            assert np.shape(a.value) == np.shape(b.value)
            assert a.value == pytest.approx(b.value, rel=5e-3, abs=1e-4)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("kind", [dro.Box, dro.Chebyshev])
def test_infeasible_and_unbounded(kind, unit):
    z = dro.Uncertain(dro.Box(0, unit) if kind is dro.Box else dro.Chebyshev(unit, unit**2))
    x = cp.Variable()
    shortage = dro.sup_expectation(cp.pos(z - x))
    problem = cp.Problem(cp.Minimize(x), [shortage <= 0.1 * unit, x <= 0.5 * unit])
    assert dro.solve(problem) == np.inf and problem.status == cp.INFEASIBLE and x.value is None
    problem = cp.Problem(cp.Maximize(x), [shortage <= 0.1 * unit])
    assert dro.solve(problem) == np.inf and problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("solver", [None, cp.CLARABEL])
@pytest.mark.parametrize("unit", UNITS)
def test_an_optimum_of_zero(unit, solver):
    z, x = dro.Uncertain(dro.Box(-unit, unit * np.ones(2))), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(dro.sup_value(z @ x)), [x >= 0, x <= 1])
    assert dro.solve(problem, solver) == pytest.approx(0, abs=1e-7 * unit)


@pytest.mark.parametrize("unit", UNITS)
def test_integers(unit):
    z = dro.Uncertain(dro.Box(unit * np.array([2, 3, 4]), unit * np.array([3, 4, 6])))
    x = cp.Variable(3, boolean=True)
    problem = cp.Problem(cp.Maximize(unit * x @ [4, 5, 8]), [dro.robust(z @ x <= 9.5 * unit)])
    assert dro.solve(problem) == pytest.approx(12 * unit, rel=1e-9)
    assert x.value.tolist() == [1, 0, 1]


def test_problems_without_constraints_or_variables():
    x = cp.Variable(2)
    assert dro.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 3)))) == pytest.approx(0, abs=1e-9)
    assert dro.solve(cp.Problem(cp.Minimize(cp.sum(x)))) == -np.inf
    assert dro.solve(cp.Problem(cp.Minimize(0), [x >= 1])) == 0
    assert dro.solve(cp.Problem(cp.Minimize(dro.sup_value(dro.Uncertain(dro.Box(0, 2)))))) == 2
