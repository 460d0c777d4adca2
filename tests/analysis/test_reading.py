"""The normal form has the same values as CVXPY's own evaluation of the expression."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dro_toolkit as dro
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.scenarios import values_at

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(4, 2)), RNG.normal(size=(3, 5)), RNG.normal(size=(2, 3))
S = B @ B.T
X, x, t = cp.Variable((2, 3)), cp.Variable(3), cp.Variable(nonneg=True)
p = cp.Parameter(3, nonneg=True)
X.value, x.value, t.value, p.value = RNG.normal(size=(2, 3)), [0.5, -1, 2], 0.7, [1, 0, 3]

SPELLINGS = {
    "index": lambda Z: Z[1, ::-1] + Z[0, [2, 2, 0]],
    "mask": lambda Z: Z[C > 0],
    "transpose": lambda Z: Z.T @ A.T,
    "products": lambda Z: A @ Z @ B,
    "sparse": lambda Z: sp.csr_array(A) @ (cp.multiply(sp.csr_array(C), Z) + X),
    "variable product": lambda Z: Z @ X.T + X @ Z.T,
    "vector product": lambda Z: Z @ x + (x @ Z.T) / 3 + t * Z[:, 0],
    "parameter": lambda Z: cp.multiply(p, Z[0]) @ x + p @ cp.pos(Z[1] - x),
    "broadcast": lambda Z: cp.multiply(Z, x) + Z[0] + Z[:, :1] + Z[1, 2],
    "sums": lambda Z: cp.sum(Z, axis=0) + cp.sum(Z) + cp.mean(Z, axis=1, keepdims=True),
    "cumsum": lambda Z: cp.cumsum(Z, axis=0) - cp.cumsum(cp.pos(Z - X), axis=1),
    "reshape": lambda Z: cp.reshape(Z, (3, 2), order="F") + cp.reshape(Z, (3, 2), order="C"),
    "stacks": lambda Z: cp.vstack([cp.hstack([Z[0], x]), cp.hstack([cp.abs(Z[1]), np.ones(3)])]),
    "diagonals": lambda Z: cp.diag(Z[0]) + cp.trace(Z.T @ C) + cp.diag(Z[:, :2])[1],
    "trace": lambda Z: cp.trace(Z[:, 1:]) + cp.vec(cp.upper_tri(cp.outer(Z[0], x)), "F"),
    "kron": lambda Z: cp.kron(A, Z) + cp.kron(Z, A),
    "convolve": lambda Z: cp.convolve([1, -2], Z[0]) + cp.diff(cp.vec(Z, order="F"), 2),
    "einsum": lambda Z: cp.einsum("ij,j->i", Z, x),
    "three axes": lambda Z: cp.sum(cp.stack([Z, Z + X]) @ B, axis=(0, 2)),
    "maxima": lambda Z: cp.maximum(Z, x, 1) + cp.max(Z - X, axis=0) + cp.max(Z),
    "minima": lambda Z: cp.minimum(Z, X) + cp.min(Z, axis=1, keepdims=True),
    "hinges": lambda Z: 2 * cp.pos(Z - X) + 3 * cp.neg(2 * Z - 2 * X) - cp.abs(X - Z),
    "norms": lambda Z: cp.norm1(Z - X, axis=1) + cp.norm_inf(Z @ x) + cp.norm(Z - X, axis=1),
    "other norms": lambda Z: cp.pnorm(Z[0] - x, 3) + cp.sigma_max(Z - X) + cp.norm(Z, "fro"),
    "nested": lambda Z: cp.pos(cp.sum(cp.abs(Z - X)) - cp.min(Z) - 7),
    "order": lambda Z: cp.sum_largest(Z - X, 2) + cp.cvar(Z[0] - x, 0.5) + cp.cummax(Z, axis=1),
    "squares": lambda Z: cp.sum_squares(Z - X) + cp.norm(Z[0] - x) ** 2 + cp.abs(Z) ** 2,
    "quadratic forms": lambda Z: cp.quad_form(Z[0] - x, S) + cp.quad_form(Z[1], S),
    "products of z": lambda Z: cp.multiply(Z[0] + x, Z[1] - 2) + cp.multiply(Z[0], 3 * Z[0] + 1),
    "variable products of z": lambda Z: (Z[0] @ x) * Z[1, 1],
    "quotients": lambda Z: t / Z + cp.quad_over_lin(Z[0], t) + cp.quad_over_lin(x, Z[0, 0]),
    "smooth": lambda Z: cp.exp(Z - X) + cp.huber(Z, p[0].value) - cp.log(Z) + cp.kl_div(Z, t),
    "log-sum-exp": lambda Z: cp.log_sum_exp(Z + X, axis=0) + cp.geo_mean(Z[0]) + cp.sqrt(Z[1]),
    "free terms": lambda Z: Z + cp.square(X) + cp.norm(x) + cp.pos(cp.hstack([x, Z[0]]))[1:4],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_form_has_the_values_of_the_expression(name):
    z = dro.Uncertain(dro.MeanMAD(np.full((2, 3), 1.5), 0.2, 0.5, 4))
    points = np.random.default_rng(1).uniform(0.5, 4, (3, 2, 3))
    expected = [np.ravel(SPELLINGS[name](cp.Constant(point)).value) for point in points]
    form = read(SPELLINGS[name](z))
    assert values_at(form, points.reshape(3, -1)) == pytest.approx(np.array(expected))
    if np.isfinite(piece_counts(form)).all():
        affine_pieces = pieces(form)
        values = values_at(affine_pieces.form, points.reshape(3, -1))
        assert np.maximum.reduceat(values, affine_pieces.first, axis=1) == pytest.approx(
            np.array(expected)
        )


@pytest.mark.parametrize(
    ("spelling", "convex", "concave"),
    [
        (lambda z: z @ x + cp.square(t), True, True),
        (lambda z: cp.exp(z) @ p, True, False),
        (lambda z: cp.exp(z) @ x, False, False),
        (lambda z: -t * cp.norm(z), False, True),
        (lambda z: cp.square(cp.pos(z[0] - 2) + z[1]), True, False),
        (lambda z: cp.square(cp.pos(z[0] - 2) - z[1]), False, False),
        (lambda z: 3 * cp.pos(z[0] - t) - cp.neg(z[0] - t), True, False),
        (lambda z: cp.pos(z[0] - t) - cp.neg(z[0] - t), True, True),
        (lambda z: z @ S @ z, True, False),
        (lambda z: z[0] * z[1], False, False),
        (lambda z: cp.power(z[0], 3), True, False),
        (lambda z: cp.power(z[0] - 1, 3), False, False),
        (lambda z: cp.sqrt(cp.minimum(z[0], 2)), False, True),
    ],
)
def test_curvature_in_z(spelling, convex, concave):
    form = read(spelling(dro.Uncertain(dro.MeanMAD(np.full(3, 1.5), 0.2, 0.5, 4))))
    assert (form.convex[0], form.concave[0]) == (convex, concave)
