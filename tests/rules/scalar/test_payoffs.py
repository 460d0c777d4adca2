"""Piecewise-linear payoffs of a scalar, convex or not."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.core import second_moments
from tests.oracles.tails import KINDS, assert_member, grid, largest, mesh, random_set

RETENTION, LIMIT = np.array([[1, 2, 3, 3, 5.2, 6], [2, 2.5, 2.5, 5, 0.5, 3]])


def layer(claim, retention=RETENTION, limit=LIMIT):
    return cp.minimum(cp.pos(claim - retention), limit)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("at_most", "expected"),
    [
        (False, [2, 2.26152778, 2.0575, 2.531, 0.4115, 0.66375]),
        (True, [2, 2.5, 2.27272727, 2.531, 0.43859649, 0.66375]),
    ],
)
def test_the_published_layers(at_most, expected, scale):
    claim = dro.Uncertain(dro.MeanMAD(5 * scale, 1.77 * scale, 0, 15 * scale, at_most=at_most))
    atom = dro.sup_expectation(layer(claim, RETENTION * scale, LIMIT * scale))
    assert atom.value / scale == pytest.approx(expected)
    assert dro.explain(atom).exact


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_nested_payoffs_match_a_grid(kind, bounded):
    rng = np.random.default_rng(20 + KINDS.index(kind) + 10 * bounded)
    ambiguity = random_set(rng, kind, bounded=bounded)
    z, kinks, weights = (
        dro.Uncertain(ambiguity),
        ambiguity.mean + rng.normal(0, 2, 5),
        rng.normal(size=5),
    )
    payoff = weights @ cp.abs(z - kinks) - cp.minimum(cp.abs(z - kinks[0]), 1, 2 + z - kinks[0])

    def f(points):
        shifted = points - kinks[0]
        notch = np.minimum(np.minimum(np.abs(shifted), 1), 2 + shifted)
        return np.abs(points[:, None] - kinks) @ weights - notch

    points, slack = (
        grid(ambiguity, [*kinks, kinks[0] - 1, kinks[0] + 1]),
        5e-3 if "std" in kind else 1e-4,
    )
    for atom, sign, eps in (
        (dro.sup_expectation(payoff), 1, None),
        (dro.inf_expectation(payoff), -1, None),
        (dro.sup_cvar(payoff, 0.3), 1, 0.3),
    ):
        assert (
            -1e-6 <= sign * atom.value - largest(ambiguity, points, sign * f(points), eps) <= slack
        )
        assert dro.explain(atom).exact
        law = dro.worst_case_distribution(atom)
        assert_member(ambiguity, law)
        if eps is None:
            assert law.weights @ f(law.points) == pytest.approx(atom.value, abs=2e-4)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_can_be_chosen(kind, bounded):
    rng = np.random.default_rng(KINDS.index(kind))
    ambiguity = random_set(rng, kind, bounded=bounded)
    z, x = dro.Uncertain(ambiguity), cp.Variable(3)
    covers = layer(z, ambiguity.mean + np.array([-1, 0, 0.5]), np.array([1, 0.7, 2]))
    premiums = (dro.sup_expectation(covers).value + dro.inf_expectation(covers).value) / 2
    atom = dro.sup_expectation(
        cp.pos(z - ambiguity.mean) - x @ (covers - premiums) + cp.sum_squares(x)
    )
    optimum = cp.Problem(cp.Minimize(atom)).solve(solver=cp.CLARABEL)
    held = cp.pos(z - ambiguity.mean) - x.value @ (covers - premiums) + x.value @ x.value
    assert dro.explain(atom).exact
    assert optimum == pytest.approx(dro.sup_expectation(held).value, abs=1e-6)
    assert atom.value == pytest.approx(optimum, abs=1e-6)


def test_variables_inside_give_a_value_only():
    claim, retention = dro.Uncertain(dro.MeanMAD(5, 1.77, 0, 15)), cp.Variable(value=3.0)
    atom = dro.sup_expectation(layer(claim, retention, 2.5))
    assert atom.value == pytest.approx(2.0575)
    retention.value = 2.0
    assert atom.value == pytest.approx(2.26152778)
    with pytest.raises(dro.UnsupportedError, match="cannot be used in a problem"):
        cp.Problem(cp.Minimize(atom)).solve()


@pytest.mark.parametrize(
    "ambiguity", [dro.MeanMAD(5, 2, 0, 12), dro.Chebyshev(5, 4, lower=0, upper=12)]
)
def test_many_kinks(ambiguity):
    rng = np.random.default_rng(0)
    kinks, z = rng.uniform(0, 12, 300), dro.Uncertain(ambiguity)
    points = grid(ambiguity, kinks)
    for weights in (rng.normal(size=300), rng.uniform(size=300) / 100):
        atom = dro.sup_expectation(weights @ cp.pos(z - kinks))
        truth = largest(ambiguity, points, np.maximum(points[:, None] - kinks, 0) @ weights)
        assert atom.value == pytest.approx(truth, rel=1e-4)
        assert dro.explain(atom).exact


def test_a_mean_alone_can_leave_a_payoff_unbounded():
    z = dro.Uncertain(dro.MeanMAD(5, None))
    assert dro.sup_expectation(layer(z, 7, 2)).value == pytest.approx(2)
    assert dro.sup_expectation(2 * cp.pos(z - 7) - cp.pos(z - 8)).value == np.inf


def test_one_coordinate_of_a_vector():
    cov = np.array([[4, 1], [1, 2]])
    for ambiguity, marginal, exact in (
        (dro.MeanMAD([1, 5], [0.5, 1.77], 0, 15, independent=True), None, True),
        (dro.Chebyshev([1, 5], cov, lower=[-np.inf, 0]), dro.Chebyshev(5, 2, lower=0), True),
        (dro.Chebyshev([1, 5], cov, lower=0), dro.Chebyshev(5, 2, lower=0), False),
    ):
        atom = dro.sup_expectation(layer(dro.Uncertain(ambiguity)[1], 3, 2.5))
        alone = dro.Uncertain(marginal or dro.MeanMAD(5, 1.77, 0, 15))
        of_marginal = dro.sup_expectation(layer(alone, 3, 2.5)).value
        assert dro.explain(atom).exact == exact
        if exact:
            assert atom.value == pytest.approx(of_marginal)
            assert_member(ambiguity, dro.worst_case_distribution(atom))
        else:
            on_grid = second_moments(lambda z: np.clip(z[:, 1] - 3, 0, 2.5), [1, 5], cov, lower=0)
            assert on_grid - 1e-6 <= atom.value <= of_marginal + 1e-6


def test_a_layer_of_a_sum():
    ambiguity = dro.MeanMAD([2, 3], [0.77, 1], 0, [9, 6])
    atom = dro.sup_expectation(layer(cp.sum(dro.Uncertain(ambiguity))))
    # The rule for sums gives 2.531 in the fourth entry, which is above the height of its layer.
    assert atom.value == pytest.approx([2, 2.5, 2.27272727, 2.5, 0.43859649, 0.66375])
    assert not dro.explain(atom).exact
    points = mesh(*(grid(ambiguity, index=i, count=19) for i in range(2)))
    assert (
        largest(ambiguity, points, np.clip(points.sum(axis=1) - 3, 0, 2.5)) <= atom.value[2] + 1e-7
    )


@pytest.mark.parametrize(
    "ambiguity",
    [
        dro.Chebyshev([2, 3], np.array([[2, -0.5], [-0.5, 1]])),
        dro.Chebyshev([2, 3], std=[1, 0.4]),
        dro.MeanMAD([2, 4], [0.5, 1], 0, [5, 10], at_most=True),
    ],
)
def test_sums_that_are_no_more_than_a_scalar(ambiguity):
    atom = dro.sup_expectation(layer(cp.sum(dro.Uncertain(ambiguity)), 6.5, 1))
    law = dro.worst_case_distribution(atom)
    assert dro.explain(atom).exact
    assert_member(ambiguity, law)
    assert law.weights @ np.clip(law.points.sum(axis=1) - 6.5, 0, 1) == pytest.approx(atom.value)


def test_a_chosen_weight_in_small_units():
    claim, weight = dro.Uncertain(dro.MeanMAD(5e-6, 1.77e-6, 0, 15e-6)), cp.Variable(value=2.0)
    assert dro.sup_expectation(weight * layer(claim, 3e-6, 2.5e-6)).value == pytest.approx(4.115e-6)
