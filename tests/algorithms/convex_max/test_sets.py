"""Kinds of variables and of feasible sets."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.bounds.trust_region import maximize_on_ball
from tests.oracles.convex_max import skewed_polytope, values, vertices

ANGLES = np.linspace(0, 2 * np.pi, 200_001)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e4, 1e6), (1e-3, -5)])
def test_scaled_and_shifted_polytopes(scale, shift):
    rng = np.random.default_rng(3)
    A, b = skewed_polytope(rng, 4, 5)
    F, middle = rng.standard_normal((3, 4)), vertices(A, b).mean(axis=0)
    truth = np.sum(((vertices(A, b) - middle) @ F.T) ** 2, axis=1).max()
    x = cp.Variable(4)
    u = (x - shift) / scale
    result = dro.maximize_convex(1e-6 * cp.sum_squares(F @ (u - middle)) + 7, [A @ u <= b])
    assert (result.value - 7) * 1e6 == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("spelling", [cp.norm, cp.sum_squares])
def test_a_quadratic_over_an_ellipsoid_is_solved_globally_from_the_center(spelling):
    rng = np.random.default_rng(4)
    for _ in range(3):
        Q, F = rng.standard_normal((2, 2, 2))
        q = 5 * rng.standard_normal(2)
        target = q + 0.05 * rng.standard_normal(2)
        truth = np.sum(((CIRCLE @ Q.T + q - target) @ F.T) ** 2, axis=1).max()
        x = cp.Variable(2)
        inside = spelling(np.linalg.inv(Q) @ (x - q)) <= 1
        result = dro.maximize_convex(cp.sum_squares(F @ (x - target)), [inside], starts="center")
        assert result.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("slope", [[0.3, -2], [0.1, 0], [0, 0], [5, 0]])
def test_the_furthest_point_on_a_ball(slope):
    def model(u):
        return u @ slope + u**2 @ [0.5, 1.5]

    best = maximize_on_ball(np.array(slope, float), np.diag([1.0, 3.0]), 2.0)
    assert np.linalg.norm(best) == pytest.approx(2)
    assert model(best) == pytest.approx(model(2 * CIRCLE).max())


SETS = {
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "hidden equality": lambda x: [x[0] >= 2, x[0] <= 2, cp.norm1(x) <= 5],
    "second-order": lambda x: [cp.norm(x - 3) <= 2, x[0] <= 3],
    "exponential": lambda x: [x >= -1, cp.log_sum_exp(x) <= 2],
    "power": lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] + 2 * x[1] <= 3],
    "semidefinite": lambda x: [
        cp.bmat([[1, x[0], x[1]], [x[0], 2, x[2]], [x[1], x[2], 3]]) >> 0,
        x[0] >= -0.5,
    ],
}


@pytest.mark.parametrize("name", SETS)
def test_the_ellipsoids_at_the_center_lie_inside_and_around_the_set(name):
    x = cp.Variable(3)
    constraints = SETS[name](x)
    region = Region([x], constraints)
    ellipsoid = region.ellipsoid
    for u in np.random.default_rng(5).standard_normal((20, ellipsoid.axes.shape[1])):
        x.value = ellipsoid.center + ellipsoid.axes @ u / np.linalg.norm(u)
        if name == "power":
            assert x.value[0] ** 0.3 * x.value[1] ** 0.7 >= abs(x.value[2]) - 1e-7
        else:
            assert all(np.max(constraint.violation()) < 1e-7 for constraint in constraints)
    for point in region.landmarks:
        u = np.linalg.lstsq(ellipsoid.axes, point - ellipsoid.center)[0]
        assert np.linalg.norm(u) <= ellipsoid.outer + 1e-7


def test_the_analytic_center_of_a_polytope():
    A, b = skewed_polytope(np.random.default_rng(6), 3, 4)
    x = cp.Variable(3)
    center = Region([x], [A @ x <= b]).ellipsoid.center
    assert A.T @ (1 / (b - A @ center)) == pytest.approx(0, abs=1e-5)


def test_several_variables_a_matrix_and_one_only_in_the_constraints():
    X, t, slack = cp.Variable((2, 3)), cp.Variable(), cp.Variable((2, 3))
    weights = np.array([[1.0, -7, 2], [4, 3, -1]])
    f = cp.square(cp.sum(cp.multiply(weights, X)) + t)
    constraints = [cp.abs(X) <= slack, cp.sum(slack) <= 2, t >= -1, t <= 3]
    result = dro.maximize_convex(f, constraints)
    assert result.value == pytest.approx(17**2)
    assert X.value == pytest.approx(np.array([[0, -2, 0], [0, 0, 0]]))
    assert result.point[slack] == pytest.approx(np.abs(X.value))
    assert all(constraint.value() for constraint in constraints)


def test_a_matrix_box_keeps_its_entries_apart():
    lower, upper = -np.arange(6.0).reshape(2, 3), np.array([[3, 0.5, 4], [1, 9, 2]])
    X = cp.Variable((2, 3), bounds=[lower, upper])
    dro.maximize_convex(cp.sum_squares(X))
    assert X.value == pytest.approx(np.where(upper > -lower, upper, lower))


def test_a_semidefinite_variable():
    X, C = cp.Variable((2, 2), PSD=True), np.array([[1.0, 2], [2, -1]])
    result = dro.maximize_convex(cp.sum_squares(X - C), [cp.trace(X) == 1], random_starts=2)
    assert result.value == pytest.approx(11 + 2 * np.sqrt(5), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    ("attribute", "free"),
    [({"symmetric": True}, 4), ({"diag": True}, 2), ({"sparsity": ([0, 1, 1], [0, 0, 1])}, 3)],
)
def test_structured_variables(attribute, free):
    X = cp.Variable((2, 2), **attribute)
    f = cp.sum_squares(X)
    assert dro.maximize_convex(f, [X >= -1, X <= 2], starts="box").value == pytest.approx(4 * free)
    assert f.value == pytest.approx(4 * free)


def test_integer_variables_against_enumeration():
    rng = np.random.default_rng(7)
    A, F = rng.uniform(-1, 2, (4, 3)), rng.standard_normal((3, 3))
    x = cp.Variable(3, integer=True)
    f = cp.sum_squares(F @ (x - 0.3))
    grid = np.array(list(product(range(-2, 4), repeat=3)))
    truth = values(f, x, grid[np.all(grid @ A.T <= 2.7, axis=1)]).max()
    result = dro.maximize_convex(f, [A @ x <= 2.7, x >= -2.5, x <= 3.5], random_starts=3)
    assert result.value == pytest.approx(truth)
    assert np.array_equal(x.value, np.round(x.value))


def test_boolean_partly_integer_and_listed_values():
    pick = cp.Variable(4, boolean=True)
    knapsack = [np.array([2, 3, 4, 5]) @ pick <= 8]
    f = cp.square(np.array([3, 4, 5, 7]) @ pick)
    assert dro.maximize_convex(f, knapsack, random_starts=2).value == pytest.approx(121, abs=1e-9)
    assert dro.maximize_convex(f).value == pytest.approx(361, abs=1e-9)
    X = cp.Variable((2, 2), integer=([0], [1]))
    dro.maximize_convex(cp.sum_squares(X), [X >= -1.2, X <= 2.5])
    assert X.value == pytest.approx(np.array([[2.5, 2], [2.5, 2.5]]), abs=1e-9)
    y = cp.Variable(2)
    listed = [cp.FiniteSet(y, [-1, 0.5, 3]), cp.sum(y) <= 4]
    assert dro.maximize_convex(cp.sum_squares(y), listed, random_starts=2).value == pytest.approx(
        10
    )


def test_a_bounded_expression_on_an_unbounded_set():
    x = cp.Variable(2)
    strip = [x[0] - x[1] <= 1, x[0] - x[1] >= -2]
    assert dro.maximize_convex(cp.square(x[0] - x[1]), strip).value == pytest.approx(4)
    assert dro.maximize_convex(cp.sum(cp.exp(-x)), [x >= 0]).value == pytest.approx(2)


def test_a_single_point_and_a_constant():
    x = cp.Variable(2)
    assert dro.maximize_convex(cp.norm(x), [x == [3, 4]]).value == pytest.approx(5)
    assert dro.maximize_convex(cp.Constant(2.0), [x >= 1, x <= 2]).value == 2
