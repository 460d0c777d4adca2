"""Semivariances, and the CVaR of a convex quadratic, over a mean and second moments."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import dro_toolkit as dro


@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
@pytest.mark.parametrize(("mean", "expected"), [(5, (5 + 2 * 3) ** 2), (0.5, (0.25 + 4) / 0.1)])
def test_a_scalar_square(mean, expected, scale):
    # Cantelli's two points if they leave the lower one the smaller square; else all of E z^2.
    z = dro.Uncertain(dro.Chebyshev(mean * scale, std=2 * scale))
    atom = dro.sup_cvar(cp.square(z), 0.1)
    assert dro.explain(atom).exact
    assert atom.value == pytest.approx(expected * scale**2, rel=1e-5)


@pytest.mark.parametrize("correlated", [True, False])
def test_against_the_best_law_on_a_grid(correlated):
    mean, cov, eps = np.array([1, -2]), np.array([[1, 0.6], [0.6, 2]]), 0.3
    spread = {"cov": cov} if correlated else {"std": np.sqrt(np.diag(cov))}
    z, x = dro.Uncertain(dro.Chebyshev(mean, **spread)), cp.Variable(2)
    loss = 2 * cp.square(x @ z - 3) + cp.square(z[0] - x[1]) - z[1]
    atom = dro.sup_cvar(loss, eps)
    solved = cp.Problem(cp.Minimize(atom), [cp.sum(x) == 3, x >= 1]).solve(solver=cp.CLARABEL)

    steps = np.array(list(itertools.product(np.linspace(-4, 4, 61), repeat=2)))
    points = mean + steps
    losses = 2 * (points @ x.value - 3) ** 2 + (points[:, 0] - x.value[1]) ** 2 - points[:, 1]
    moments = np.vstack([np.ones(len(steps)), steps.T, steps.T**2, steps.prod(axis=1)])
    kept = 6 if correlated else 5
    in_tail = np.repeat([1, 0], len(steps))
    rows = np.vstack([np.tile(moments[:kept], 2), in_tail])
    targets = [*[1, 0, 0, 1, 2, 0.6][:kept], eps]
    best = -linprog(-np.tile(losses, 2) * in_tail / eps, A_eq=rows, b_eq=targets).fun
    assert best * (1 - 1e-6) <= solved <= best * 1.005
    assert atom.value == pytest.approx(solved, rel=1e-5)


def test_a_half_line_is_safe():
    atom = dro.sup_cvar(cp.square(dro.Uncertain(dro.Chebyshev(5, std=2, lower=0))), 0.1)
    assert not dro.explain(atom).exact
    assert atom.value == pytest.approx(121, rel=1e-5)


@pytest.mark.parametrize("level", [-3.0, 2.0])
def test_a_semivariance_against_the_best_two_point_law(level):
    cov, a = np.array([[1, 0.6], [0.6, 2]]), np.array([2.0, -1])
    z, x = dro.Uncertain(dro.Chebyshev([1, 3], cov)), cp.Variable(2)
    atom = dro.sup_expectation(2 * cp.square(3 * cp.neg(x @ z - level)) + 1)
    solved = cp.Problem(cp.Minimize(atom), [x == a]).solve(solver=cp.CLARABEL)
    p = np.concatenate([np.geomspace(1e-14, 0.5, 200), 1 - np.geomspace(1e-14, 0.5, 200)])
    points = -1 + np.sqrt(a @ cov @ a) * np.array([-np.sqrt((1 - p) / p), np.sqrt(p / (1 - p))])
    best = (18 * np.minimum(points - level, 0) ** 2 * [p, 1 - p]).sum(axis=0).max() + 1
    assert dro.explain(atom).exact
    assert [solved, atom.value] == pytest.approx([best, best], rel=1e-5)


def test_squares_across_two_sets():
    z = dro.Uncertain(dro.Chebyshev([1, 3], [[1, 0.5], [0.5, 2]]))
    w = dro.Uncertain(dro.Chebyshev(-6, std=3))
    rows = cp.hstack([cp.sum(z) + w, cp.pos(cp.sum(z) + w), cp.minimum(0, cp.sum(z) + w)])
    atom = dro.sup_expectation(cp.square(rows))
    assert atom.value == pytest.approx([4 + 25, 25, 4 + 25])
    assert dro.explain(atom).exact
