"""The optimum of a programme does not depend on the units of its rows and columns."""

import cvxpy as cp
import numpy as np
import pytest

from dro_toolkit.conic.solvers import solve_rescaled


@pytest.mark.parametrize("seed", range(12))
def test_wild_units_and_noise_in_the_matrix(seed):
    rng, shape = np.random.default_rng(seed), (14, 8)
    noise = (rng.random(shape) < 0.15) * 10 ** rng.uniform(-17, -8, shape)
    sparse = np.where(rng.random(shape) < 0.4, rng.normal(size=shape), noise)
    A = np.vstack([sparse, np.eye(8), -np.eye(8)])
    b, c, legs = rng.uniform(0.5, 2, len(A)), rng.normal(size=8), rng.normal(size=(3, 8))

    def problem(rows, columns):
        x = cp.multiply(columns, cp.Variable(8))
        ball = [cp.SOC(cp.Constant(rows[0]), rows[0] * legs @ x)] * (seed % 2)
        return cp.Problem(cp.Minimize(c @ x), [cp.multiply(rows, A @ x - b) <= 0, *ball])

    expected = problem(np.ones(len(A)), np.ones(8)).solve(cp.CLARABEL)
    wild = problem(10 ** rng.uniform(-6, 6, len(A)), 10 ** rng.uniform(-6, 6, 8))
    assert solve_rescaled(wild, "a test") == pytest.approx(expected, rel=1e-6)
