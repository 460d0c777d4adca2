"""`bracket`, `worst_scenario` and `break_ties`, against models written out over all vertices."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from benchmarks.cases.independence import portfolio
from tests.oracles.robust import box_vertices, polytopes

RNG = np.random.default_rng(2)
A, B = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 3))
REGION, POINTS = polytopes()["fractional"]
VERTICES = POINTS[np.isclose(np.abs((POINTS - REGION.center) / REGION.deviation).sum(axis=1), 1.5)]


def loss(z, x):
    return cp.norm(A @ cp.multiply(z, x) + B @ x - 1) + z[0] * x[1]


def true_optimum(x, *constraints):
    worst = cp.max(cp.hstack([loss(p, x) for p in VERTICES]))
    return cp.Problem(cp.Minimize(worst), [cp.sum(x) == 1, *constraints]).solve(cp.CLARABEL)


@pytest.mark.parametrize("spelling", ["objective", "epigraph", "maximise", "cvar"])
def test_a_bracket_closes_on_the_true_optimum(spelling):
    z, x, t = dro.Uncertain(REGION), cp.Variable(3), cp.Variable()
    expected, sign = true_optimum(x), -1 if spelling == "maximise" else 1
    objective, *constraints = {
        "objective": lambda: [cp.Minimize(dro.sup_value(loss(z, x), method="static"))],
        "epigraph": lambda: [cp.Minimize(t), dro.robust(t >= loss(z, x), method="static")],
        "maximise": lambda: [cp.Maximize(dro.inf_value(-loss(z, x), method="static"))],
        "cvar": lambda: [cp.Minimize(dro.sup_cvar(loss(z, x), 0.1, method="static"))],
    }[spelling]()
    problem = cp.Problem(objective, [*constraints, cp.sum(x) == 1])
    result = dro.bracket(problem, tolerance=1e-7)
    assert result.status == "converged"
    assert sign * problem.value > expected + 1e-2
    assert (result.lower, result.upper) == pytest.approx((sign * expected,) * 2, abs=1e-5)
    assert all(low - 1e-6 <= sign * expected <= up + 1e-6 for low, up in result.history)
    assert max(loss(p, x).value for p in VERTICES) == pytest.approx(expected, abs=1e-5)


def test_a_model_that_is_infeasible_only_as_written():
    z, x = dro.Uncertain(REGION), cp.Variable(3)
    expected = true_optimum(x)
    for margin, status in ((1e-2, "converged"), (-1e-2, "infeasible")):
        cap = dro.robust(loss(z, x) <= expected + margin, method="static")
        problem = cp.Problem(cp.Minimize(x[0]), [cap, cp.sum(x) == 1])
        result = dro.bracket(problem)
        assert (problem.status, result.status) == (cp.INFEASIBLE, status)
        assert np.isfinite(result.upper) == (margin > 0)
    assert x.value is None


def test_a_relaxation_that_starts_unbounded_and_has_integers():
    z, x = dro.Uncertain(dro.Box([-1, -1], 1)), cp.Variable(2, integer=True)

    def row(z):
        return cp.norm1(np.array([[1, 2], [1, -1.5]]) @ cp.multiply(z, x))

    by_hand = [row(p) <= 20 for p in box_vertices([-1, -1], [1, 1])]
    expected = cp.Problem(cp.Maximize(x @ [2, 3]), by_hand).solve(cp.HIGHS)
    cap = dro.robust(row(z) <= 20, method="termwise")
    result = dro.bracket(cp.Problem(cp.Maximize(x @ [2, 3]), [cap]))
    assert (result.lower, result.upper) == pytest.approx((expected, expected))


@pytest.mark.parametrize(
    "region", [dro.Box(-np.ones(40), 1), dro.Budget(np.zeros(40), 1, 9), dro.Ellipsoid([0] * 40, 3)]
)
def test_local_search_gives_the_other_side_of_a_large_set(region):
    matrix = np.random.default_rng(0).normal(size=(2, 40)) / 20
    z, x = dro.Uncertain(region), cp.Variable(2)
    atom = dro.sup_value(cp.pnorm(matrix @ z - x, 3) + matrix[0] @ z, method="static")
    problem = cp.Problem(cp.Minimize(atom + cp.sum_squares(x)))
    result = dro.bracket(problem, tolerance=1e-3)
    # The image of the set in the plane, traced by its extreme points.
    angles = np.linspace(0, 2 * np.pi, 720)
    slopes = np.column_stack([np.cos(angles), np.sin(angles)]) @ matrix
    extremes = {
        dro.Box: np.sign(slopes),
        dro.Budget: np.sign(slopes) * (np.argsort(np.argsort(-np.abs(slopes))) < 9),
        dro.Ellipsoid: 3 * slopes / np.linalg.norm(slopes, axis=1, keepdims=True),
    }[type(region)]
    rim = extremes @ matrix.T
    worst = (np.abs(rim - x.value) ** 3).sum(axis=1) ** (1 / 3) + rim[:, 0]
    scenario = dro.worst_scenario(atom)
    assert not scenario.exact
    assert scenario.value == pytest.approx(worst.max(), rel=1e-3)
    law = dro.worst_case_distribution(atom)
    assert not law.attained
    assert law.points[0] == pytest.approx(scenario.point)
    assert result.status == "stalled"
    assert 0 < result.lower <= worst.max() + x.value @ x.value + 1e-3 <= result.upper
    assert result.upper == pytest.approx(problem.value)


def test_an_exact_model_has_no_gap():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dro.robust(x >= dro.Uncertain(dro.Box(0, 2)))])
    result = dro.bracket(problem)
    assert (result.lower, result.upper, result.gap, x.value) == pytest.approx((2, 2, 0, 2))


def test_other_safe_atoms_get_a_true_if_weak_side():
    z, x = dro.Uncertain(dro.MeanMAD([1, 2], 0.5, 0, 4)), cp.Variable()
    cost = cp.abs(z[0] + z[1] - x) + cp.abs(z[0] - z[1]) + x / 2
    expected = cp.Problem(cp.Minimize(dro.sup_expectation(cost))).solve(cp.HIGHS)
    result = dro.bracket(cp.Problem(cp.Minimize(dro.sup_expectation(cost, method="termwise"))))
    assert 2.5 - 1e-6 <= result.lower <= expected + 1e-7
    assert expected <= result.upper + 1e-6
    service = dro.chance(z <= x, 0.1, joint=True, method="bonferroni")
    result = dro.bracket(cp.Problem(cp.Minimize(x), [service, x >= 1]))
    assert 1 - 1e-6 <= result.lower <= result.upper + 1e-7
    assert result.upper == pytest.approx(x.value)


def test_a_safe_atom_on_the_wrong_side_is_refused():
    z, x = dro.Uncertain(dro.Box(-1, 2)), cp.Variable()
    safe = dro.sup_value(cp.abs(z) - cp.exp(z), method="termwise")
    with pytest.raises(dro.UnsupportedError, match="neither side"):
        dro.bracket(cp.Problem(cp.Maximize(x), [x <= safe]))
    with pytest.raises(dro.UnsupportedError, match="inside another operator"):
        dro.bracket(cp.Problem(cp.Minimize(x), [dro.robust(safe + z <= x)]))
    result = dro.bracket(cp.Problem(cp.Minimize(x), [x >= safe]))
    assert result.lower == pytest.approx(1 - np.exp(-1))


def test_the_time_limit_leaves_a_true_bracket():
    z, x = dro.Uncertain(REGION), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(dro.sup_value(loss(z, x), method="static")), [sum(x) == 1])
    result = dro.bracket(problem, time_limit=1e-9)
    assert (result.status, result.lower, result.upper) == ("time limit", -np.inf, problem.value)


@pytest.mark.parametrize(
    "keywords", [{"tolerance": -1}, {"time_limit": 0}, {"solver": "none"}, {"tol": 1}]
)
def test_bad_keywords_are_named(keywords):
    with pytest.raises(dro.DROError, match=next(iter(keywords))):
        dro.bracket(cp.Problem(cp.Minimize(0)), **keywords)


def test_the_worst_scenario_of_a_constraint_has_labels_and_picks_the_worst_row():
    demand = dro.Uncertain(dro.Budget(pd.Series({"a": 5.0, "b": 8.0}), [1, 3], 1))
    loss_rate, stock = dro.Uncertain(dro.Box(0.1, 0.2)), cp.Variable(2)
    covered = dro.robust((1 - loss_rate) * stock >= demand)
    with pytest.raises(dro.DROError, match="has no value"):
        dro.worst_scenario(covered)
    stock.value = np.array([10.0, 10.0])
    worst = dro.worst_scenario(covered)
    assert (worst.index, worst.exact, worst[loss_rate]) == ((1,), True, 0.2)
    assert (worst[demand].to_dict(), worst.value) == ({"a": 5, "b": 11}, pytest.approx(3))
    assert dro.worst_scenario(covered, 0).value == pytest.approx(-2)
    with pytest.raises(dro.UnsupportedError, match="worst_case_distribution"):
        dro.worst_scenario(dro.sup_expectation(cp.abs(dro.Uncertain(dro.MeanMAD(0, 1)))))


def test_the_worst_scenario_of_a_large_matrix_inequality():
    mats = RNG.normal(size=(30, 2, 2))
    z, t = dro.Uncertain(dro.Budget(np.zeros(30), 1, 6)), cp.Variable()
    mats = mats + mats.transpose(0, 2, 1)
    lmi = dro.robust(t * np.eye(2) >> cp.reshape(z @ mats.reshape(30, 4), (2, 2), "C"))
    t.value = 0.0
    angles = np.linspace(0, np.pi, 2000)
    vectors = np.column_stack([np.cos(angles), np.sin(angles)])
    pulls = np.sort(np.abs(np.einsum("ai,kij,aj->ak", vectors, mats, vectors)))
    assert dro.worst_scenario(lmi).value == pytest.approx(pulls[:, -6:].sum(axis=1).max(), rel=1e-4)


def test_ties_are_broken_by_the_worst_case_expectation():
    demand = dro.Uncertain(dro.MeanMAD(2, 1, 0, 10))
    order = dro.DecisionRule((), demand)
    limits = [dro.robust(order >= demand)]
    problem = cp.Problem(cp.Minimize(dro.sup_value(order)), limits)
    for objective in (None, order, cp.Minimize(dro.sup_expectation(order))):
        second = dro.break_ties(problem, objective)
        assert (problem.value, second.value) == pytest.approx((10, 2), abs=1e-5)
        assert order.at(4) == pytest.approx(4, abs=1e-5)
    gain = cp.Problem(cp.Maximize(dro.inf_value(-order)), limits)
    assert dro.break_ties(gain).value == pytest.approx(-2, abs=1e-5)
    with pytest.raises(dro.DROError, match="Give objective"):
        dro.break_ties(cp.Problem(cp.Minimize(0), limits))
    with pytest.raises(dro.DROError, match="infeasible"):
        dro.break_ties(cp.Problem(problem.objective, [*limits, dro.robust(order <= 5)]))


def test_a_bracket_that_stops_early_leaves_a_decision_that_is_truly_feasible():
    z, x, t = dro.Uncertain(REGION), cp.Variable(3), cp.Variable()
    cap = dro.robust(loss(z, x) <= t, method="static")
    problem = cp.Problem(cp.Minimize(t), [cap, cp.sum(x) == 1])
    result = dro.bracket(problem, tolerance=0.25)
    assert result.lower + 1e-3 < result.upper < problem.value
    assert max(loss(p, x).value for p in VERTICES) <= t.value + 1e-7
    assert (t.value, x.value.sum()) == pytest.approx((result.upper, 1))


def test_a_relaxation_that_is_unbounded_without_a_ray():
    z = dro.Uncertain(dro.Polyhedron([[-1, 0], [0, -1], [1, 2], [2, 1]], [0, 0, 2, 2]))
    shape, shift = cp.Variable((2, 2), PSD=True), cp.Variable(2)
    volume = cp.Minimize(-cp.log_det(shape))
    corners = np.array([[0, 0], [1, 0], [0, 1], [2 / 3, 2 / 3]])
    inside = [cp.norm(shape @ corner + shift) <= 1 for corner in corners]
    expected = cp.Problem(volume, inside).solve(cp.CLARABEL)
    covered = dro.robust(cp.norm(shape @ z + shift) <= 1, method="static")
    result = dro.bracket(cp.Problem(volume, [covered]))
    assert (result.lower, result.upper) == pytest.approx((expected, expected), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_false_verdict_of_the_solver_is_no_bound(unit):
    demand, q = dro.Uncertain(dro.Box(2 * unit, 9 * unit)), cp.Variable()
    result = dro.bracket(cp.Problem(cp.Minimize(100 * dro.sup_value(cp.square(demand - q)))))
    assert (result.lower, result.upper) == pytest.approx((1225 * unit**2,) * 2, rel=1e-5)


def test_rounding_errors_in_the_cuts_do_not_make_a_relaxation_unbounded():
    result = dro.bracket(portfolio(15), tolerance=0.1)
    assert result.status == "converged" and 0.009 < result.lower <= result.upper < 0.017
