"""A joint chance constraint is the same in any units, and spends no risk on a sure row."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.core import second_moments

SAMPLES = np.random.default_rng(0).gamma(4, 1.2, (12, 2))
SETS = {
    "dispersion": lambda u: dro.MeanDispersion(5 * u, lambda z: cp.abs(z - 5 * u), u * [1, 2]),
    "divergence": lambda u: dro.Divergence(SAMPLES * u, 0.05, kind="tv"),
    "chebyshev": lambda u: dro.Chebyshev(5 * u, np.outer(u, u) * [[1, 0.5], [0.5, 4]]),
    "mean-mad": lambda u: dro.MeanMAD(5 * u, u, 0, 30 * u),
}


def least_stock(ambiguity, unit, rows):
    z, stock = dro.Uncertain(ambiguity), cp.Variable(2)
    enough = dro.chance(rows(z, cp.multiply(unit, stock)), 0.3, joint=True)
    return cp.Problem(cp.Minimize(cp.sum(stock)), [enough]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", SETS)
def test_the_units_of_a_coordinate_and_of_a_row_do_not_matter(name):
    one, other = np.ones(2), np.array([700, 0.03])
    plain = least_stock(SETS[name](one), one, lambda z, x: z <= x)
    assert least_stock(SETS[name](other), other, lambda z, x: z <= x) == pytest.approx(
        plain, rel=1e-3
    )


def test_nor_does_the_unit_of_a_row_with_a_maximum():
    def rows(factor):
        return lambda z, x: [factor * cp.maximum(z[0], z[1] - 1) <= factor * x[0], z[1] <= x[1]]

    values = [least_stock(SETS["mean-mad"](np.ones(2)), 1, rows(factor)) for factor in (1, 500)]
    assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_a_row_that_cannot_fail_takes_no_risk():
    z, x = dro.Uncertain(dro.Chebyshev([8, 8], 6 * np.eye(2), lower=0)), cp.Variable(2, nonneg=True)
    both = dro.chance([x[0] + 30 * z[0] >= 0, z[1] <= x[1]], 0.1, joint=True)
    optimum = cp.Problem(cp.Minimize(cp.sum(x)), [both]).solve(cp.CLARABEL)
    assert optimum == pytest.approx(8 + 3 * np.sqrt(6), rel=1e-6)


@pytest.mark.parametrize("middle", [0.0, 1.5, 9.0])
@pytest.mark.parametrize("spelling", ["abs", "joint"])
def test_a_two_sided_constraint_with_a_covariance_is_exact(middle, spelling):
    cov, slopes = np.array([[2, -0.5], [-0.5, 1]]), np.array([1, 2.0])
    z, width = dro.Uncertain(dro.Chebyshev([4, -2], cov)), cp.Variable()
    gap = slopes @ z - middle
    rows = cp.abs(gap) <= width if spelling == "abs" else [50 * gap <= 50 * width, gap >= -width]
    problem = cp.Problem(cp.Minimize(width), [dro.chance(rows, 0.2, joint=spelling == "joint")])
    problem.solve(cp.CLARABEL)
    assert dro.explain(problem).exact
    risk = second_moments(
        lambda t: 1.0 * (np.abs(t[:, 0] - middle) >= width.value), 0, slopes @ cov @ slopes
    )
    assert 0.2 - 2e-3 <= risk <= 0.2 + 1e-6
