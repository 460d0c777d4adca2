import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import balls as oracle

SAMPLES = np.random.default_rng(1).beta(2, 3, (11, 3)) * [4, 3, 1] + [9, -3, 0]
BOX = np.array([9.0, -3, 0]), np.array([13.0, 0, 1])
FREE = np.full(3, -np.inf), np.full(3, np.inf)
HALF = np.array([9.0, -3, -np.inf]), np.array([np.inf, 0, 1])
SLOPES, OFFSETS = np.array([[0.5, -2, 3], [-1, 0.3, 0]]), np.array([-13.2, 9.3])
X = SLOPES[0]


@pytest.mark.parametrize("ends", [BOX, FREE, HALF])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_half_spaces_under_wasserstein(norm, ends):
    z = dro.Uncertain(dro.Wasserstein(SAMPLES, 0.15, norm=norm, lower=ends[0], upper=ends[1]))

    def truth(level):
        return oracle.event_probability(SLOPES, OFFSETS - level, SAMPLES, 0.15, norm, *ends)

    atom = dro.inf_probability([SLOPES @ z + OFFSETS <= 0], method="exact")
    assert 1 - atom.value == pytest.approx(truth(0), abs=1e-6)
    law = dro.worst_case_distribution(atom)
    inside = (law.points @ SLOPES.T + OFFSETS <= 0).all(axis=1)
    assert law.weights @ inside == pytest.approx(atom.value, abs=1e-6)
    assert oracle.transport_distance(SAMPLES, law.points, law.weights, norm) <= 0.15 + 1e-7
    assert ((law.points >= ends[0]) & (law.points <= ends[1])).all()

    quantile = dro.sup_quantile(cp.max(SLOPES @ z + OFFSETS), 0.25, method="exact")
    assert truth(quantile.value) == pytest.approx(0.25, abs=1e-6)
    law = dro.worst_case_distribution(quantile)
    losses = (law.points @ SLOPES.T + OFFSETS).max(axis=1)
    assert law.weights @ (losses >= quantile.value - 1e-9) >= 0.25 - 1e-9


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_end_of_the_support(unit):
    own = dro.Wasserstein(np.array([1, 2, 3, 9]) * unit, 0.6 * unit, lower=0, upper=10 * unit)
    z = dro.Uncertain(own)
    levels = np.array([10, 10.001]) * unit
    assert dro.sup_probability(z >= levels).value == pytest.approx([1.2 / 4, 0])
    assert dro.sup_probability(z >= 10 * unit, strict=True).value == 0
    # Half of the mass is at 3 + 2.4 or above, once the sample at 3 has moved there.
    assert dro.sup_quantile(z, [0.1, 0.5]).value / unit == pytest.approx([10, 5.4])


@pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
def test_any_event_and_quantile_under_a_divergence(kind):
    z, losses = dro.Uncertain(dro.Divergence(SAMPLES, 0.08, kind=kind)), np.prod(SAMPLES[:, 1:], 1)
    levels = np.sort(losses)[[4, 7, 9, 10]]
    truth = np.array([oracle.divergence(1.0 * (losses > t), 0.08, kind) for t in levels])
    atom = dro.sup_probability(z[1] * z[2] >= levels, strict=True, method="exact")
    assert atom.value == pytest.approx(truth, abs=1e-6)
    law = dro.worst_case_distribution(atom, 1)
    assert law.weights @ (np.prod(law.points[:, 1:], 1) > levels[1]) == pytest.approx(truth[1])
    assert dro.sup_quantile(z[1] * z[2], truth + 1e-4).value == pytest.approx(levels)
    assert (dro.sup_quantile(z[1] * z[2], truth[:3] - 1e-4).value > levels[:3]).all()


@pytest.mark.parametrize("ball", [dro.Wasserstein, dro.Divergence])
def test_radius_zero_counts_the_samples(ball):
    z = dro.Uncertain(ball.from_samples([*range(1, 11), np.nan], 0, missing="drop"))
    assert dro.sup_probability(z / 10 >= 0.3).value == pytest.approx(0.8)
    assert dro.inf_probability(z / 10 <= 0.3).value == pytest.approx(0.3)
    assert dro.sup_probability([z >= 3, z <= 4]).value == pytest.approx(0.2)
    assert dro.sup_quantile(z, [0.05, 0.29, 0.3, 0.99]).value == pytest.approx([10, 8, 7, 1])


@pytest.mark.parametrize("own", [dro.Wasserstein(SAMPLES, 0.1), dro.Divergence(SAMPLES, 0.03)])
def test_chance_is_exact_for_fixed_coefficients_and_else_safe(own):
    z, level, x = dro.Uncertain(own), cp.Variable(), cp.Variable(3)
    found = []
    for coefficients in (X, x):
        held = dro.chance(z @ coefficients <= level, 0.4)
        found.append(cp.Problem(cp.Minimize(level), [held, x == X]).solve(cp.HIGHS))
        assert dro.explain(held).exact == (coefficients is X)
        assert dro.inf_probability(z @ X <= found[-1] + 1e-7).value >= 0.6
    assert dro.inf_probability(z @ X <= found[0] - 1e-5).value < 0.6
    assert found[0] < found[1] <= dro.sup_cvar(z @ X, 0.4).value + 1e-7
    assert dro.sup_quantile(z @ x, 0.4, method="exact").value == pytest.approx(found[0])


def test_the_largest_samples_bound_a_quantile():
    z, x = dro.Uncertain(dro.Divergence(SAMPLES, 0.1, kind="tv")), cp.Variable(3)
    losses = np.sort(SAMPLES @ X)
    for eps, expected, exact in ((0.15, losses[-1], True), (0.3, losses[-3:].mean(), False)):
        atom = dro.sup_quantile(z @ x + x[0], eps)
        assert cp.Problem(cp.Minimize(atom), [x == X]).solve() == pytest.approx(expected + X[0])
        assert dro.explain(atom).exact == exact
