"""exact <= quadratic <= lifted-cone <= lifted <= ldr <= static, for many functions and sets."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import adjustable as oracle

METHODS = ("quadratic", "lifted-cone", "lifted", "ldr", "static")
P = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


def symmetric(y):
    return cp.bmat([[y[0], y[1]], [y[1], y[2]]])


FUNCTIONS = {
    "norm": cp.norm,
    "3-norm": lambda y: cp.pnorm(y, 3),
    "norms": lambda y: cp.norm(y[:2]) + 2 * cp.norm(y[1:]) + cp.norm_inf(y) - y[0],
    "squares": cp.sum_squares,
    "quadratic": lambda y: cp.quad_form(y, P) + 3 * y[1],
    "maxima": lambda y: cp.sum(cp.maximum(y, -2 * y[::-1], 0.3)),
    "squared maxima": lambda y: np.array([1, 2, 0.5]) @ cp.pos(y) ** 2 + y[2],
    "log-sum-exp": cp.log_sum_exp,
    "exponentials": lambda y: np.array([1, 2, 0.5]) @ cp.exp(y),
    "huber": lambda y: cp.sum(cp.huber(y, 0.7)),
    "huber of a norm": lambda y: cp.huber(cp.norm(y), 2) + y[0],
    "logistic": lambda y: cp.sum(cp.logistic(y)),
    "fourth powers": lambda y: cp.sum(y**4),
    "power": lambda y: cp.sum(cp.abs(y) ** 1.5),
    "barrier": lambda y: -cp.sum(cp.log(y + 9)) + cp.inv_pos(y[0] + 9),
    "entropy": lambda y: -cp.sum(cp.entr(y + 9)) + cp.kl_div(y[0] + 9, 8),
    "fraction": lambda y: cp.quad_over_lin(y[:2], y[2] + 9),
    "mean": lambda y: -cp.geo_mean(y + 9),
    "concave inside": lambda y: (
        cp.exp(-cp.sqrt(y[0] + 9) + cp.abs(y[1]) / 3) - cp.log(9 - cp.max(y))
    ),
    "nested": lambda y: cp.log_sum_exp(cp.hstack([cp.norm(y), cp.square(y[0]) / 2, y[1]])),
    "squared sum": lambda y: cp.square(cp.norm1(y) + 1),
    "rising": lambda y: 2 * cp.logistic(cp.max(y) + cp.abs(y[0])),
    "eigenvalue": lambda y: cp.lambda_max(symmetric(y)),
    "determinant": lambda y: -cp.log_det(symmetric(y) + 15 * np.eye(2)),
    "singular value": lambda y: cp.sigma_max(cp.vstack([y, y[::-1] + 1])),
    "sorted": lambda y: cp.dotsort(y, np.array([3, 1])),
}


def random_set(kind, rng):
    """A shifted and skewed set of three coordinates, and points that hold its worst case."""
    center, reach = rng.uniform(-0.5, 0.5, 3), rng.uniform(0.3, 1, 3)
    if kind == "box":
        ends = center - reach, center + reach
        return dro.Box(*ends), oracle.box_vertices(*ends)
    if kind == "budget":
        return dro.Budget(center, reach, 1.5), oracle.budget_vertices(center, reach, 1.5)
    if kind == "polytope":
        D = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=(2, 3))])
        d = D @ center + np.r_[reach, reach, 0.4, 0.4]
        return dro.Polyhedron(D, d), oracle.polytope_vertices(D, d)
    if kind == "simplex":
        return dro.ConvexSet(3, lambda z: [z >= 0, cp.sum(z) == 1]), np.eye(3)
    points = oracle.sphere(100, 3, rng)
    if kind == "ellipsoid":
        matrix = rng.uniform(-0.5, 0.5, (3, 3))
        return dro.Ellipsoid(center, matrix), center + points @ matrix.T
    points = center + points / np.linalg.norm(points, 3, axis=1, keepdims=True)
    return dro.ConvexSet(3, lambda z: [cp.pnorm(z - center, 3) <= 1]), points


KINDS = ("box", "budget", "polytope", "ellipsoid", "simplex", "3-ball")


def check_order(function, kind, seed):
    rng = np.random.default_rng(seed)
    support, points = random_set(kind, rng)
    A, b = rng.uniform(-1, 1, (3, 3)), rng.uniform(-1, 1, 3)
    z = dro.Uncertain(support)
    values = [oracle.largest(lambda z: function(A @ z + b), points)]
    values += [dro.sup_value(function(A @ z + b), method=method).value for method in METHODS]
    assert np.isfinite(values[:4]).all()
    for tight, loose in itertools.pairwise(values):
        assert tight <= loose + 2e-6 * (1 + abs(tight)) or loose == np.inf, values
    if kind == "simplex":
        assert values[3] == pytest.approx(values[0], rel=1e-5, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "name"), list(enumerate(FUNCTIONS)))
def test_order(seed, name):
    check_order(FUNCTIONS[name], KINDS[seed % len(KINDS)], seed)


@pytest.mark.parametrize("kind", KINDS)
def test_order_on_each_set(kind):
    check_order(FUNCTIONS["norms"], kind, 1)
