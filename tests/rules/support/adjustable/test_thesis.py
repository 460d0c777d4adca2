"""The theorems of Roos (2021), against values from models written out by hand."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.adjustable import norm_bound

FUNCTIONS = {
    "log-sum-exp": cp.log_sum_exp,
    "norm2": cp.norm,
    "sum-of-max": lambda y: cp.maximum(y[0], y[1]) + cp.maximum(y[2], y[3]),
    "sum-sq-max": lambda y: cp.sum(cp.pos(y) ** 2),
}
SETS = {"box": dro.Box(-np.ones(4), 1), "budget": dro.Budget(np.zeros(4), 1, 2)}
DATA = [
    (
        [
            [0.1, -0.1, 0.6, 0.1],
            [-0.5, 0.4, 1.3, 0.9],
            [-0.7, -1.3, -0.6, 0.0],
            [-2.3, -0.2, -1.2, -0.7],
        ],
        [-0.5, -0.3, 0.4, 1.0],
    ),
    (
        [
            [0.3, 0.8, 0.3, -1.3],
            [0.9, 0.4, -0.5, 0.6],
            [0.4, 0.3, 0.0, 0.5],
            [-0.7, -0.2, -0.5, 0.6],
        ],
        [0.0, -0.3, -0.8, -0.3],
    ),
]
# Theorems 3.3, 3.2 and 3.7.
BOUNDS = {
    ("log-sum-exp", "box", 0): (5.48846, 5.55848, 7.51514),
    ("log-sum-exp", "budget", 0): (4.56565, 4.69087, 5.31514),
    ("norm2", "box", 0): (7.22702, 7.22702, 8.16748),
    ("norm2", "budget", 0): (5.07839, 5.07839, 5.64453),
    ("sum-of-max", "box", 0): (4.2, 4.2, 6.5),
    ("sum-of-max", "budget", 0): (3.7, 3.7, 4.9),
    ("sum-sq-max", "box", 0): (38.16, 46.16, np.inf),
    ("sum-sq-max", "budget", 0): (23.14, 29.66, np.inf),
    ("log-sum-exp", "box", 1): (2.82943, 3.40159, 4.57533),
    ("log-sum-exp", "budget", 1): (2.24849, 2.72849, 3.27533),
    ("norm2", "box", 1): (4.72197, 4.72197, 5.51396),
    ("norm2", "budget", 1): (3.07116, 3.07116, 3.78148),
    ("sum-of-max", "box", 1): (2.5, 2.5, 4.3),
    ("sum-of-max", "budget", 1): (1.6, 1.6, 2.2),
    ("sum-sq-max", "box", 1): (7.49037, 14.75, np.inf),
    ("sum-sq-max", "budget", 1): (4.41, 6.86, np.inf),
}


@pytest.mark.parametrize(("function", "shape", "data"), BOUNDS)
def test_chapter_3_bounds(function, shape, data):
    A, b = map(np.array, DATA[data])
    expr = FUNCTIONS[function](A @ dro.Uncertain(SETS[shape]) + b)
    found = [dro.sup_value(expr, method=method).value for method in ("lifted", "ldr", "static")]
    assert found == pytest.approx(BOUNDS[function, shape, data], abs=2e-5)


@pytest.mark.parametrize(
    ("function", "bound"), [("log-sum-exp", 4.7941), ("norm2", 4.84414), ("sum-of-max", 4.03167)]
)
def test_static_rule_on_a_ball_however_it_is_written(function, bound):
    A, b = map(np.array, DATA[0])
    for ball in dro.Ellipsoid(np.zeros(4), 1), dro.ConvexSet(4, lambda z: [cp.norm(3 * z) <= 3]):
        expr = FUNCTIONS[function](A @ dro.Uncertain(ball) + b)
        assert dro.sup_value(expr, method="static").value == pytest.approx(bound, abs=2e-5)


def test_static_rule_measures_a_nonnegative_set_from_zero():
    A, b = map(np.array, DATA[0])
    z = dro.Uncertain(dro.ConvexSet(4, lambda z: [z >= 0, cp.norm(z) <= 1]))
    expected = np.linalg.norm(b) + np.linalg.norm(A)
    assert dro.sup_value(cp.norm(A @ z + b), method="static").value == pytest.approx(expected)


def test_recession_function_of_a_sum_of_hyperbolas_is_the_one_norm():
    z = dro.Uncertain(dro.Box(-1, 1))
    expr = cp.norm(cp.hstack([1, 3 * z])) + cp.norm(cp.hstack([1, -4 * z]))
    assert dro.sup_value(expr, method="static").value == pytest.approx(2 + 7)


def test_lemma_2_3():
    A = np.array(
        [
            [[0.7, -0.5, -0.2], [-0.5, 1.8, 1.0], [-0.2, 1.0, 0.7]],
            [[0.6, -0.7, 1.1], [-0.7, -0.3, -0.4], [1.1, -0.4, -0.6]],
            [[-1.6, -0.5, -2.7], [-0.5, 2.6, -0.9], [-2.7, -0.9, -0.3]],
        ]
    )
    D = np.vstack([-np.eye(3), np.eye(3), np.ones(3)])
    z, t = dro.Uncertain(dro.Polyhedron(D, [0, 0, 0, 1, 1, 1, 2])), cp.Variable()
    holds = dro.robust(t * np.eye(3) + sum(z[i] * A[i] for i in range(3)) >> 0, method="ldr")
    assert cp.Problem(cp.Minimize(t), [holds]).solve(cp.CLARABEL) == pytest.approx(3.8672074)


@pytest.mark.parametrize(("method", "optimum"), [("lifted", 1.772593), ("ldr", 2.171161)])
def test_small_geometric_programme(method, optimum):
    B = np.array(
        [
            [[[-0.4, -0.3, 0.3], [0.1, -0.4, -0.1]], [[-0.0, -0.3, 0.2], [-0.4, -0.1, 0.0]]],
            [[[-0.1, 0.1, 0.2], [0.5, -0.2, 0.1]], [[0.2, -0.2, -0.5], [0.5, -0.2, -0.2]]],
            [[[0.4, 0.1, -0.0], [0.3, -0.5, 0.2]], [[-0.1, -0.4, 0.2], [0.4, -0.3, 0.1]]],
        ]
    )
    z, x = dro.Uncertain(dro.Box(-np.ones(3), 1)), cp.Variable(2)
    rows = [cp.log_sum_exp(cp.hstack([(term @ z - 1) @ x for term in row])) for row in B]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [dro.robust(cp.hstack(rows) <= 0, method=method)])
    assert problem.solve(cp.CLARABEL) == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("method", ["ldr", "lifted-cone", "quadratic"])
def test_chapter_2_rules(method):
    A, b = map(np.array, DATA[1])
    D, d = np.vstack([np.eye(4), [1, -2, 1, 0.5]]), np.array([2, 2, 2, 2, 3])
    z = dro.Uncertain(dro.Polyhedron(np.vstack([-np.eye(4), D]), np.r_[np.zeros(4), d]))
    found = dro.sup_value(cp.norm(A @ z + b - A.sum(axis=1)), method=method).value
    assert found == pytest.approx(norm_bound(A, b - A.sum(axis=1), D, d, method), rel=1e-6)
