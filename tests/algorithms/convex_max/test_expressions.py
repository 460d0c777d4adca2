"""One table of convex expressions: values, subgradients and maxima against enumeration."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import dro_toolkit as dro
from dro_toolkit.algorithms.convex_max.objective import Objective
from tests.oracles.convex_max import skewed_polytope, values, vertices

RNG = np.random.default_rng(1)
A, B = RNG.standard_normal((6, 3)), RNG.standard_normal(6)
SQUARES = [m + m.T for m in RNG.standard_normal((3, 3, 3))]
ROWS, LIMITS = skewed_polytope(RNG, 3, 3)
CORNERS = vertices(ROWS, LIMITS)


def wide(x):
    return cp.reshape(A @ x - B, (2, 3), order="C")


def symmetric(x):
    return sum(x[i] * SQUARES[i] for i in range(3))


def definite(x):
    return 0.1 * symmetric(x) + cp.diag(x) + 3 * np.eye(3)


CASES = {
    "affine": lambda x: B @ A @ x + 3,
    "norm 1": lambda x: cp.norm1(A @ x - B),
    "norm 2": lambda x: cp.norm(A @ x - B),
    "norm 3": lambda x: cp.norm(A @ x - B, 3),
    "norm inf": lambda x: cp.norm_inf(A @ x - B),
    "column norms": lambda x: cp.norm(wide(x), axis=0) @ [1, 2, 3],
    "row norms": lambda x: cp.norm_inf(wide(x), axis=1) @ [1, 3] + cp.norm1(wide(x), axis=0)[1],
    "maxima": lambda x: cp.sum(cp.max(wide(x), axis=0, keepdims=True)) - cp.min(wide(x), axis=1)[1],
    "broadcast maximum": lambda x: cp.sum(cp.maximum(wide(x), x - 1, x[0] - 2, -0.5)),
    "minimum": lambda x: -cp.sum(cp.minimum(A @ x, B)),
    "squared maxima": lambda x: cp.sum_squares(cp.pos(A @ x - B)),
    "quadratic": lambda x: cp.quad_form(x - 1.5, A.T @ A),
    "sparse quadratic": lambda x: cp.quad_form(x - 1.5, sp.diags_array([1.0, 2, 3]).tocsc()),
    "sparse matrix": lambda x: cp.norm(sp.csr_array(A) @ x - B),
    "quad over lin": lambda x: cp.quad_over_lin(wide(x), cp.sqrt(x[0])),
    "row squares": lambda x: cp.sum_squares(wide(x), axis=1) @ [1, 3],
    "log-sum-exp": lambda x: cp.log_sum_exp(wide(x), axis=1) @ [2, 1],
    "overflowing log-sum-exp": lambda x: cp.log_sum_exp(3000 * (A @ x - B)),
    "overflowing logistic": lambda x: cp.sum(cp.logistic(3000 * (A @ x - B))),
    "huber": lambda x: cp.sum(cp.huber(A @ x - B, 0.7)),
    "powers": lambda x: cp.sum(x**3 / 9 + (x - 2) ** 4 + cp.inv_pos(x) - cp.sqrt(x)),
    "logarithms": lambda x: -cp.sum(cp.log(x) + cp.entr(x) + cp.log1p(x)),
    "divergences": lambda x: cp.sum(cp.kl_div(x, x[::-1] + 1) + cp.rel_entr(x, 2)),
    "means": lambda x: cp.sum(x) - cp.geo_mean(x, [1, 2, 1]) - cp.harmonic_mean(x),
    "xexp": lambda x: cp.sum(cp.xexp(cp.abs(x - 1.5))),
    "largest": lambda x: cp.sum_largest(A @ x - B, 2) + cp.dotsort(A @ x, [3, 1, -1]),
    "cumulative": lambda x: cp.sum(cp.cummax(wide(x), axis=1)) + cp.cumsum(cp.abs(x - 1))[1],
    "running sums": lambda x: cp.norm(cp.cumsum(wide(x), axis=1), "fro") + cp.cumsum(wide(x))[1, 0],
    "variation": lambda x: cp.tv(wide(x)) + cp.std(A @ x) + cp.ptp(x),
    "singular values": lambda x: cp.sigma_max(wide(x)) + cp.normNuc(wide(x)),
    "eigenvalue": lambda x: cp.lambda_max(symmetric(x - 1.5)),
    "eigenvalues": lambda x: cp.lambda_sum_largest(symmetric(x - 1.5), 2),
    "log det": lambda x: 0.2 * cp.sum(x) - cp.log_det(definite(x)),
    "matrix fraction": lambda x: cp.matrix_frac(x - 1, definite(x)),
    "trace of inverse": lambda x: cp.tr_inv(definite(x)),
    "complex data": lambda x: cp.sum(cp.abs((A + 1j * A[::-1]) @ x - B)),
    "nested": lambda x: cp.exp(cp.norm(cp.hstack([cp.huber(x[0]), cp.max(cp.abs(A @ x))])) / 9),
}


@pytest.mark.parametrize("name", CASES)
def test_subgradients_support_the_expression(name):
    x = cp.Variable(3)
    expr = CASES[name](x)
    objective = Objective(expr, [x])
    rng = np.random.default_rng(2)
    for point in rng.dirichlet(np.ones(len(CORNERS)), 2) @ CORNERS:
        steps = 1e-4 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        here, *around = values(expr, x, point + steps)
        assert objective.value(point) == pytest.approx(here, rel=1e-10)
        tangent = here + steps[1:] @ objective.subgradient(point)
        assert np.all(around >= tangent - 1e-9 * (1 + abs(here)))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_finds_the_best_vertex(name):
    x = cp.Variable(3)
    expr = CASES[name](x)
    truth = values(expr, x, CORNERS).max()  # which also leaves a value in x
    result = dro.maximize_convex(expr, [ROWS @ x <= LIMITS], random_starts=5)
    assert result.value == pytest.approx(truth, rel=1e-7)
    assert result.value == expr.value
    assert result.status == "local maximum"


def test_expressions_with_an_inner_model():
    x, y, s = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True)
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - y)), [y >= 0, y <= 1]), [y])
    result = dro.maximize_convex(distance, [x >= -2, x <= 4], starts="box")
    assert result.value == pytest.approx(3, abs=1e-4)
    ratio = cp.perspective(cp.square(x), s)
    assert dro.maximize_convex(ratio, [x >= -3, x <= 2, s >= 0.5, s <= 2]).value == pytest.approx(
        18, abs=1e-9
    )


def test_a_gradient_that_overflows_where_the_value_does_not():
    x = cp.Variable(2)
    result = dro.maximize_convex(cp.exp(709 * x[0] + x[1] / 2), [x >= -1, x <= 1])
    assert result.value == pytest.approx(np.exp(709.5))
    assert result.status == "local maximum"


@pytest.mark.parametrize("curved", [False, True])
def test_the_domain_is_a_constraint_and_its_edge_has_infinite_slope(curved):
    x = cp.Variable(2)
    limit = cp.norm(x, 2 if curved else 1) <= 1
    result = dro.maximize_convex(3 * x[0] - cp.sum(cp.sqrt(x)), [limit])
    assert result.value == pytest.approx(2, abs=1e-3 if curved else 1e-9)
    assert x.value == pytest.approx([1, 0], abs=1e-6)


def test_rounding_at_the_edge_of_the_domain_is_not_taken_for_a_pole():
    x, X = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    result = dro.maximize_convex(x[0] - cp.geo_mean(x), [cp.norm(x) <= 1])
    assert result.value == pytest.approx(1, abs=1e-3)
    result = dro.maximize_convex(cp.inv_pos(x[0]), [cp.norm(x - [1.001, 0]) <= 1])
    assert result.value == pytest.approx(1000, rel=1e-4)
    with pytest.raises(dro.UnboundedError):
        dro.maximize_convex(-cp.log_det(X), [cp.trace(X) == 1], random_starts=2)


@pytest.mark.parametrize("lower", [0, -1])
@pytest.mark.parametrize("f", [cp.sum_squares, cp.norm1, lambda x: cp.sum(cp.pos(x))])
def test_does_not_rest_at_a_kink_or_a_tie(f, lower):
    x = cp.Variable(3)
    constraints = [x >= lower, x <= 1, cp.sum(x) <= 5]
    result = dro.maximize_convex(f(x), constraints, starts=[], initial=[1, 0, 0])
    # Nothing feasible nearby is higher.
    nearby = np.clip(x.value + 1e-3 * np.random.default_rng(0).normal(size=(50, 3)), lower, 1)
    assert values(f(x), x, nearby).max() <= result.value + 1e-9


def test_does_not_rest_at_a_saddle():
    x = cp.Variable(2)
    f = cp.square(x[0]) + 2 * cp.square(x[1])
    result = dro.maximize_convex(f, [cp.norm(x) <= 1], starts=[], initial=[1, 0])
    assert result.value == pytest.approx(2, rel=1e-6)
