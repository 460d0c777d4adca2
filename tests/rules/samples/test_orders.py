"""Wasserstein balls with an order, scales, labels and weights, against transport on a grid."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import dro_toolkit as dro
from tests.oracles.balls import least_transport, on_grid
from tests.oracles.core import measure

SAMPLES = np.array([[0.2, -0.6, 1], [0.8, 0.4, -1], [-0.4, 0.0, 1]])
WEIGHTS, SCALE, RADIUS = np.array([0.5, 0.3, 0.2]), np.array([1, 2, 0.0]), 0.4
SLOPE, INF = np.array([1.0, -0.5]), np.inf
BOX = {"lower": [-0.6, -1, -1], "upper": [1, 1, 1]}


def margin(z):
    return z[..., 2] * (z[..., :2] @ SLOPE - 0.1)


LOSSES = {
    "hinge": (lambda z: cp.pos(1 - margin(z)), lambda p: np.maximum(1 - margin(p), 0)),
    "sum": (
        lambda z: cp.abs(z[0] - 0.3) + 2 * cp.pos(z[1] - z[2]) + z[2],
        lambda p: abs(p[:, 0] - 0.3) + 2 * np.maximum(p[:, 1] - p[:, 2], 0) + p[:, 2],
    ),
    "square": (lambda z: (z[:2] @ SLOPE - z[2]) ** 2, lambda p: (p[:, :2] @ SLOPE - p[:, 2]) ** 2),
    "squared hinge": (
        lambda z: cp.pos(0.2 - margin(z)) ** 2,
        lambda p: np.maximum(0.2 - margin(p), 0) ** 2,
    ),
    "saddle": (
        lambda z: z[0] * z[1] + z[0] ** 2 - z[1] * z[2],
        lambda p: p[:, 0] * p[:, 1] + p[:, 0] ** 2 - p[:, 1] * p[:, 2],
    ),
    "logistic": (lambda z: cp.logistic(-margin(z)), lambda p: np.logaddexp(0, -margin(p))),
    "concave": (lambda z: -cp.square(z[0] - z[2]), lambda p: -((p[:, 0] - p[:, 2]) ** 2)),
}


def ball(order, norm, box=None, scale=SCALE):
    keywords = {"order": order, "norm": norm, "scale": scale, "weights": WEIGHTS}
    return dro.Uncertain(dro.Wasserstein(SAMPLES, RADIUS, **keywords, **(box or {})))


def reference(loss, order, norm, box=None, eps=None, scale=SCALE):
    axes = [np.linspace(-2, 2, 41), np.linspace(-3, 3, 31), [-1, 1]]
    if box:
        axes = [np.clip(a, *ends) for a, *ends in zip(axes, *box.values(), strict=True)]
    return on_grid(loss, SAMPLES, WEIGHTS, RADIUS, norm, order, scale, axes, eps)


@pytest.mark.parametrize(
    ("name", "order", "norm", "box", "eps"),
    [
        ("hinge", 1, 1, BOX, None),
        ("hinge", 1, 2, None, 0.4),
        ("hinge", 2, INF, BOX, None),
        ("sum", 1, 1, BOX, None),
        ("sum", 2, 2, None, None),
        ("sum", 2, 1, BOX, 0.4),
        ("sum", INF, 2, BOX, None),
        ("sum", INF, 1, None, 0.4),
        ("square", 2, INF, None, None),
        ("square", 2, 1, None, 0.6),
        ("square", INF, 1, BOX, None),
        ("squared hinge", 2, 2, None, None),
        ("saddle", 2, 2, None, None),
        ("logistic", 1, 2, None, None),
        ("logistic", INF, INF, BOX, 0.4),
        ("concave", 2, 2, BOX, None),
        ("concave", INF, INF, BOX, None),
    ],
)
def test_no_law_on_a_grid_is_worse_and_a_law_of_the_ball_is_as_bad(name, order, norm, box, eps):
    loss, numeric = LOSSES[name][0](ball(order, norm, box)), LOSSES[name][1]
    atom = dro.sup_cvar(loss, eps) if eps else dro.sup_expectation(loss)
    assert dro.explain(atom).exact
    assert atom.value >= reference(numeric, order, norm, box, eps) - 1e-6
    law = dro.worst_case_distribution(atom)
    assert measure(numeric(law.points), law.weights, eps) == pytest.approx(atom.value, abs=1e-3)
    distance = least_transport(SAMPLES, WEIGHTS, law.points, law.weights, norm, order, SCALE)
    assert distance <= RADIUS * 1.001


@pytest.mark.parametrize(
    ("name", "order", "norm"),
    [("square", 1, 1), ("square", 2, 2), ("logistic", 2, 2), ("saddle", 2, 1), ("saddle", INF, 2)],
)
def test_what_ignores_the_box_or_the_order_is_safe(name, order, norm):
    atom = dro.sup_expectation(LOSSES[name][0](ball(order, norm, BOX)))
    assert not dro.explain(atom).exact
    assert reference(LOSSES[name][1], order, norm, BOX) - 1e-6 <= atom.value < 4


@pytest.mark.parametrize("order", [1, 2, INF])
def test_events_worst_values_and_conditioning(order):
    z = ball(order, 1, BOX)
    wrong = dro.sup_probability(margin(z) <= -0.4)
    expected = reference(lambda p: 1.0 * (margin(p) <= -0.4 + 1e-9), order, 1, BOX)
    assert dro.explain(wrong).exact and wrong.value == pytest.approx(expected, abs=0.01)
    level = dro.sup_quantile(-margin(z), 0.55).value
    assert dro.sup_probability(-margin(z) >= level + 1e-6).value <= 0.55
    assert dro.sup_probability(-margin(z) >= level - 1e-6).value >= 0.55
    # No label lies between -1 and 1.
    top = dro.sup_value(z[0] - cp.square(z[2]))
    assert dro.explain(top).exact and top.value == pytest.approx(0, abs=1e-7)
    other = dro.Uncertain(dro.Box(0, 1))
    assert not dro.explain(dro.sup_value(-cp.square(z[2] + other / 9))).exact
    assert not dro.explain(dro.sup_value(dro.Uncertain(given(z))[0])).exact
    mean = dro.sup_expectation(z[0], given=z[2] >= 0)
    moved = {1: 0.4 / 0.7, 2: 0.4 / 0.7**0.5, INF: 0.4}[order]
    assert mean.value == pytest.approx(0.02 / 0.7 + moved, abs=1e-5)


def given(z):
    return dro.Conditional(z.set, lambda z: [z[2] >= 0])


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_least_squares_is_the_square_root_lasso(unit):
    rng = np.random.default_rng(0)
    X = rng.normal(3, 1, (40, 4))
    y = X @ [1, -2, 0, 0] + rng.normal(size=40)
    rows = unit * np.column_stack([X, y])
    z = dro.Uncertain(dro.Wasserstein(rows, 0.2 * unit, order=2, norm=INF, scale=[1, 1, 1, 1, 0]))
    w = cp.Variable(4)
    lasso = cp.Problem(cp.Minimize(cp.norm(y - X @ w) / 40**0.5 + 0.2 * cp.norm1(w))).solve()
    problem = cp.Problem(cp.Minimize(dro.sup_expectation(cp.square(z[-1] - z[:-1] @ w))))
    assert dro.solve(problem) == pytest.approx((unit * lasso) ** 2, rel=1e-5)


def test_logistic_regression_with_labels_is_regularised():
    rng = np.random.default_rng(0)
    X, y, w, b = rng.normal(size=(30, 3)), rng.choice([-1, 1], 30), cp.Variable(3), cp.Variable()
    y[X[:, 0] > 0] = 1
    z = dro.Uncertain(dro.Wasserstein(np.column_stack([X, y]), 0.05, norm=2, scale=[1, 2, 1, 0]))
    loss = dro.sup_expectation(cp.logistic(-z[-1] * (z[:-1] @ w + b)))
    penalty = 0.05 * cp.norm(cp.multiply([1, 2, 1], w))
    by_hand = cp.mean(cp.logistic(-cp.multiply(y, X @ w + b))) + penalty
    optima = [cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL) for cost in (loss, by_hand)]
    assert dro.explain(loss).exact and optima[0] == pytest.approx(optima[1], rel=1e-6)


def test_variance_and_mean_variance_have_closed_forms():
    z, t = dro.Uncertain(dro.Wasserstein(SAMPLES, RADIUS, order=2, norm=2)), cp.Variable()
    x = np.array([1, 2, -2.0])
    variance = cp.Problem(cp.Minimize(dro.sup_expectation(cp.square(z @ x - t)))).solve(cp.CLARABEL)
    assert variance == pytest.approx(((SAMPLES @ x).std() + 3 * RADIUS) ** 2, rel=1e-6)
    loss = 2 * cp.square(z @ x - 1) - z @ x
    both = [dro.sup_expectation(loss, method=name).value for name in ("square", "quadratic")]
    assert both[0] == pytest.approx(both[1], rel=1e-6)


def test_a_control_cost_agrees_with_its_dual_by_a_search():
    z = dro.Uncertain(dro.Wasserstein(SAMPLES, RADIUS, order=2, norm=2, weights=WEIGHTS))
    A, c = np.array([[1, 0.5, 0], [0, -1, 2]]), np.array([0.3, 0, -1])

    def dual(price):
        pull = (SAMPLES @ A.T + 1) @ A + c / 2
        gains = (pull * np.linalg.solve(price * np.eye(3) - A.T @ A, pull.T).T).sum(axis=1)
        return price * RADIUS**2 + WEIGHTS @ (
            ((SAMPLES @ A.T + 1) ** 2).sum(1) + SAMPLES @ c + gains
        )

    expected = minimize_scalar(dual, bounds=(np.linalg.norm(A, 2) ** 2 + 1e-6, 99)).fun
    gain, u = cp.Variable((2, 3)), cp.Variable(2)
    for matrix in (A, gain):
        cost = dro.sup_expectation(cp.sum_squares(matrix @ z + u) + c @ z)
        problem = cp.Problem(cp.Minimize(cost), [gain == A, u == 1])
        assert dro.explain(cost).exact and dro.solve(problem) == pytest.approx(expected, rel=1e-5)


def test_positive_scales_keep_every_rule_of_order_one():
    scale = np.array([0.5, 2, 1])
    z = ball(1, 1, BOX, scale)
    atom = dro.sup_expectation(LOSSES["square"][0](z))
    expected = reference(LOSSES["square"][1], 1, 1, BOX, scale=scale)
    assert dro.explain(atom).exact and atom.value == pytest.approx(expected, rel=1e-6)
    law = dro.worst_case_distribution(atom)
    assert least_transport(SAMPLES, WEIGHTS, law.points, law.weights, 1, 1, scale) <= 0.4001


@pytest.mark.parametrize(("order", "scale"), [(1, [2, 1]), (1, [1, 0]), (2, 1), (INF, [1, 0.5])])
def test_second_stages_and_rules_bound_the_cost_that_they_model(order, scale):
    rows = [[3.0, 1], [5, 2], [8, 2]]
    z = dro.Uncertain(dro.Wasserstein(rows, 0.5, order=order, scale=scale, lower=0, upper=10))
    q, y = cp.Variable(), cp.Variable(nonneg=True)

    def optimum(shortage, *constraints):
        cost = q + 2 * dro.sup_expectation(shortage)
        return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL)

    def with_rule(**keywords):
        rule = dro.DecisionRule((), z, **keywords)
        return optimum(rule, dro.robust(rule >= 0), dro.robust(rule >= cp.sum(z) - q))

    exact = optimum(cp.pos(cp.sum(z) - q))
    staged = optimum(dro.recourse(cp.Minimize(y), [y >= cp.sum(z) - q], [y]))
    assert exact - 1e-5 <= staged <= exact * 1.3
    affine, by_event = with_rule(), with_rule(events=[[0], [1], [2]])
    assert exact - 1e-5 <= min(by_event, with_rule(breakpoints=[5, 1.5])) <= affine + 1e-5
    if order == INF:
        assert [staged, by_event] == pytest.approx([exact, exact], rel=1e-5)


@pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
def test_weights_of_a_divergence_act_as_repeated_rows(kind):
    sets = [
        dro.Divergence([10.0, 20, 40], 0.05, kind=kind, weights=[0.5, 0.25, 0.25]),
        dro.Divergence([10.0, 10, 20, 40], 0.05, kind=kind),
    ]
    values = [dro.sup_cvar(cp.abs(dro.Uncertain(own) - 18), 0.6).value for own in sets]
    assert values[0] == pytest.approx(values[1], rel=1e-8)


def test_total_variation_moves_mass_to_a_point_of_weight_zero():
    own = dro.Divergence([1.0, 2, 9], 0.1, kind="tv", weights=[0.5, 0.5, 0])
    z, x = dro.Uncertain(own), cp.Variable()
    assert own.weights[2] == 0
    assert dro.solve(cp.Problem(cp.Minimize(dro.sup_expectation(z * x)), [x == 1])) == (
        pytest.approx(2.3, rel=1e-7)
    )
    assert dro.sup_probability(z >= 5).value == pytest.approx(0.1, rel=1e-9)
    assert dro.sup_quantile(z, [0.05, 0.1, 0.2]).value == pytest.approx([9, 2, 2], rel=1e-9)
    assert dro.sup_expectation(z, given=z >= 2).value == pytest.approx(3.4, rel=1e-9)
    assert cp.Problem(cp.Maximize(x), [dro.chance(z * x <= 9, 0.05)]).solve(cp.HIGHS) == (
        pytest.approx(1, rel=1e-7)
    )
    kl = dro.Uncertain(dro.Divergence([1.0, 2, 9], 5, weights=[0.5, 0.5, 0]))
    assert dro.sup_expectation(kl).value == pytest.approx(2, rel=1e-9)


def test_arguments_go_by_label_and_bad_ones_are_named():
    table = pd.DataFrame({"a": [1, np.nan, 3], "b": [0.0, 1, 1]})
    own = dro.Wasserstein(
        table, 1, scale=pd.Series({"b": 0, "a": 2}), weights=[0.1, 0.6, 0.3], missing="drop"
    )
    assert dro.sup_expectation(dro.Uncertain(own)).value == pytest.approx([4.5, 0.75], rel=1e-7)
    for keywords, message in [
        ({"order": 3}, "order is 3"),
        ({"scale": [1, -1, 1]}, r"scale\[1\] is -1"),
        ({"scale": [1, 1]}, "scale has shape"),
        ({"weights": [1, 1, 1]}, "weights has the sum 3"),
    ]:
        with pytest.raises(dro.InvalidSetError, match=message):
            dro.Wasserstein(SAMPLES, 1, **keywords)
