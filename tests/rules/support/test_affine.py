"""Affine rows and equations over every kind of support."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.robust import CENTER, SHAPE, polytopes, primal

POLYTOPES = polytopes()
RNG = np.random.default_rng(0)
SLOPES, MIX = RNG.normal(size=(4, 3)), RNG.normal(size=(3, 2))
CURVED = {
    "ball and box": lambda z: [cp.norm(z - CENTER) <= 2, z[0] <= 3.5],
    "entropy": lambda z: [cp.sum(z) == 1, cp.sum(cp.rel_entr(z, [0.2, 0.3, 0.5])) <= 0.1],
    "power": lambda z: [cp.pnorm(z - CENTER, 2.5, approx=False) <= 1],
    "mean": lambda z: [cp.geo_mean(z, [1, 2, 3], approx=False) >= 1, cp.sum(z) <= 4],
    "semidefinite": lambda z: [
        cp.bmat([[1, z[0], z[1]], [z[0], 2, z[2]], [z[1], z[2], 3]]) >> 0,
    ],
}


@pytest.mark.parametrize("method", ["auto", "duality"])
@pytest.mark.parametrize("name", POLYTOPES)
def test_a_matrix_of_rows_agrees_with_the_vertices(name, method):
    region, points = POLYTOPES[name]
    z, x = dro.Uncertain(region), cp.Variable(2)
    atom = dro.sup_value(SLOPES @ cp.multiply(z, MIX @ x + 1) + x[0], method=method)
    by_hand = cp.max(cp.vstack([SLOPES @ cp.multiply(p, MIX @ x + 1) for p in points]), axis=0)
    values = [
        cp.Problem(cp.Minimize(cp.sum(rows) + cp.sum_squares(x))).solve(cp.CLARABEL)
        for rows in (by_hand + x[0], atom)
    ]
    assert values[1] == pytest.approx(values[0], abs=1e-6)
    x.value = np.array([0.7, -2.0])
    assert atom.value == pytest.approx(by_hand.value + 0.7, abs=1e-6)
    assert dro.explain(atom).exact


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_plain_bounds_and_their_scenarios_at_any_scale(scale):
    for name, (region, points) in polytopes(scale).items():
        z = dro.Uncertain(region)
        low = dro.inf_value(SLOPES @ z)
        assert low.value == pytest.approx((points @ SLOPES.T).min(axis=0), rel=1e-7), name
        (worst,) = dro.worst_case_distribution(low, 1).points
        assert np.abs(points - worst).max(axis=1).min() < 1e-6 * scale, name


@pytest.mark.parametrize("name", CURVED)
def test_every_cone_has_its_dual(name):
    z, x = dro.Uncertain(dro.ConvexSet(3, CURVED[name])), cp.Variable((2, 3))
    expected = [primal(lambda v, a=a: a @ v, CURVED[name]) for a in SLOPES[:2]]
    problem = cp.Problem(cp.Minimize(cp.sum(dro.sup_value(x @ z))), [x == SLOPES[:2]])
    assert problem.solve(cp.CLARABEL) == pytest.approx(sum(expected), abs=1e-5)
    assert dro.sup_value(SLOPES[:2] @ z).value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "duality"])
def test_a_flat_ellipsoid(method):
    z, x = dro.Uncertain(dro.Ellipsoid(CENTER, SHAPE)), cp.Variable((4, 3))
    x.value = SLOPES
    expected = SLOPES @ CENTER + np.linalg.norm(SLOPES @ SHAPE, axis=1)
    assert dro.sup_value(x @ z, method=method).value == pytest.approx(expected, abs=1e-6)
    assert dro.sup_value(SLOPES @ z, method=method).value == pytest.approx(expected, abs=1e-6)


def test_several_uncertains_range_over_the_product():
    (first, ones), (second, others) = POLYTOPES["polyhedron"], POLYTOPES["budget"]
    a, b, c = dro.Uncertain(first), dro.Uncertain(second), dro.Uncertain(dro.Box(1, 2))
    expected = (ones @ SLOPES[0]).max() + (others @ SLOPES[1]).max() - 1
    for method in ("auto", "duality"):
        atom = dro.sup_value(SLOPES[0] @ a + SLOPES[1] @ b - c, method=method)
        assert atom.value == pytest.approx(expected)
        (point,) = dro.worst_case_distribution(atom).points
        assert SLOPES[:2].ravel() @ point[:6] - point[6] == pytest.approx(expected)


def test_every_operator_over_a_support_is_the_worst_value():
    region, points = POLYTOPES["budget"]
    loss = SLOPES[0] @ dro.Uncertain(region)
    for atom in (dro.sup_expectation(loss), dro.sup_cvar(loss, 0.3), dro.sup_quantile(loss, 0.9)):
        assert atom.value == pytest.approx((points @ SLOPES[0]).max())
        assert dro.worst_case_distribution(atom).weights.tolist() == [1]
        assert dro.explain(atom).exact


def test_a_curved_coefficient_of_a_coordinate_with_one_sign():
    region, points = POLYTOPES["simplex"]
    x = cp.Variable(3)
    costs = cp.square(x) - SLOPES[0] * 3 - x
    problem = cp.Problem(cp.Minimize(dro.sup_value(dro.Uncertain(region) @ costs)))
    by_hand = cp.Problem(cp.Minimize(cp.max(points @ costs)))
    assert problem.solve(cp.CLARABEL) == pytest.approx(by_hand.solve(cp.CLARABEL), abs=1e-6)


def test_an_unbounded_set_restricts_the_decision_or_is_named():
    z, x = dro.Uncertain(dro.Polyhedron([[-1, 0], [1, -1]], [0, 1])), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(2 * x[1] + x[0]), [dro.robust(z @ x <= 1), x >= -5])
    assert problem.solve(cp.HIGHS) == pytest.approx(0)
    for row in (z[1], z[1] + x[0] * z[0] ** 0, z[1] + x[0] * z[0]):
        with pytest.raises(dro.DROError, match="Polyhedron is unbounded"):
            cp.Problem(cp.Minimize(0), [dro.robust(row <= x[1])]).solve()


def test_dual_values_are_the_prices_of_the_rows():
    z, x = dro.Uncertain(dro.Budget([2, 3], 1, 1)), cp.Variable(2, nonneg=True)
    cap = dro.robust(z @ x <= 10)
    problem = cp.Problem(cp.Maximize(x[0]), [cap])
    assert problem.solve(cp.HIGHS) == pytest.approx(10 / 3)
    assert cap.dual_value == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "region",
    [
        POLYTOPES["simplex"][0],
        dro.Polyhedron(np.vstack([-np.eye(3), np.ones(3), -np.ones(3)]), [0, 0, 0, 1, -1]),
        dro.ConvexSet(3, lambda z: [cp.norm(z) <= 1, cp.sum(z) == 1]),
        dro.Ellipsoid(np.full(3, 1 / 3), [[1, 0], [-1, 2], [0, -2]]),
    ],
)
def test_an_equation_holds_on_the_affine_hull_only(region):
    z, x = dro.Uncertain(region), cp.Variable(3)
    equation = dro.robust(z @ x == 5)
    problem = cp.Problem(cp.Minimize(x[0]), [equation, dro.robust(cp.sum(z) == 1)])
    for model in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), problem):
        assert model.solve(cp.CLARABEL) == pytest.approx(5, abs=1e-5)
    assert x.value == pytest.approx(5, abs=1e-5)
    assert equation.violation() < 1e-5
    assert abs(equation.dual_value) == pytest.approx(1, abs=1e-5)


def test_a_decision_rule_meets_a_balance_equation():
    z = dro.Uncertain(dro.Box([1, 2], [3, 6]))
    supply = dro.DecisionRule(2, z)
    balance = dro.robust(cp.sum(supply) == cp.sum(z))
    limits = [balance, dro.robust(supply >= 0), dro.robust(supply[0] <= 4)]
    problem = cp.Problem(cp.Minimize(dro.sup_value(supply @ [1, 3])), limits)
    assert problem.solve(cp.HIGHS) == pytest.approx(19)
    assert supply.at([2.5, 3]).sum() == pytest.approx(5.5)
    supply.intercept.value = supply.intercept.value - 1
    assert balance.violation() == pytest.approx(2)


def test_equations_that_cannot_hold_are_refused():
    z, x = dro.Uncertain(dro.Box(0, 1)), cp.Variable()
    with pytest.raises(dro.DROError, match="no variable can cancel"):
        cp.Problem(cp.Minimize(0), [dro.robust(x == z)]).solve()
    with pytest.raises(dro.UnsupportedError, match="two inequalities"):
        dro.robust(cp.abs(z - x) == 1)
    with pytest.raises(dro.DROError, match="method"):
        dro.robust(x * z == 0, method="nonsense")
    with pytest.raises(dro.DROError, match="for c in constraints"):
        dro.robust([x <= z])
