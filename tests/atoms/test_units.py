"""``.value`` does not depend on the units of the data or of the loss."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

RNG = np.random.default_rng(0)
W, X, SAMPLES = RNG.normal(size=(3, 3)), np.array([1e-10, -1, 2]), RNG.uniform(-1, 1, (3, 3))
SETS = {
    "MAD": lambda s: dro.MeanMAD(np.zeros(3), 0.3 * s, -s, 2 * s),
    "covariance": lambda s: dro.Chebyshev(0, 0.2 * s**2 * np.eye(3), lower=-s),
    "Wasserstein": lambda s: dro.Wasserstein(s * SAMPLES, 0.3 * s, norm=2, lower=-s, upper=s),
}


@pytest.mark.parametrize(("data", "loss"), [(1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("name", SETS)
def test_value_scales(name, data, loss):
    x = cp.Variable(3)
    x.value = X

    def value(s, unit):
        z = dro.Uncertain(SETS[name](s))
        return dro.sup_cvar(unit * cp.max(W @ cp.multiply(z / s, x)), 0.3).value / unit

    assert value(data, loss) == pytest.approx(value(1, 1), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e6])
@pytest.mark.parametrize(
    "ambiguity", [dro.Box([0, -np.inf], [1, np.inf]), dro.Polyhedron([[1, 0], [-1, 0]], [1, 0])]
)
def test_an_unbounded_direction_is_told_from_solver_noise(ambiguity, unit):
    z, x = dro.Uncertain(ambiguity), cp.Variable(2)
    atom = dro.sup_value(unit * (z @ x))
    x.value = [1, 0.01]
    assert atom.value == np.inf
    x.value = [1, 1e-9]
    assert atom.value == pytest.approx(unit, rel=1e-5)


def test_samples_far_from_the_origin():
    values = []
    for centre in (0, 1e8):
        ambiguity = dro.Wasserstein(
            centre + SAMPLES, 0.5, norm=2, lower=centre - 1, upper=centre + 1
        )
        u = dro.Uncertain(ambiguity) - centre
        values.append(dro.sup_expectation(cp.abs(W[0] @ u) + cp.pos(u[0]) + W[1] @ u).value)
    assert values[1] == pytest.approx(values[0], rel=1e-6)


def test_a_best_case_in_small_units():
    z = dro.Uncertain(dro.Wasserstein([0.3], 0.05))
    best = dro.inf_expectation(1e-6 * cp.logistic(z))
    assert best.value == pytest.approx(1e-6 * np.logaddexp(0, 0.25), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_a_least_value_along_an_unbounded_coordinate(unit):
    u = dro.Uncertain(dro.Box([0, -np.inf], [unit, np.inf])) / unit
    least = dro.inf_value(cp.square(u[0] + u[1] - 3) + cp.abs(u[1] + 1))
    assert least.value == pytest.approx(2.75, rel=1e-5)
