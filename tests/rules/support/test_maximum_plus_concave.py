"""A maximum less a distance, as in satisficing models, against a grid."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro


def test_a_hinge_less_the_distance_is_finite_on_the_whole_line():
    z, x, slope = dro.Uncertain(dro.Box(-np.inf, np.inf)), cp.Variable(), cp.Variable(nonneg=True)
    holds = dro.robust(cp.pos(x * z) - slope * cp.abs(z) <= 0)
    problem = cp.Problem(cp.Minimize(slope), [x == 3, holds])
    assert problem.solve(cp.CLARABEL) == pytest.approx(3, rel=1e-6)


def test_each_piece_takes_the_concave_terms():
    z, x = dro.Uncertain(dro.Box([-1, 0], [3, 2])), cp.Variable(2)
    atom = dro.sup_value(cp.maximum(x @ z, 1 - z[0]) - cp.sum_squares(z - [1, 0.5]))
    a, b = np.meshgrid(np.linspace(-1, 3, 81), np.linspace(0, 2, 41))
    right = (np.maximum(2 * a - b, 1 - a) - (a - 1) ** 2 - (b - 0.5) ** 2).max()
    problem = cp.Problem(cp.Minimize(atom), [x == [2, -1]])
    assert problem.solve(cp.CLARABEL) == pytest.approx(right, rel=1e-6)
    assert dro.explain(atom).exact
