"""A quadratic form with an uncertain covariance or Hessian."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.core import measure

C = np.array([[4.0, 1, -0.5], [1, 3, 0.8], [-0.5, 0.8, 5]])
R = np.array([[0.1, 0.6, 0.2], [0.6, 0.2, 0.5], [0.2, 0.5, 0.1]])
X = np.array([0.7, -1.1, 0.4])
IN_BOX = X @ C @ X + abs(X) @ R @ abs(X)


def solved(atom, x, at=X):
    return cp.Problem(cp.Minimize(atom), [x == at]).solve(cp.CLARABEL)


def on_set(constraints):
    v = cp.Variable((3, 3))
    return cp.Problem(cp.Maximize(X @ v @ X), constraints(v)).solve(cp.CLARABEL)


def test_the_least_worst_variance_of_a_long_portfolio():
    cov, w = np.array([[0.04, 0.01], [0.01, 0.09]]), cp.Variable(2, nonneg=True)
    risk = dro.sup_value(cp.quad_form(w, dro.Uncertain(dro.Box(cov - 0.005, cov + 0.005))))
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    assert problem.solve(cp.HIGHS) == pytest.approx(0.0035 / 0.11 + 0.005, rel=1e-6)
    assert dro.explain(risk).exact
    assert dro.worst_scenario(risk).point == pytest.approx(cov + 0.005)


def test_an_uncertain_multiple_of_the_identity():
    a, x = dro.Uncertain(dro.Box(-0.1, 0.1)), cp.Variable(2)
    inside = dro.robust(cp.quad_form(x, (1 + a) * np.eye(2)) <= 1 + 3 * a)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [inside])
    assert problem.solve(cp.CLARABEL) == pytest.approx(-np.sqrt(2 * 0.7 / 0.9), rel=1e-6)
    assert dro.explain(problem).exact


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("build", "expected", "method"),
    [
        (lambda u: dro.Box(u * (C - R), u * (C + R)), IN_BOX, "matrix-box"),
        (lambda u: dro.Ellipsoid(u * C, u * 3.0), X @ C @ X + 3 * X @ X, "matrix-ball"),
        (
            lambda u: dro.ConvexSet((3, 3), lambda S: [cp.norm(S - u * C, "fro") <= 3 * u]),
            X @ C @ X + 3 * X @ X,
            "matrix-ball",
        ),
        (
            lambda u: dro.ConvexSet((3, 3), lambda S: [cp.norm(S - u * C, 2) <= u]),
            X @ C @ X + X @ X,
            "matrix-lifting",
        ),
        (
            lambda u: dro.Budget(u * C, u * R, 2),
            X @ C @ X + 2 * 0.6 * 0.7 * 1.1,
            "matrix-lifting",
        ),
    ],
)
def test_boxes_balls_and_budgets(build, expected, method, unit):
    x = cp.Variable(3)
    atom = dro.sup_value(x @ dro.Uncertain(build(unit)) @ x)
    assert solved(atom / unit, x) == pytest.approx(expected, rel=1e-5)
    assert atom.value / unit == pytest.approx(expected, rel=1e-5)
    assert dro.explain(atom).exact and method in dro.explain(atom).method


def test_a_wide_box_is_exact_once_it_holds_only_covariances():
    def covariances(S):
        return [cp.abs(S - C) <= 8 * R, S == S.T, S >> 0]

    x = cp.Variable(3)
    atom = dro.sup_value(cp.quad_form(x, dro.Uncertain(dro.ConvexSet((3, 3), covariances))))
    assert solved(atom, x) == pytest.approx(on_set(covariances), rel=1e-5)
    assert dro.explain(atom).exact


@pytest.mark.parametrize(
    "build",
    [
        lambda: dro.Box(C - 8 * R, C + 8 * R),
        lambda: dro.Budget(C, 8 * R, 4),
        lambda: dro.ConvexSet((3, 3), lambda S: [cp.abs(S - C) <= 8 * R, cp.trace(S) <= 12]),
    ],
)
def test_indefinite_matrices_give_a_safe_bound(build):
    """The lifting alone would leave them out, and fall below the worst case."""
    x, S = cp.Variable(3), dro.Uncertain(build())
    atom = dro.sup_value(cp.quad_form(x, S))
    assert solved(atom, x) >= dro.sup_value(X @ S @ X).value - 1e-6
    assert not dro.explain(atom).exact
    exactly = dro.sup_value(cp.quad_form(x, S), method="exact")
    assert exactly.value == pytest.approx(dro.sup_value(X @ S @ X).value, rel=1e-6)
    with pytest.raises(dro.UnsupportedError):
        solved(exactly, x)


def test_laws_of_matrices():
    x, matrices = cp.Variable(3), np.array([C, C + R, C - R, np.eye(3)])
    values = np.einsum("i,kij,j->k", X, matrices, X)
    listed = dro.Uncertain(dro.Scenarios(matrices))
    spread = dro.Uncertain(dro.MeanMAD(C, R / 2, C - R, C + R))
    free = dro.Uncertain(dro.Chebyshev(C, std=R))
    for atom, expected in [
        (dro.sup_cvar(x @ listed @ x, 0.4), measure(values, np.full(4, 0.25), 0.4)),
        (dro.sup_value(x @ listed @ x), values.max()),
        (dro.sup_expectation(x @ free @ x), X @ C @ X),
        (dro.sup_cvar(x @ spread @ x, 0.4), dro.sup_cvar(X @ spread @ X, 0.4).value),
    ]:
        assert solved(atom, x) == pytest.approx(expected, rel=1e-5)
        assert dro.explain(atom).exact
    assert dro.worst_case_distribution(atom).weights.sum() == pytest.approx(1)
    tail = dro.sup_probability(x @ listed @ x >= 2).value
    assert tail == pytest.approx(np.mean(values >= 2))


def test_mean_and_covariance_in_one_set_and_a_best_case():
    x, z = cp.Variable(3), dro.Uncertain(dro.Ellipsoid(np.zeros(2), 1.0))
    loss = cp.quad_form(x, C + z[0] * R + z[1] * np.eye(3)) - 2 * z[0] * cp.sum(x[:2])
    expected = X @ C @ X + np.hypot(X @ R @ X - 2 * X[:2].sum(), X @ X)
    assert solved(dro.sup_value(loss), x) == pytest.approx(expected, rel=1e-6)
    w = cp.Variable(3, nonneg=True)
    least = dro.inf_value(w @ dro.Uncertain(dro.Box(C - R, C + R)) @ w)
    assert solved(least, w, abs(X)) == pytest.approx(abs(X) @ (C - R) @ abs(X), rel=1e-6)


def test_a_column_and_a_wrapped_matrix():
    x, S = cp.Variable((3, 1)), dro.Uncertain(dro.Box(C - R, C + R))
    for form in (x.T @ S @ x, 2 * cp.quad_form(x[:, 0], cp.symmetric_wrap(S / 2))):
        assert solved(dro.sup_value(form), x, X[:, None]) == pytest.approx(IN_BOX, rel=1e-6)


def test_uncertain_data_in_both_arguments_are_refused():
    S, z = dro.Uncertain(dro.Box(C - R, C + R)), dro.Uncertain(dro.Box(-(X**2), X**2))
    with pytest.raises(dro.UnsupportedError, match="both"):
        dro.sup_value(cp.quad_form(cp.Variable(3) - z, S))
