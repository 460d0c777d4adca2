"""Which rule runs, how large it is, Fourier-Motzkin elimination, and what is refused."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.rules.support.adjustable import elimination
from tests.oracles import adjustable as oracle

RNG = np.random.default_rng(5)
A, b = RNG.normal(size=(4, 3)), RNG.normal(size=4)


@pytest.mark.parametrize(
    ("function", "rows", "expected"),
    [
        (cp.norm, 3, "quadratic"),
        (cp.sum_squares, 3, "quadratic"),
        (cp.norm, 20, "lifted-cone"),
        (cp.norm, 400, "ldr"),
        (cp.log_sum_exp, 20, "lifted"),
        (cp.norm1, 30, "ldr"),
        (cp.norm, 4000, "static"),
    ],
)
def test_auto_takes_the_tightest_rule_that_is_small_enough(function, rows, expected):
    z = dro.Uncertain(dro.Box(-np.ones(30), 1))
    y = np.random.default_rng(0).normal(size=(rows, 30)) @ z + cp.Variable(rows)
    report = dro.explain(dro.sup_value(function(y)))
    assert (report.method, report.exact) == (expected, False)


def test_auto_adds_no_semidefinite_cone_beside_integers():
    z, x = dro.Uncertain(dro.Box(-np.ones(30), 1)), cp.Variable(3, integer=True)
    atom = dro.sup_value(cp.norm(np.random.default_rng(0).normal(size=(3, 30)) @ z - x))
    assert dro.explain(atom).method == "lifted-cone"


@pytest.mark.parametrize("support", [dro.Box(-np.ones(200), 1), dro.Budget(np.zeros(200), 1, 5)])
def test_rows_copy_only_their_own_facets_and_share_constraints(support):
    z, x = dro.Uncertain(support), cp.Variable(200)
    rows = cp.log_sum_exp(cp.vstack([z[1:] + x[1:], z[:-1] - x[:-1]]), axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum(dro.sup_value(rows, method="lifted"))))
    assert problem.size_metrics.num_scalar_variables < 60 * 200
    assert len(problem.variables()) < 10


def test_a_root_makes_the_linear_rule_finite_for_squares():
    y = A @ dro.Uncertain(dro.Box(-np.ones(3), 1)) + b
    for method in ("ldr", "static"):
        squared = dro.sup_value(cp.sum_squares(y) + 1, method=method)
        assert squared.value == pytest.approx(
            dro.sup_value(cp.norm(y), method=method).value ** 2 + 1
        )
        assert "Theorem 3.4" in str(dro.explain(squared))


def test_lifted_rule_bounds_the_logarithm_of_a_posynomial():
    y, weights = A @ dro.Uncertain(dro.Box(-np.ones(3), 1)) + b, np.array([1, 2, 3, 0.5])
    logarithm = dro.sup_value(cp.log_sum_exp(y + np.log(weights)), method="lifted")
    posynomial = dro.sup_value(weights @ cp.exp(y), method="lifted")
    assert posynomial.value == pytest.approx(np.exp(logarithm.value))


def polytopes():
    D = np.vstack([np.eye(3), -np.eye(3), [[1, 2, -1], [-1, 1, 1]]])
    d = np.array([1, 2, 1, 0.5, 1, 1, 3, 2.5])
    yield dro.Polyhedron(D, d), oracle.polytope_vertices(D, d)
    yield dro.Budget([1, 0, 2], [1, 2, 1], 2), oracle.budget_vertices([1, 0, 2], [1, 2, 1], 2)
    flat = dro.ConvexSet(3, lambda z: [z >= 0, z <= 2, cp.sum(z) == 3])
    grid = np.array(np.meshgrid(*[[0, 1, 2]] * 3)).reshape(3, -1).T
    yield flat, grid[grid.sum(axis=1) == 3]


@pytest.mark.parametrize(("support", "vertices"), list(polytopes()))
@pytest.mark.parametrize(
    ("function", "method"), [(cp.norm, "ldr"), (cp.log_sum_exp, "ldr"), (cp.sum_squares, "lifted")]
)
def test_elimination_tightens_down_to_the_exact_value(support, vertices, function, method):
    def model(z):
        return function(A @ (z - vertices.mean(axis=0)) + b / 10) + z[0] / 10

    expr = model(dro.Uncertain(support))
    bounds = [dro.sup_value(expr, method=method, eliminate=k).value for k in (0, 1, 2, 99)]
    assert (np.diff(bounds) <= 1e-6 * bounds[0]).all()
    assert bounds[-1] == pytest.approx(oracle.largest(model, vertices), rel=1e-6)
    assert bounds[0] > bounds[-1] + 1e-3


def test_limits_are_checked_before_building(monkeypatch):
    z = dro.Uncertain(dro.Box(-np.ones(20), 1))
    y = np.ones((70, 20)) @ z
    monkeypatch.setattr(elimination, "MAX_RAYS", 100)
    with pytest.raises(dro.TooLargeError, match="eliminate=6 or less"):
        dro.sup_value(cp.norm(y), method="ldr", eliminate=20)
    with pytest.raises(dro.TooLargeError, match="at most 60 entries"):
        dro.sup_value(cp.norm(y), method="quadratic")
    with pytest.raises(dro.TooLargeError, match="2,870 coefficients"):
        dro.sup_value(cp.norm(y), method="ldr", max_size=100)
    with pytest.raises(dro.UnsupportedError, match="no adjustable multipliers"):
        dro.sup_value(cp.norm(y), method="static", eliminate=1)


def test_an_unbounded_set_is_named_where_it_matters():
    z, x = dro.Uncertain(dro.Polyhedron([[-1, 0], [0, -1], [-1, -1]], [0, 0, -1])), cp.Variable()
    falling = dro.sup_value(cp.log_sum_exp(cp.hstack([-z[0] - z[1], -2 * z[1]])), method="lifted")
    assert falling.value == pytest.approx(np.log(1 + np.exp(-1)), rel=1e-6)
    rows = dro.sup_value(cp.hstack([cp.exp(-z[0]), cp.norm(z - x)]), method="lifted")
    x.value = 0
    assert rows.value == pytest.approx([1, np.inf])
    with pytest.raises(dro.DROError, match=r"\[1\].*Polyhedron is unbounded"):
        cp.Problem(cp.Minimize(cp.sum(rows))).solve(cp.CLARABEL)
    # Here the decision can switch the growth off.
    switched = dro.sup_value(cp.norm(cp.hstack([(x - 2) * z[0], 1])), method="ldr")
    assert cp.Problem(cp.Minimize(switched)).solve(cp.CLARABEL) == pytest.approx(1)
    assert x.value == pytest.approx(2)


@pytest.mark.parametrize("method", ["ldr", "static"])
def test_a_rule_without_a_finite_bound_names_the_way_out(method):
    z, x = dro.Uncertain(dro.Box(-np.ones(3), 1)), cp.Variable(4)
    atom = dro.sup_value(cp.sum_squares(A @ z - x) + z[0], method=method)
    with pytest.raises(dro.DROError, match="no finite safe bound.*method='lifted'"):
        cp.Problem(cp.Minimize(atom)).solve(cp.CLARABEL)


def test_other_shapes_are_refused():
    z = dro.Uncertain(dro.Box(np.ones(2), 2))
    with pytest.raises(dro.UnsupportedError, match="convex in the uncertain data"):
        dro.sup_value(cp.sqrt(cp.sum(z)), method="ldr")
    with pytest.raises(dro.UnsupportedError, match="no conic form"):
        dro.sup_value(cp.dotsort(z, cp.Parameter(2)), method="lifted")
