"""Quantiles, and the chance constraints that they make exact."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.tails import KINDS, assert_member, grid, largest, mesh, random_set


@pytest.mark.parametrize(
    ("ambiguity", "eps", "expected"),
    [
        (dro.MeanMAD(0, 0.25, -1, 1), [0.05, 0.2, 0.45], [1, 0.625, 0.27777778]),
        (dro.MeanMAD(0, 0.5, -1, 3), [0.05, 0.1, 0.2], [3, 2.5, 1.25]),
        (dro.MeanMAD(0, 0.5, -1, 1), [0.7, 0.75, 0.8, 0.95], [0.35714286, 0, -1 / 11, -2 / 7]),
        (dro.MeanMAD(4, 1.5, 0, 10), [0.1, 0.5, 0.8, 0.9], [10, 5.5, 4.9375, 3.5483871]),
        (dro.MeanMAD(4, 1.5, 0, 10, at_most=True), [0.1, 0.5, 0.9], [10, 5.5, 4.44444444]),
        (dro.MeanMAD(4, 4.8, 0, 10), [0.39, 0.4, 0.9], [10, 0, 0]),
        (dro.Chebyshev(4, 24, lower=0, upper=10), [0.39, 0.4, 0.9], [10, 0, 0]),
        (dro.MeanMAD(4, 0, 0, 10), [0.1, 0.9], [4, 4]),
        (dro.Chebyshev(1, std=2), [0.1, 0.8], [7, 2]),
        (dro.MeanMAD(1, None), [0.1], [np.inf]),
    ],
)
def test_published_quantiles(ambiguity, eps, expected):
    atom = dro.sup_quantile(dro.Uncertain(ambiguity), eps)
    assert atom.value == pytest.approx(expected, abs=1e-7)
    assert dro.explain(atom).exact


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_quantile_is_the_least_level_with_a_small_tail(kind, bounded):
    rng, eps = np.random.default_rng(KINDS.index(kind)), np.linspace(0.013, 0.987, 41)
    for sign in (1, -2, 1, -2):
        loss = sign * dro.Uncertain(random_set(rng, kind, bounded=bounded))
        level = dro.sup_quantile(loss, eps).value
        assert (dro.sup_probability(loss >= level + 1e-9).value <= eps).all()
        assert (dro.sup_probability(loss >= level - 1e-6).value > eps).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_law_has_the_worst_quantile(kind):
    ambiguity = random_set(np.random.default_rng(3), kind)
    for eps in (0.03, 0.3, 0.95):
        atom = dro.sup_quantile(dro.Uncertain(ambiguity), eps)
        law = dro.worst_case_distribution(atom)
        assert_member(ambiguity, law)
        reached = law.points[np.argmax(1 - np.cumsum(law.weights) <= eps)]
        assert reached == pytest.approx(atom.value, abs=1e-4)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_chosen_coefficient_uses_up_the_risk(kind, direction):
    ambiguity, eps = random_set(np.random.default_rng(5), kind, bounded=False), 0.3
    z, x = dro.Uncertain(ambiguity), cp.Variable()
    constraint = dro.chance((z - ambiguity.mean) * x + 0.1 * cp.square(x) <= 1, eps)
    cp.Problem(cp.Maximize(direction * x), [constraint]).solve(solver=cp.CLARABEL)
    assert dro.explain(constraint).exact

    def risk(x):
        edge = ambiguity.mean + (1 - 0.1 * x**2) / x
        points = grid(ambiguity, [edge])
        return largest(ambiguity, points, (points - edge) * x > 0)

    assert risk(x.value * (1 - 1e-6)) <= eps + 1e-6
    assert risk(x.value * 1.02) > eps


def test_crossed_quantiles_are_exact_only_for_a_known_sign():
    z, eps = dro.Uncertain(dro.MeanMAD(0, 0.5, -1, 1)), 0.95
    free, signed = cp.Variable(value=-2.0), cp.Variable(nonpos=True, value=-2.0)
    for atom in (
        dro.sup_quantile(signed * z, eps),
        dro.sup_quantile(cp.Parameter(value=-2.0) * z, eps),
        dro.sup_quantile(free * z, eps, method="exact"),
    ):
        assert dro.explain(atom).exact
        assert atom.value == pytest.approx(-4 / 7)
    safe = dro.sup_quantile(free * z, eps)
    assert not dro.explain(safe).exact
    assert safe.is_convex()
    assert -4 / 7 - 1e-7 <= safe.value < dro.sup_cvar(free * z, eps).value


def test_one_right_hand_side_for_many_rows():
    z, x = dro.Uncertain(dro.MeanMAD(0, 0.25, -1, 1)), cp.Variable(2)
    constraint = dro.chance(x + z <= np.array([1, 2]), 0.2, joint=True)
    assert cp.Problem(cp.Maximize(cp.sum(x)), [constraint]).solve() == pytest.approx(3 - 2 * 0.625)
    assert dro.explain(constraint).exact


def test_monotone_and_other_functions_of_a_scalar():
    ambiguity = dro.MeanMAD(4, 1.5, 1, 10)
    z = dro.Uncertain(ambiguity)
    assert dro.sup_quantile(cp.exp(z), 0.25).value == pytest.approx(np.exp(7))
    assert dro.sup_quantile(cp.inv_pos(z), 0.5).value == pytest.approx(1 / 2.5)
    assert dro.sup_quantile(-cp.minimum(z, 2), 0.5).value == pytest.approx(-2)
    atom = dro.sup_quantile(cp.abs(z - 5), 0.4)
    points = grid(ambiguity, [5 - atom.value, 5 + atom.value])
    assert largest(ambiguity, points, np.abs(points - 5) > atom.value) == pytest.approx(
        0.4, abs=1e-5
    )
    assert dro.explain(atom).exact


def test_a_known_covariance_gives_a_cone():
    cov, mean = np.array([[2, -0.7], [-0.7, 1]]), np.array([1, -2])
    z, x = dro.Uncertain(dro.Chebyshev(mean, cov)), cp.Variable(2, value=np.array([1.5, -1]))
    atom = dro.sup_quantile(z @ x, 0.1)
    assert atom.value == pytest.approx(mean @ x.value + 3 * np.sqrt(x.value @ cov @ x.value))
    assert dro.explain(atom).exact
    assert atom.is_convex()
    assert_member(z.set, dro.worst_case_distribution(atom))


@pytest.mark.parametrize("kind", KINDS)
def test_sums_under_unknown_dependence(kind):
    ambiguity, weights = random_set(np.random.default_rng(8), kind, size=2), np.array([1, -0.6])
    total = weights @ dro.Uncertain(ambiguity)
    assert dro.explain(dro.sup_quantile(total, 0.1)).exact
    for eps in (0.1, 0.35, 0.9):
        atom = dro.sup_quantile(total, eps)
        points = mesh(*(grid(ambiguity, index=i, count=31) for i in range(2)))
        assert largest(ambiguity, points, points @ weights > atom.value + 1e-6) <= eps + 1e-7
        if dro.explain(atom).exact:
            law = dro.worst_case_distribution(atom)
            assert_member(ambiguity, law)
            assert law.weights[law.points @ weights >= atom.value - 1e-4].sum() > eps


def test_a_variable_may_shift_any_piecewise_linear_row():
    # Chebyshev's inequality gives std / sqrt(eps).
    z, t = dro.Uncertain(dro.Chebyshev(1, std=2)), cp.Variable(2)
    rows = cp.hstack([cp.abs(z - 1), cp.minimum(cp.abs(z - 1), 5)])
    limit = dro.chance(rows <= t, [0.04, 0.25], joint=False, method="exact")
    cp.Problem(cp.Minimize(cp.sum(t)), [limit]).solve()
    assert t.value == pytest.approx([10, 4], abs=1e-5)
    capped = dro.sup_cvar(cp.minimum(z, 2) + t[0], 0.1)
    assert cp.Problem(cp.Minimize(capped), [t >= 1]).solve() == pytest.approx(3, abs=1e-5)
