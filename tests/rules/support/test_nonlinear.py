"""The exact rules for rows that are not affine in z, against enumeration and primal solves."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.robust import (
    CENTER,
    SHAPE,
    box_vertices,
    budget_points,
    ellipse_points,
    largest,
    polyhedron_vertices,
    polytopes,
    primal,
)

POLYTOPES = polytopes()
RNG = np.random.default_rng(1)
A, B = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 3))
CONVEX = {
    "maximum": lambda z, x: cp.max(A @ cp.multiply(z, x) + B @ x),
    "norm": lambda z, x: cp.norm(A @ cp.multiply(z, x) + B @ x - 1) + z[0] * x[1],
    "sum of maxima": lambda z, x: cp.norm1(A[:2] @ z - x[:2]) + z @ x,
    "separable": lambda z, x: cp.sum(cp.huber(z - x)) + z @ x,
    "aggregate": lambda z, x: cp.exp(z @ x / 4) + cp.square(z @ x - 1),
    "two coordinates": lambda z, x: cp.log_sum_exp(A[:, :2] @ z[:2] - B @ x),
    "nested": lambda z, x: cp.pos(cp.maximum(cp.norm(z - x) - 2, cp.square(z[0] - x[1]))),
}


def least(expr, x):
    return cp.Problem(cp.Minimize(expr + cp.sum_squares(x - 0.5))).solve(cp.CLARABEL)


def attained(atom, function, x=None):
    (point,) = dro.worst_case_distribution(atom).points
    return function(cp.Constant(point), x).value, point


@pytest.mark.parametrize("function", CONVEX)
@pytest.mark.parametrize("name", ["box", "budget", "fractional", "polyhedron", "simplex"])
def test_convex_rows_agree_with_the_vertices(name, function):
    (region, points), f, x = POLYTOPES[name], CONVEX[function], cp.Variable(3)
    atom = dro.sup_value(f(dro.Uncertain(region), x), method="exact")
    optimum = least(atom, x)
    worst = largest(lambda z: f(z, x.value), points)
    assert optimum - np.sum((x.value - 0.5) ** 2) == pytest.approx(worst, abs=1e-5)
    x.value = np.array([0.9, -1.1, 0.3])
    worst = largest(lambda z: f(z, x.value), points)
    value, point = attained(atom, f, x)
    assert (atom.value, value) == pytest.approx((worst, worst), rel=1e-6)
    weights = cp.Variable(len(points), nonneg=True)
    miss = cp.Minimize(cp.norm1(points.T @ weights - point))
    assert cp.Problem(miss, [cp.sum(weights) == 1]).solve(cp.HIGHS) < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_the_vertices_of_a_degenerate_polytope_are_all_found(seed):
    rng = np.random.default_rng(seed)
    facets = np.vstack([np.eye(5), -np.eye(5), rng.integers(-1, 2, (8, 5))])
    facets = facets[facets.any(axis=1)]
    units, limits = 10.0 ** rng.integers(-4, 5, 5), rng.integers(1, 3, len(facets))
    points = polyhedron_vertices(facets, limits, np.zeros(5))
    z = dro.Uncertain(dro.Polyhedron(facets / units, limits + facets @ np.full(5, 7)))
    slopes = rng.normal(size=(300, 5))
    found = dro.sup_value(slopes @ (z / units - 7), method="vertices").value
    assert found == pytest.approx((points @ slopes.T).max(axis=0), abs=1e-8)


def test_structure_spares_the_enumeration_of_a_large_box():
    n = 60
    lower, upper, weights = RNG.uniform(0, 1, n), RNG.uniform(2, 3, n), RNG.uniform(-1, 1, n)
    z, x = dro.Uncertain(dro.Box(lower, upper)), cp.Variable(n, nonneg=True)
    x.value = RNG.uniform(0, 3, n)
    rising = np.where(weights > 0, upper, lower)
    ends = [cp.huber(end - x).value for end in (lower, upper)]
    for expr, expected in (
        (cp.sum(cp.huber(z - x)), np.maximum(*ends).sum()),
        (cp.norm(cp.multiply(z, x)), np.linalg.norm(upper * x.value)),
        (
            cp.log_sum_exp(cp.multiply(weights, z) + x),
            np.log(np.exp(weights * rising + x.value).sum()),
        ),
        (cp.sum(cp.multiply(z[1:], z[:-1])) * x[0], upper[1:] @ upper[:-1] * x.value[0]),
    ):
        atom = dro.sup_value(expr, method="exact")
        assert atom.value == pytest.approx(expected)
        assert dro.explain(atom).size <= 5 * n


def test_a_large_budget_set_with_separable_costs():
    z, x = dro.Uncertain(dro.Budget(np.zeros(50), np.arange(50) / 10, 7)), cp.Variable(50)
    x.value = RNG.normal(size=50)
    gains = (np.abs(x.value) + np.arange(50) / 10) ** 2 - x.value**2
    atom = dro.sup_value(cp.sum_squares(z - x), method="exact")
    assert atom.value == pytest.approx(x.value @ x.value + np.sort(gains)[-7:].sum())


def test_enumeration_has_a_limit_that_is_larger_for_numbers():
    matrix, x = RNG.normal(size=(5, 15)), cp.Variable(5)
    z = dro.Uncertain(dro.Box(np.zeros(15), 1))
    with pytest.raises(dro.TooLargeError, match="vertices"):
        dro.sup_value(cp.norm(matrix @ z - x), method="vertices")
    expected = np.linalg.norm(box_vertices(np.zeros(15), np.ones(15)) @ matrix.T, axis=1).max()
    assert dro.sup_value(cp.norm(matrix @ z), method="exact").value == pytest.approx(expected)


def test_rays_of_an_unbounded_support():
    z, x = dro.Uncertain(dro.Polyhedron([[-1, 0], [0, -1], [-1, -1]], [0, 0, -1])), cp.Variable()
    falling = dro.sup_value(cp.log_sum_exp(-z) + x * z[0])
    assert cp.Problem(cp.Minimize(falling - 5 * x)).solve(cp.CLARABEL) == pytest.approx(
        np.log(1 + np.exp(-1)), abs=1e-6
    )
    with pytest.raises(dro.DROError, match="Polyhedron is unbounded"):
        cp.Problem(cp.Minimize(dro.sup_value(cp.norm(z - x)))).solve()


def test_a_matrix_inequality_at_the_vertices():
    points = budget_points(np.zeros(2), np.ones(2), 1.5)
    z, t = dro.Uncertain(dro.Budget([0, 0], 1, 1.5)), cp.Variable()

    def matrix(z):
        return cp.bmat([[z[0], 1 + z[1]], [1 + z[1], -2 * z[0]]])

    problem = cp.Problem(cp.Minimize(t), [dro.robust(t * np.eye(2) >> matrix(z))])
    expected = largest(lambda z: cp.lambda_max(matrix(z)), points)
    assert problem.solve(cp.CLARABEL) == pytest.approx(expected, abs=1e-6)
    assert dro.explain(problem).exact


CONCAVE = {
    "quadratic": lambda z, x: z @ (x - 1) - cp.sum_squares(z - CENTER),
    "weighted": lambda z, x: x @ cp.log(z + 5) - cp.sum(z) / 7,
    "mixed atoms": lambda z, x: x[0] * cp.geo_mean(z + 5) - x[1] * cp.norm(z - 1) + cp.min(A @ z),
}
REGIONS = {
    "box": (dro.Box(CENTER - 1, CENTER + 2), lambda z: [z >= CENTER - 1, z <= CENTER + 2]),
    "budget": (dro.Budget(CENTER, 1, 1), lambda z: [cp.norm1(z - CENTER) <= 1]),
    "ball": (dro.Ellipsoid(CENTER, 2), lambda z: [cp.norm(z - CENTER) <= 2]),
}


@pytest.mark.parametrize("function", CONCAVE)
@pytest.mark.parametrize("name", REGIONS)
def test_concave_rows_agree_with_the_primal(name, function):
    (region, constraints), f, x = REGIONS[name], CONCAVE[function], cp.Variable(3, nonneg=True)
    z, decision = dro.Uncertain(region), np.array([0.4, 2.0, 1.1])
    expected = [primal(lambda v, d=d: f(v, d), constraints) for d in (decision, 2 * decision)]
    rows = dro.sup_value(cp.hstack([f(z, x), f(z, 2 * x)]), method="exact")
    problem = cp.Problem(cp.Minimize(rows @ [1, 2]), [x == decision])
    assert problem.solve(cp.CLARABEL) == pytest.approx(np.dot(expected, [1, 2]), abs=1e-5)
    assert rows.value == pytest.approx(expected, abs=1e-5)
    assert attained(dro.sup_value(f(z, x)), f, x)[0] == pytest.approx(expected[0], abs=1e-5)


def test_a_distance_to_the_set_has_a_value_only():
    z, x = dro.Uncertain(dro.Ellipsoid([0, 0], 1)), cp.Variable(2)
    distance = dro.inf_value(cp.norm(z - x))
    x.value = np.array([3.0, 4.0])
    assert distance.value == pytest.approx(4, abs=1e-6)
    with pytest.raises(dro.UnsupportedError):
        cp.Problem(cp.Maximize(distance), [x <= 1, x >= 0]).solve()


@pytest.mark.parametrize(
    "f",
    [
        lambda z, x: 2 * cp.norm(A @ cp.multiply(z, x) + B @ x - 1) - x[0],
        lambda z, x: cp.sum_squares(A @ z - B @ x),
        lambda z, x: cp.sum_squares(A @ z - B @ x) / 3 + z @ x - cp.square(z[0]),
        lambda z, x: x[0] * z[0] * z[1] + (z @ x) * z[2] / 4,
        lambda z, x: cp.norm(A @ z) * cp.abs(x[0]),
        lambda z, x: cp.norm1(A @ z - B @ x),
        lambda z, x: cp.logistic(z @ x),
    ],
)
def test_exact_rules_on_an_ellipsoid(f):
    x, rim = cp.Variable(3), ellipse_points(400)
    atom = dro.sup_value(f(dro.Uncertain(dro.Ellipsoid(CENTER, SHAPE)), x), method="exact")
    optimum = least(atom, x) - np.sum((x.value - 0.5) ** 2)
    assert (atom.value, attained(atom, f, x)[0]) == pytest.approx((optimum,) * 2, abs=1e-4)
    assert largest(lambda z: f(z, x.value), rim) == pytest.approx(optimum, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e5])
def test_an_ellipsoid_is_recognised_in_constraints(scale):
    root = np.array([[2.0, 0.5], [0.0, 1.0]])
    center, inverse = np.array([3.0, 1.0]) * scale, np.linalg.inv(root * scale)
    values = [
        dro.sup_value(cp.norm(A[:, :2] @ dro.Uncertain(region)), method="exact").value / scale
        for region in (
            dro.Ellipsoid(center, root * scale),
            dro.ConvexSet(2, lambda z: [cp.norm(inverse @ (z - center)) <= 1]),
            dro.ConvexSet(2, lambda z: [cp.sum_squares(inverse @ (z - center)) <= 1]),
        )
    ]
    assert values == pytest.approx([values[0]] * 3, rel=1e-7)


def test_parameters_may_change_after_the_atom_is_built():
    region, points = POLYTOPES["budget"]
    z, p = dro.Uncertain(region), cp.Parameter(3)
    functions = [CONVEX["norm"], CONVEX["aggregate"], lambda z, x: z @ x]
    atoms = [dro.sup_value(f(z, p)) for f in functions]
    nearest = dro.inf_value(cp.sum_squares(dro.Uncertain(dro.Ellipsoid(np.zeros(3), 1)) - p))
    for p.value in (np.array([1.0, 2, -1]), np.array([0.0, -3, 1])):
        expected = [largest(lambda v, f=f: f(v, p.value), points) for f in functions]
        assert [atom.value for atom in atoms] == pytest.approx(expected, rel=1e-6)
        assert nearest.value == pytest.approx((np.linalg.norm(p.value) - 1) ** 2, rel=1e-6)


def test_convex_and_concave_terms_together_are_bounded_safely():
    z = dro.Uncertain(dro.Box(-1, 2))
    atom, grid = dro.sup_value(cp.huber(z) - cp.exp(z)), np.linspace(-1, 2, 301)
    assert not dro.explain(atom).exact
    huber = np.where(np.abs(grid) < 1, grid**2, 2 * np.abs(grid) - 1)
    assert atom.value >= (huber - np.exp(grid)).max() - 1e-7


def test_a_named_rule_for_norms_takes_a_norm_of_proportional_entries():
    z = dro.Uncertain(dro.Ellipsoid([1, 0], 1))
    atom = dro.sup_value(cp.norm(np.array([3, 4]) * cp.sum(z)), method="s-lemma")
    assert atom.value == pytest.approx(5 * (1 + np.sqrt(2)), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_concave_rows_at_any_scale(scale):
    def values(s):
        z = dro.Uncertain(dro.Budget(np.array([1.0, 2, 3]) * s, s, 1.5))
        rows = [-cp.square(z) / s**2, cp.sqrt(z) / s**0.5, cp.log(z + s) - np.log(s)]
        return dro.sup_value(cp.hstack([cp.sum(row) for row in rows])).value

    assert values(scale) == pytest.approx(values(1.0), rel=1e-6)


@pytest.mark.parametrize("slopes", [[0, 0], [0, 1]])
def test_terms_that_a_decision_makes_certain(slopes):
    z, x = dro.Uncertain(dro.Ellipsoid([0, 0], 1)), cp.Variable(2)
    x.value = np.array(slopes, dtype=float)
    atom = dro.inf_value(cp.norm1(cp.multiply(x, z) - 3))
    expected = 6 - sum(slopes)
    assert (atom.value, dro.worst_scenario(atom).value) == pytest.approx((expected,) * 2)


def test_a_maximum_is_bounded_piece_by_piece_when_one_piece_has_no_exact_rule():
    z = dro.Uncertain(dro.Ellipsoid([1, -0.5], np.diag([0.9, 0.5])))
    angles = np.linspace(0, 2 * np.pi, 20_000)
    rim = np.column_stack([1 + 0.9 * np.cos(angles), -0.5 + 0.5 * np.sin(angles)])
    smooth, at_rim = cp.log_sum_exp(A[:, :2] @ z), np.log(np.exp(rim @ A[:, :2].T).sum(axis=1))
    alone = dro.sup_value(smooth).value
    for lift in (-5, 5):  # The smooth piece decides, then the affine one.
        atom = dro.sup_value(cp.maximum(smooth, z[0] + lift))
        assert not dro.explain(atom).exact
        assert "pieces" in dro.explain(atom).method
        assert atom.value >= np.maximum(at_rim, rim[:, 0] + lift).max() - 1e-7
        assert atom.value == pytest.approx(max(alone, 1.9 + lift), abs=1e-6)
