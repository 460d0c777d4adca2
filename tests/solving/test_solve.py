"""`solve` behaves as `Problem.solve`, in any units."""

import pickle
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import dro_toolkit as dro
from dro_toolkit._cvxpy import CompiledProblem, SolverResult
from dro_toolkit.solving import candidates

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


def test_a_new_parameter_value_is_solved_without_compiling_again(monkeypatch):
    z, x, limit = dro.Uncertain(dro.Box(1, 3)), cp.Variable(), cp.Parameter()
    fits = dro.robust(z * x <= limit)
    problem = cp.Problem(cp.Maximize(x), [fits])
    with pytest.raises(dro.InvalidArgumentError, match="has no value"):
        dro.solve(problem)
    limit.value = 6
    for solver in (None, cp.CLARABEL):
        dro.solve(problem, solver, enforce_dpp=True)
    monkeypatch.setattr(problem, "_construct_chain", lambda **_: pytest.fail("compiled again"))
    for limit.value, solver in ((3e6, None), (3e-6, cp.CLARABEL), (-1.0, None)):
        expected = min(limit.value / 3, limit.value)
        assert dro.solve(problem, solver) == pytest.approx(expected, rel=1e-6)
        assert fits.dual_value == pytest.approx(expected / limit.value, rel=1e-5)


def test_a_solved_problem_can_be_copied_and_solved_plainly():
    z, x = dro.Uncertain(dro.Ellipsoid([1, 1], np.eye(2))), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(dro.sup_value(z @ x)), [cp.sum(x) == 2])
    value = dro.solve(problem)
    assert dro.solve(pickle.loads(pickle.dumps(problem))) == pytest.approx(value, rel=1e-6)
    assert problem.solve(cp.CLARABEL) == pytest.approx(value, rel=1e-6)


FAR_OPTIMA = {
    "exponential": lambda x: (cp.exp(x), [x >= 30], np.exp(30)),
    "logarithm": lambda x: (-cp.log(x), [x <= 1e15], -np.log(1e15)),
    "flat square": lambda x: (1e-12 * cp.square(x) - x, [], -2.5e11),
    "flat root": lambda x: (1e-9 * x - cp.sqrt(x), [], -2.5e8),
    "fourth power": lambda x: (cp.power(x, 4), [x >= 1e4], 1e16),
    "power cone": lambda x: (cp.power(x, 2.5, approx=False), [x >= 1e4], 1e10),
    "loose bounds": lambda x: (cp.norm(cp.hstack([x - 3e-3, 1e-3])), [x <= 1e9, x >= -1e9], 1e-3),
    "small beside large": lambda x: (cp.abs(x - 1e-4) + x / 2, [cp.abs(x) <= 1e12], 5e-5),
    "infinite bound": lambda x: (x, [x <= np.inf, x >= 2], 2),
}


@pytest.mark.parametrize("solver", [None, cp.CLARABEL])
@pytest.mark.parametrize("name", FAR_OPTIMA)
def test_an_optimum_far_from_1_is_no_false_verdict(name, solver):
    cost, constraints, expected = FAR_OPTIMA[name](cp.Variable())
    value = dro.solve(cp.Problem(cp.Minimize(cost), constraints), solver)
    assert value == pytest.approx(expected, rel=2e-5, abs=0)


@pytest.mark.parametrize("kind", ["linear", "square", "exponential", "semidefinite", "integer"])
def test_verdicts_for_each_cone(kind):
    x, y = cp.Variable(integer=kind == "integer"), cp.Variable()
    above = {
        "square": cp.square(x) <= y,
        "exponential": cp.exp(x) <= y,
        "semidefinite": cp.bmat([[y, x], [x, 1]]) >> 0,
    }.get(kind, x <= y)
    free = cp.Variable()
    assert dro.solve(cp.Problem(cp.Minimize(free), [above, x >= 2, y <= 1.9])) == np.inf
    assert dro.solve(cp.Problem(cp.Minimize(x - y), [above, x >= 2])) == -np.inf


def test_variables_with_attributes():
    A = np.array([[2.0, 1.0], [1.0, 3.0]])
    S, D = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), diag=True)
    u, k = cp.Variable(2, complex=True), cp.Variable()
    cost = cp.trace(A @ S) + cp.norm(D - A, "fro") + cp.norm(u - 1j)
    problem = cp.Problem(cp.Minimize(cost), [cp.trace(S) == 1, cp.imag(u) == 0])
    assert dro.solve(problem) == pytest.approx(np.linalg.eigvalsh(A)[0] + 2 * 2**0.5, rel=1e-6)
    assert dro.verify(problem).ok
    problem = cp.Problem(cp.Minimize(cp.abs(k - 2.2)), [cp.FiniteSet(k, [1, 3, 7])])
    assert dro.solve(problem) == pytest.approx(0.8, rel=1e-6)


def test_a_geometric_programme_goes_to_cvxpy():
    x = cp.Variable(pos=True)
    assert dro.solve(cp.Problem(cp.Minimize(x + 4 / x)), gp=True) == pytest.approx(4, rel=1e-6)


def test_a_wide_support_does_not_lose_its_small_weight():
    demand, q = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 1e9)), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(q), [dro.sup_expectation(cp.pos(demand - q)) <= 1])
    assert dro.solve(problem) == pytest.approx(80 / 17, rel=1e-6)


def test_log_growth_over_a_small_wasserstein_ball():
    returns = np.random.default_rng(1).normal(0.01, 0.05, (100, 5))
    z, w = dro.Uncertain(dro.Wasserstein(returns, 1e-4, lower=-0.9)), cp.Variable(5, nonneg=True)
    problem = cp.Problem(cp.Maximize(dro.inf_expectation(cp.log(1 + z @ w))), [cp.sum(w) <= 1])
    # From cutting planes on the dual, with all 32 moves of each row.
    assert dro.solve(problem) == pytest.approx(0.0120556, abs=2e-7)


