"""The safe rules inside models: decisions, parameters, many rows, several sets."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import adjustable as oracle

RNG = np.random.default_rng(3)
A, B, b = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 3)), RNG.normal(size=4)
D = np.vstack([-np.eye(3), [1, 2, 1]])
d = np.array([-0.2, 0.5, 0.1, 1.5])
SIMPLEX, CORNERS = dro.Polyhedron(D, d), oracle.polytope_vertices(D, d)
LOWER, UPPER = np.array([0.2, -1, -0.4]), np.array([1, 0.5, 0.3])
BOX, VERTICES = dro.Box(LOWER, UPPER), oracle.box_vertices(LOWER, UPPER)

# Each takes the data, a free vector, and a nonnegative one.
MODELS = {
    "product": lambda z, x, w: cp.norm(A @ cp.multiply(z, x) + b) + z @ w,
    "sum": lambda z, x, w: cp.sum(cp.huber(A @ z + B @ x)) + cp.sum_squares(w - z),
    "weights": lambda z, x, w: w @ cp.exp(z) + w[0] * cp.norm(A @ z + b) + cp.norm(x - z),
    "inner weight": lambda z, x, w: cp.square(cp.pos(w @ cp.abs(z - 0.25) + x @ z - 0.1)),
    "convex weight": lambda z, x, w: cp.square(x[0] + 1) * cp.exp(z[1]) + cp.norm(x - z),
    "convex inside": lambda z, x, w: cp.log_sum_exp(A @ z + cp.square(B @ x + b) + w[0]),
    "concave inside": lambda z, x, w: cp.inv_pos(z[0] + cp.sqrt(w[0])) + cp.norm(x + w - z),
    "convex slope": lambda z, x, w: cp.exp(cp.abs(x[0] - 1) * z[0] + z[1]) + cp.norm(x - z),
    "shared argument": lambda z, x, w: cp.quad_over_lin(z - x, 1 + w[0]) + cp.rel_entr(z[0], w[1]),
    "mixed squares": lambda z, x, w: cp.sum_squares(z - x) + cp.pos(z @ w + x[0]) ** 2,
    "rising": lambda z, x, w: cp.huber(cp.norm(z - x) + cp.sum_squares(x - w)),
    "exponentials": lambda z, x, w: cp.sum(cp.exp(A @ z + B @ x)) + cp.sum_squares(x),
}


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("name", MODELS)
def test_decisions_anywhere(name):
    x, w = cp.Variable(3), cp.Variable(3, nonneg=True)
    limits = [cp.sum(w) == 1, cp.abs(x) <= 2]

    def model(z):
        return MODELS[name](z, x, w)

    def at_corners(points):
        return oracle.least_largest(model, points, limits)

    # On a simplex the lifted rule is exact.
    lifted = dro.sup_value(model(dro.Uncertain(SIMPLEX)), method="lifted")
    assert minimum(lifted, limits) == pytest.approx(at_corners(CORNERS), rel=1e-5, abs=1e-6)
    atom = dro.sup_value(model(dro.Uncertain(BOX)), method="lifted-cone")
    optimum = minimum(atom, limits)
    assert atom.value == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    assert optimum >= oracle.largest(model, VERTICES) * (1 - 1e-6) - 1e-6


@pytest.mark.parametrize("method", ["lifted", "ldr", "static"])
def test_parameters_can_change_between_solves(method):
    x, z = cp.Variable(3), dro.Uncertain(BOX)
    shift, price, knee = cp.Parameter(4), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)

    def cost(shift, price, knee):
        y = A @ z + B @ x + shift
        return dro.sup_value(price * cp.norm(y) + cp.sum(cp.huber(y, knee)), method=method)

    problem = cp.Problem(cp.Minimize(cost(shift, price, knee)))
    assert problem.is_dpp()
    for shift.value, price.value, knee.value in (b, 2, 0.3), (-2 * b, 0, 1.5):
        expected = minimum(cost(shift.value, price.value, knee.value))
        assert problem.solve(cp.CLARABEL) == pytest.approx(expected, rel=1e-6)


def test_a_row_that_is_not_convex_in_the_decisions_has_a_value_only():
    x, z = cp.Variable(3), dro.Uncertain(SIMPLEX)
    x.value = np.array([0.5, -1, 2])
    for model in (lambda z: cp.norm(z - cp.square(x))), (lambda z: cp.pos(x[0]) * cp.norm(z - x)):
        atom = dro.sup_value(model(z), method="ldr")
        assert atom.value == pytest.approx(oracle.largest(model, CORNERS))
        with pytest.raises(dro.UnsupportedError, match="not convex"):
            minimum(atom)


@pytest.mark.parametrize("method", ["quadratic", "static"])
def test_rows_of_an_array_get_the_bounds_that_they_get_alone(method):
    z = dro.Uncertain(dro.Budget(np.arange(5.0), [1, 2, 0.5, 0, 1], 1.5))
    u = dro.Uncertain(dro.MeanMAD([0, 1], 0.1, lower=[-1, 0], upper=[2, 3]))
    v = dro.Uncertain(dro.Ellipsoid([1, -1], [[1, 0.5, 0], [0, 1, 0]]))
    rows = [
        cp.norm(z[:2] - u) + z[4],
        z[0] - u[1],
        cp.log_sum_exp(z[1:3] - v),
        cp.sum_squares(v + u[0]),
        cp.abs(z[2] + z[4] - 6) + cp.huber(v[0] - z[2]),
        cp.Constant(2),
    ]
    together = dro.sup_value(cp.reshape(cp.hstack(rows), (2, 3), order="C"), method=method).value
    alone = [dro.sup_value(row, method=method).value for row in rows]
    assert together.ravel() == pytest.approx(alone, rel=1e-6)
    assert alone[1] == pytest.approx(1)


def test_inf_value_of_a_concave_expression():
    z = dro.Uncertain(SIMPLEX)
    atom = dro.inf_value(cp.sum(cp.log(A @ z + 9)) + cp.min(z), method="lifted")
    assert atom.value == pytest.approx((np.log(CORNERS @ A.T + 9).sum(1) + CORNERS.min(1)).min())


def test_inventory_with_a_decision_rule_equals_the_classical_affine_counterpart():
    """Section 3.3.2: for sums of maxima, "ldr" is an affine rule for each maximum."""
    periods = 4
    lower, upper = np.array([2.0, 1, 4, 3]), np.array([6.0, 9, 7, 8])
    demand = dro.Uncertain(dro.Box(lower, upper))
    order = dro.DecisionRule(periods, demand, depends_on=np.tri(periods, k=-1, dtype=bool))
    stock = cp.cumsum(order - demand)
    within = [dro.robust(order >= 0), dro.robust(order <= 6)]
    cost = dro.sup_value(cp.sum(order + cp.maximum(stock, -3 * stock)), method="ldr")
    found = minimum(cost, within)
    above = dro.DecisionRule(periods, demand)
    within += [dro.robust(above >= stock), dro.robust(above >= -3 * stock)]
    assert found == pytest.approx(minimum(dro.sup_value(cp.sum(order + above)), within))
    points = oracle.box_vertices(lower, upper)
    levels = np.cumsum(order.at(points) - points, axis=1)
    assert (order.at(points) + np.maximum(levels, -3 * levels)).sum(axis=1).max() <= found * (
        1 + 1e-6
    )


@pytest.mark.parametrize("method", ["quadratic", "lifted-cone", "lifted", "ldr", "static"])
def test_decision_rule_inside_a_norm(method):
    z = dro.Uncertain(BOX)
    y = dro.DecisionRule(4, z, depends_on=[True, True, False])
    # The rule cancels two columns, which leaves half the range of the third.
    optimum = minimum(dro.sup_value(cp.norm(A @ z + b - y), method=method))
    assert optimum == pytest.approx(0.35 * np.linalg.norm(A[:, 2]), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "lifted"])
def test_sums_of_convex_and_concave_terms(method):
    z, x = dro.Uncertain(BOX), cp.Variable(3)
    grid = np.stack(np.meshgrid(*np.linspace(LOWER, UPPER, 21).T), axis=-1).reshape(-1, 3)
    concave = -cp.sum_squares(B @ z)
    atom = dro.sup_value(cp.norm(A @ z + B @ x + b) + concave, method=method)
    optimum = minimum(atom)
    truth = np.linalg.norm(grid @ A.T + B @ x.value + b, axis=1) - ((grid @ B.T) ** 2).sum(axis=1)
    apart = dro.sup_value(cp.norm(A @ z + B @ x + b), method=method) + dro.sup_value(concave)
    assert truth.max() - 1e-7 <= optimum < minimum(apart) - 0.01
    assert not dro.explain(atom).exact


def test_copies_and_pickles():
    x = cp.Variable(3)
    atom = dro.sup_value(cp.log_sum_exp(A @ (dro.Uncertain(BOX) + x)) + cp.norm(x), method="lifted")
    problem = cp.Problem(cp.Minimize(atom))
    twins = copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))
    assert [p.solve(cp.CLARABEL) for p in twins] == pytest.approx([minimum(atom)] * 2)


@pytest.mark.parametrize("method", ["quadratic", "lifted"])
def test_units_do_not_matter(method):
    def bounds(unit):
        y = A @ dro.Uncertain(dro.Box(LOWER * unit, UPPER * unit)) + b * unit
        rows = [
            (cp.norm(y) + cp.max(y)) / unit,
            cp.sum_squares(y) / unit**2,
            (cp.sum_squares(cp.pos(y)) + cp.huber(y[1], unit) + unit * y[0]) / unit**2,
        ]
        return dro.sup_value(cp.hstack(rows), method=method).value

    expected = bounds(1)
    assert bounds(1e-6) == pytest.approx(expected, rel=1e-5)
    assert bounds(1e6) == pytest.approx(expected, rel=1e-5)
