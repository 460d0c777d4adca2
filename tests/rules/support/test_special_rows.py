"""Tilted norms, parameters in concave terms and infinite bounds, and operators in searches."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import minimize

import dro_toolkit as dro


def on_sphere(function, size):
    """The best of several local searches."""
    starts = np.random.default_rng(0).normal(size=(2000, size))
    starts = sorted(starts, key=lambda u: -function(u / np.linalg.norm(u)))[:4]
    return max(-minimize(lambda u: -function(u / np.linalg.norm(u)), u).fun for u in starts)


@pytest.mark.parametrize("legs, size", [(2, 2), (4, 3), (3, 1), (2, 4)])
def test_a_norm_plus_a_linear_term_is_exact_on_an_ellipsoid(legs, size):
    rng = np.random.default_rng(legs + size)
    A, B, center, shape = (rng.normal(size=s) for s in [(legs, 4), (legs, 4), 4, (4, size)])
    z, x = dro.Uncertain(dro.Ellipsoid(center, shape)), cp.Variable(4)
    atom = dro.sup_value(2 * cp.norm(A @ cp.multiply(z, x) + B @ x - 1) + z @ x, method="exact")
    problem = cp.Problem(cp.Minimize(atom), [cp.sum(x) == 2])
    problem.solve(cp.CLARABEL)
    at = x.value

    def row(point):
        return 2 * np.linalg.norm(A @ (point * at) + B @ at - 1) + point @ at

    truth = on_sphere(lambda u: row(center + shape @ u), size)
    assert [problem.value, atom.value] == pytest.approx([truth, truth], rel=1e-5)
    scenario = dro.worst_scenario(atom)
    assert scenario.exact and row(scenario.point) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_tilted_norm_follows_its_parameters(scale):
    z, p = dro.Uncertain(dro.Ellipsoid(np.zeros(50), scale)), cp.Parameter(2, nonneg=True)
    atom = dro.sup_value(cp.norm(p[0] * z) + p[1] * z[0], method="exact")
    for p.value in ([1, 2], [0, 2], [3, 0], [0, 0]):
        assert atom.value == pytest.approx(scale * sum(p.value), rel=1e-9, abs=0)


def test_a_long_tilted_norm_is_bounded_safely():
    z, x = dro.Uncertain(dro.Ellipsoid(np.zeros(20), 1)), cp.Variable(20)
    assert not dro.explain(dro.sup_value(cp.norm(z - x) + z[0])).exact
    with pytest.raises(dro.TooLargeError, match="lorentz"):
        dro.sup_value(cp.norm(z - x) + z[0], method="exact")


def test_a_huge_max_size_does_not_exhaust_the_memory():
    z, x = dro.Uncertain(dro.Box(-np.ones(40), 1)), cp.Variable(40)
    with pytest.raises(dro.TooLargeError, match="30,000,000"):
        dro.sup_value(cp.norm(z - x), method="vertices", max_size=10**18)


@pytest.mark.parametrize(
    "concave",
    [
        lambda z, p: -cp.sum_squares(z - p),
        lambda z, p: cp.sum(cp.log(z + 2 * p + 9)) - cp.exp(cp.norm(z - p) / 4 - p[0]),
        lambda z, p: cp.minimum(z[0] - p[1], p[0] ** 2 - z[1]),
    ],
)
def test_parameters_inside_a_concave_term_beside_variables(concave):
    z, x, p = dro.Uncertain(dro.Ellipsoid([1, 2], [2, 1])), cp.Variable(2), cp.Parameter(2)
    atom = dro.sup_value(cp.hstack([z @ x, -z[0] * x[1]]) + concave(z, p), method="exact")
    problem = cp.Problem(cp.Minimize(cp.sum(atom) + cp.sum_squares(x - 1)))
    for p.value in ([0.5, -1], [3, 2]):
        problem.solve(cp.CLARABEL, ignore_dpp=True)
        v = cp.Variable(2)
        inside = [cp.norm((v - [1, 2]) / [2, 1]) <= 1]
        truth = [
            cp.Problem(cp.Maximize(linear + concave(v, p.value)), inside).solve(cp.CLARABEL)
            for linear in (v @ x.value, -v[0] * x.value[1])
        ]
        assert atom.value == pytest.approx(truth, abs=1e-5)
        assert problem.value == pytest.approx(sum(truth) + sum((x.value - 1) ** 2), abs=1e-5)


@pytest.mark.parametrize("upper, cause", [(np.inf, "Box is unbounded"), (1, "method='lifted'")])
def test_an_infinite_bound_is_named_beside_parameters(upper, cause):
    z, x, p = dro.Uncertain(dro.Box([0, 0], upper)), cp.Variable(2), cp.Parameter(value=1.0)
    atom = dro.sup_value(cp.sum_squares(z + p + x) + z[0], method="ldr")
    with pytest.raises(dro.UnboundedError, match=cause):
        cp.Problem(cp.Minimize(atom)).solve(cp.CLARABEL)


def test_convex_maximisation_takes_operators():
    z, x = dro.Uncertain(dro.Budget([1.5, 2.5], 0.5, 1)), cp.Variable(2, nonneg=True)
    found = dro.maximize_convex(cp.sum_squares(x), [dro.robust(z @ x <= 6)])
    assert found.value == pytest.approx(9) and [v.id for v in found.point] == [x.id]
    box = dro.Uncertain(dro.Box([-1, -3], [2, 1]))
    constant = dro.sup_value(cp.norm(box), method="ldr")
    found = dro.maximize_convex(dro.sup_value(box @ (x - 1)) + constant, [x <= 2])
    assert found.value == pytest.approx(5 + constant.value)


def test_bracket_beside_an_indicator_and_an_inner_problem():
    z, x, y = dro.Uncertain(dro.Box([-1, 0], [2, 1])), cp.Variable(2), cp.Variable()
    atom = dro.sup_value(cp.norm(z - x), method="static")
    inner = partial_optimize(cp.Problem(cp.Minimize(y), [y >= x[0], y >= 1]), [y])
    for extra, added in ((cp.transforms.indicator([x <= 5]), 0), (inner, 1)):
        found = dro.bracket(cp.Problem(cp.Minimize(atom + extra)))
        assert [found.lower, found.upper] == pytest.approx([added + 2.5**0.5] * 2, rel=1e-3)
    hidden = partial_optimize(cp.Problem(cp.Minimize(y), [y >= atom]), [y])
    with pytest.raises(dro.UnsupportedError, match="partial_optimize"):
        dro.bracket(cp.Problem(cp.Minimize(hidden)))


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_a_parameter_inside_a_concave_term_at_any_scale(scale):
    z, x = dro.Uncertain(dro.Box(scale * np.array([0, 1]), 2 * scale)), cp.Variable(2)
    p, x.value = cp.Parameter(2, value=scale * np.array([3, 1])), np.array([1, 1])
    atom = dro.sup_value(z @ x / scale - cp.sum_squares(z - p) / scale**2)
    assert atom.value == pytest.approx(1 + 1.25, rel=1e-6)