@pytest.mark.parametrize("radius", [1e-5, 0.05])
def test_a_kl_ball_on_many_rows(radius):
    returns = np.random.default_rng(1).normal(0.01, 0.05, (500, 8))
    z, w = dro.Uncertain(dro.Divergence(returns, radius, kind="kl")), cp.Variable(8, nonneg=True)
    value = dro.solve(cp.Problem(cp.Minimize(dro.sup_expectation(-z @ w)), [cp.sum(w) == 1]))

    def dual(point):
        price = np.exp(point[-1])
        return 100 * price * (radius + logsumexp(-returns @ point[:-1] / price, b=1 / 500))

    budget = {"type": "eq", "fun": lambda point: point[:-1].sum() - 1}
    start, bounds = np.append(np.full(8, 1 / 8), 0), [(0, 1)] * 8 + [(-8, 8)]
    best = minimize(dual, start, bounds=bounds, constraints=budget, tol=1e-13)
    assert value == pytest.approx(best.fun / 100, rel=5e-5)


def _trucks():
    z, x = dro.Uncertain(dro.Ellipsoid(np.ones(4), np.eye(4))), cp.Variable(4, nonneg=True)
    trucks = cp.Variable(integer=True)
    return cp.Problem(cp.Minimize(trucks), [dro.robust(z @ x <= trucks), cp.sum(x) >= 3])


def test_integers_with_cones_go_to_scip():
    pytest.importorskip("pyscipopt")
    assert dro.solve(_trucks()) == 5  # 3 + 1.5, rounded up


def test_integers_with_cones_never_go_to_ecos(monkeypatch):
    monkeypatch.setattr(candidates, "_installed", cache(lambda: [cp.ECOS, cp.ECOS_BB, cp.HIGHS]))
    with pytest.raises(dro.SolveError, match=r"dro_toolkit\[scip\]"):
        dro.solve(_trucks())
    with pytest.raises(dro.InvalidArgumentError, match="wrong answer"):
        dro.solve(_trucks(), cp.ECOS_BB)


def _tampered(monkeypatch, change):
    """A problem with optimum 2, on which each result of HiGHS goes through ``change``."""
    run = CompiledProblem.run

    def tampered(self, *arguments):
        result = run(self, *arguments)
        return change(result) if self.solver == cp.HIGHS else result

    monkeypatch.setattr(CompiledProblem, "run", tampered)
    x = cp.Variable()
    return cp.Problem(cp.Minimize(x), [dro.robust(dro.Uncertain(dro.Box(0, 2)) <= x)]), x


def _no_licence(_):
    raise RuntimeError("Model too large for size-limited license")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (_no_licence, "size-limited license"),
        (lambda result: result._replace(x=1.01 * result.x), "duality gap"),
        (lambda result: result._replace(x=0.9 * result.x, prices=None), "constraint 0"),
        (lambda result: result._replace(x=np.nan * result.x), "solver_error"),
    ],
)
def test_a_solver_that_fails_or_errs_is_passed_over(monkeypatch, change, reason):
    problem, x = _tampered(monkeypatch, change)
    assert dro.solve(problem) == pytest.approx(2, rel=1e-6)
    assert problem.solver_stats.solver_name == cp.CLARABEL
    with pytest.raises(dro.SolveError, match=f"(?s)HIGHS.*{reason}"):
        dro.solve(problem, cp.HIGHS)
    assert x.value is None and problem.status is None


def test_a_verdict_that_is_not_repeated_does_not_stand(monkeypatch):
    verdicts = iter([SolverResult(cp.INFEASIBLE, None, None, {})])
    problem, _ = _tampered(monkeypatch, lambda result: next(verdicts, result))
    assert dro.solve(problem, cp.HIGHS) == pytest.approx(2, rel=1e-6)


def test_a_limit_keeps_a_feasible_integer_decision():
    rng, x = np.random.default_rng(0), cp.Variable(40, boolean=True)
    weights = rng.uniform(1, 9, (5, 40))
    problem = cp.Problem(cp.Maximize((weights.sum(axis=0) + 1) @ x), [weights @ x <= 100])
    with pytest.warns(UserWarning, match="inaccurate"):
        dro.solve(problem, cp.HIGHS, mip_max_nodes=1)
    assert problem.status == cp.USER_LIMIT and dro.verify(problem).ok


def test_bad_arguments():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack([x, 1]))))
    with pytest.raises(dro.InvalidArgumentError, match=r"must be a cp\.Problem"):
        dro.solve(x)
    with pytest.raises(dro.InvalidArgumentError, match="must be None or one of"):
        dro.solve(problem, "SIMPLEX")
    with pytest.raises(dro.InvalidArgumentError, match="name the solver"):
        dro.solve(problem, max_iter=3)
    with pytest.raises(dro.InvalidArgumentError, match="DCP"):
        dro.solve(cp.Problem(cp.Maximize(cp.square(x))))
    with pytest.raises(dro.SolveError, match="no_such_setting"):
        dro.solve(problem, cp.CLARABEL, no_such_setting=3)
    with pytest.raises(dro.SolveError, match="does not take"):
        dro.solve(problem, cp.HIGHS)
    with pytest.raises(dro.DROError, match="outside any operator"):
        dro.solve(cp.Problem(cp.Minimize(x), [x >= dro.Uncertain(dro.Box(0, 1))]))
