import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from dro_toolkit.conic import solvers
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative, substitution

INTERVALS = [(-1, 2), (0.3, 0.3001), (-1e4, 1e4), (2, 2), (0.5, np.inf), (-np.inf, 1), (-30, 0)]


def least(coefficients, lower, upper):
    p = Polynomial(coefficients)
    critical = [r.real for r in p.deriv().roots() if lower <= r.real <= upper]
    return min(p(x) for x in [*critical, lower, upper] if np.isfinite(x))


def floors(rows, lower, upper):
    floor = cp.Variable((len(rows), 1))
    constraints = nonnegative(rows - floor @ np.eye(1, rows.shape[1]), lower, upper)
    value = solvers.solve(cp.Problem(cp.Maximize(cp.sum(floor)), constraints), "a test")
    return floor.value.ravel() if np.isfinite(value) else None


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7, 8])
def test_the_largest_floor_is_the_minimum(degree):
    rng = np.random.default_rng(degree)
    for lower, upper in [*INTERVALS, (-np.inf, np.inf)]:
        if degree % 2 and min(-lower, upper) > 100:
            continue
        rows = rng.normal(size=(2, degree + 1))
        rows[:, -1] = (-1) ** degree if lower < -10 else 1
        expected = [least(row, lower, upper) for row in rows]
        assert floors(rows, lower, upper) == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_a_polynomial_that_falls_without_end_has_no_floor():
    assert floors(np.array([[0, 0, 1.0, 0.1]]), -np.inf, np.inf) is None
    assert floors(np.array([[0, 0, 1.0, 0, -0.1]]), 0, np.inf) is None


def test_an_empty_interval_asks_nothing():
    assert nonnegative(cp.Variable(3), 1, 0) == []


def test_substitution():
    p = np.array([1.0, -2, 0.5, 3])
    assert Polynomial(p @ substitution(3, 2, -0.5))(1.4) == pytest.approx(Polynomial(p)(1.3))
