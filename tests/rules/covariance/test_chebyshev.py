"""Expectation and CVaR over a mean and second moments, against grid linear programmes."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import core as oracle

MEAN, COV = np.array([10.0, -2]), np.array([[4.0, -0.6], [-0.6, 0.25]])
STD, X = np.sqrt(np.diag(COV)), np.array([0.5, -3.0])
W = np.array([[1.0, 2], [-0.5, 3], [0, -4]])
BOX = {"lower": np.array([7, -3.0]), "upper": np.array([np.inf, -1.4])}

LOSSES = {
    "affine": (lambda z, x: z @ x, lambda z: z @ X),
    "hinge": (lambda z, x: cp.maximum(z @ x, z[0] + 2), lambda z: np.maximum(z @ X, z[:, 0] + 2)),
    "aggregate": (
        lambda z, x: cp.maximum(11 - z @ x, 0, (2 * x) @ z - 25) + z[1],
        lambda z: np.maximum(np.maximum(11 - z @ X, 0), 2 * z @ X - 25) + z[:, 1],
    ),
    "pieces": (
        lambda z, x: cp.max(W @ cp.multiply(z - MEAN, x) + x[0]),
        lambda z: (((z - MEAN) * X) @ W.T + X[0]).max(1),
    ),
    "sum of maxima": (
        lambda z, x: cp.norm1(W @ (z - MEAN) + x[0]),
        lambda z: np.abs((z - MEAN) @ W.T + X[0]).sum(1),
    ),
}
SETS = {
    "cov": ({"cov": COV}, {}),
    "std": ({"std": STD}, {"known": False}),
    "std on a box": ({"std": STD, **BOX}, {"known": False, **BOX}),
    "cov on a box": ({"cov": COV, **BOX}, BOX),
}


def operator(expr, eps):
    return dro.sup_cvar(expr, eps) if eps else dro.sup_expectation(expr)


@pytest.mark.parametrize("eps", [None, 0.2])
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("name", LOSSES)
def test_piecewise_linear_losses(name, kind, eps):
    (spelled, loss), (arguments, known) = LOSSES[name], SETS[kind]
    z, x = dro.Uncertain(dro.Chebyshev(MEAN, **arguments)), cp.Variable(2)
    atom = operator(spelled(z, x), eps)
    solved = cp.Problem(cp.Minimize(atom), [x == X]).solve(cp.CLARABEL)
    on_grid = oracle.second_moments(loss, MEAN, COV, eps=eps, steps=41, **known)
    assert atom.value == pytest.approx(solved, rel=1e-5)
    assert solved >= on_grid - 1e-6
    if kind == "cov on a box" and (eps or name != "affine"):
        free = operator(spelled(dro.Uncertain(dro.Chebyshev(MEAN, COV)), X), eps)
        assert not dro.explain(atom).exact
        assert solved <= free.value + 1e-6
        return
    # A law of the set that reaches the value shows that it is not too high.
    assert dro.explain(atom).exact
    assert operator(spelled(z, X), eps).value == pytest.approx(solved, rel=1e-5)
    if kind != "cov on a box":
        law = dro.worst_case_distribution(atom)
        cov = np.cov(law.points.T, aweights=law.weights, ddof=0)
        assert law.weights @ law.points == pytest.approx(MEAN, rel=1e-5)
        assert np.diag(cov) == pytest.approx(STD**2, rel=1e-4)
        assert kind != "cov" or cov == pytest.approx(COV)
        assert (law.points >= known.get("lower", -np.inf)).all()
        assert oracle.measure(loss(law.points), law.weights, eps) == pytest.approx(solved, rel=1e-3)


@pytest.mark.parametrize("eps", [None, 0.1, 0.8])
@pytest.mark.parametrize("ends", [(0, np.inf), (-np.inf, 6), (2, 7), (4, 9)])
@pytest.mark.parametrize("kinks", [[1.0], [5.5], [3.0, 4, 6.5]])
def test_a_scalar_is_exact_on_any_support(kinks, ends, eps):
    z = dro.Uncertain(dro.Chebyshev(5, std=2, lower=ends[0], upper=ends[1]))
    atom = operator(cp.sum(cp.abs(z - np.array(kinks))), eps)
    truth = oracle.second_moments(lambda p: np.abs(p - kinks).sum(1), 5, 4, *ends, eps=eps)
    assert dro.explain(atom).exact
    assert atom.value == pytest.approx(truth, rel=1e-4)
    law = dro.worst_case_distribution(atom)
    assert law.weights @ (law.points - 5) ** 2 == pytest.approx(4, rel=1e-4)


def test_one_aggregate_needs_no_semidefinite_cone():
    z, x = dro.Uncertain(dro.Chebyshev(MEAN, COV)), cp.Variable(2)
    for name, cones in (("aggregate", "second-order"), ("pieces", "semidefinite")):
        assert dro.explain(dro.sup_expectation(LOSSES[name][0](z, x))).atoms[0].cones == (cones,)


def test_quadratics_in_closed_form():
    z, x = dro.Uncertain(dro.Chebyshev(MEAN, COV)), cp.Variable(2)
    x.value = X
    second = COV + np.outer(MEAN, MEAN)
    for expr, value in [
        (cp.sum_squares(W @ z - 1), np.trace(W.T @ W @ second) - 2 * (W @ MEAN).sum() + 3),
        (cp.square(z @ x), X @ second @ X),
        (cp.quad_form(z, W.T @ W), np.trace(W.T @ W @ second)),
        (z[0] * z[1], second[0, 1]),
        ((z @ x) * z[0], X @ second[0]),
    ]:
        for bound in (dro.sup_expectation, dro.inf_expectation):
            assert bound(expr, method="exact").value == pytest.approx(value)
    mixed = dro.sup_expectation(cp.abs(z[0] - 10) - cp.square(z[1]), method="exact")
    assert mixed.value == pytest.approx(2 - second[1, 1])


def test_quadratics_with_unknown_correlations():
    z = dro.Uncertain(dro.Chebyshev(MEAN, std=STD))
    best = max(np.sum((W @ (STD * [1, sign])) ** 2) for sign in (1, -1))
    assert dro.sup_expectation(cp.sum_squares(W @ (z - MEAN))).value == pytest.approx(
        best, rel=1e-6
    )
    assert dro.sup_expectation(cp.square(X @ (z - MEAN))).value == pytest.approx(
        (abs(X) @ STD) ** 2
    )


def test_moments_as_upper_bounds():
    z = dro.Uncertain(dro.Chebyshev(1, std=5, lower=0, upper=3, at_most=True))
    assert dro.sup_expectation(cp.square(z), method="exact").value == pytest.approx(3)
    assert dro.inf_expectation(cp.square(z), method="exact").value == pytest.approx(1)
    assert dro.sup_expectation(cp.abs(z - 1), method="exact").value == pytest.approx(4 / 3)


def test_singular_covariance():
    z = dro.Uncertain(dro.Chebyshev([1, 2, 3], np.outer([1, -2, 0], [1, -2, 0])))
    assert dro.sup_cvar(2 * z[0] + z[1] + z[2], 0.05).value == pytest.approx(7)
    atom = dro.sup_expectation(cp.maximum(z[0] - 1, z[1] - 2, z[2] - 3))
    assert atom.value == pytest.approx(1.5, rel=1e-6)
    assert dro.worst_case_distribution(atom).points @ [2, 1, 1] == pytest.approx(7)


def test_other_convex_losses_are_safe():
    z = dro.Uncertain(dro.Chebyshev(MEAN, COV))
    atom = dro.sup_expectation(cp.norm(z - MEAN))
    assert not dro.explain(atom).exact
    assert np.sqrt(np.trace(COV)) - 1e-7 <= atom.value <= STD.sum() + 1e-6
    assert dro.inf_expectation(cp.abs(z[0] - 9), method="exact").value == pytest.approx(1)


def test_blocks_of_different_families_are_coupled_exactly():
    y, z = dro.Uncertain(dro.MeanMAD(1, 0.5, 0, 4)), dro.Uncertain(dro.Chebyshev(2, std=1))
    atom = dro.sup_expectation(cp.maximum(y + z - 3, y - 2 * z + 2, 0), method="exact")
    points = oracle.mesh([np.linspace(0, 4, 5), np.linspace(-8, 12, 2001)])
    a, b = points.T
    loss = np.maximum(np.maximum(a + b - 3, a - 2 * b + 2), 0)
    truth = oracle.largest(loss, [a, abs(a - 1), b, b**2], [1, 0.5, 2, 5])
    assert atom.value == pytest.approx(truth, rel=1e-4)
    assert dro.worst_case_distribution(atom)[y].weights == pytest.approx(
        [1 / 4, 2 / 3, 1 / 12], abs=1e-5
    )


def test_a_block_known_by_its_support_takes_its_worst_point_in_each_piece():
    y, z = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10)), dro.Uncertain(dro.Box(0, 1))
    atom = dro.sup_expectation(cp.abs(y + z - 5))
    assert atom.value == pytest.approx(0.15 * 5 + 0.7 * 1 + 0.15 * 6)
    points = dro.worst_case_distribution(atom).points
    assert points == pytest.approx(np.array([[0, 0], [5, 1], [10, 1]]), abs=1e-9)


def test_an_aggregate_on_a_box_ignores_the_box_when_the_matrices_are_too_large():
    z = dro.Uncertain(dro.Chebyshev(MEAN, COV, **BOX))
    loss, at_points = LOSSES["aggregate"]
    atom = dro.sup_expectation(loss(z, X), max_size=3)
    assert dro.explain(atom).method == "cone-unbounded"
    assert not dro.explain(atom).exact
    assert atom.value >= oracle.second_moments(at_points, MEAN, COV, **BOX) - 1e-7
    assert atom.value == pytest.approx(oracle.second_moments(at_points, MEAN, COV), abs=2e-3)
