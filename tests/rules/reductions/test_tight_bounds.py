"""Safe bounds that keep what the set knows, against linear programmes over laws on a grid."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import huber, logsumexp

import dro_toolkit as dro
from dro_toolkit.analysis.envelopes import envelope
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.scenarios import values_at
from tests.fuzz.families import Search
from tests.oracles.core import mesh

COV = np.array([[1.0, 0.3], [0.3, 0.5]])
A, B = np.array([[1.0, -0.6], [0.4, 1.3], [-0.8, 0.2]]), np.array([0.3, -0.5, 0.1])
UNITS = [1e-6, 1e6]


def with_covariance(axis):
    def moments(u):
        return [*u.T, *u.T**2, u[:, 0] * u[:, 1]], [0, 0, 1, 0.5, 0.3], [], []

    return Search(mesh([axis, axis]), moments)


FREE = with_covariance(np.sinh(np.linspace(-3, 3, 41)))


def standardised(unit, **box):
    """Data with the covariance COV in this unit, far from the origin."""
    mean = unit * np.array([50.0, -3.0])
    ends = {name: mean + unit * end for name, end in box.items()}
    return (dro.Uncertain(dro.Chebyshev(mean, unit**2 * COV, **ends)) - mean) / unit


@pytest.mark.parametrize("side", [1, -1])
def test_an_envelope_lies_on_its_side(side):
    z = dro.Uncertain(dro.Box([-3, -1], [2, 4]))
    y = A @ z + B
    rows = [cp.logistic(y[0]), cp.huber(cp.pos(y[1]), 0.7), -cp.square(y[2]), cp.exp(y[0] / 2)]
    rows += [cp.norm(y), cp.norm(cp.pos(y[:2])), cp.log_sum_exp(y), -cp.log_sum_exp(y[1:])]
    rows += [cp.log(y[2] + 2), cp.inv_pos(y[2] + 2), cp.minimum(cp.logistic(y[1]), cp.abs(y[0]))]
    form, points = read(cp.hstack(rows)), mesh([np.linspace(-3, 2, 40), np.linspace(-1, 4, 40)])
    true = values_at(form, points)
    gaps = side * (values_at(envelope(form, 16, side), points) - true)
    assert gaps.min() >= -1e-9
    assert (np.median(gaps, axis=0) <= 0.03 * np.ptp(true, axis=0)).all()


@pytest.mark.parametrize(
    "loss, numbers, unit",
    [
        (lambda y: cp.logistic(y[0]), lambda y: np.logaddexp(0, y[0]), 1e-6),
        (lambda y: cp.huber(y[1]), lambda y: 2 * huber(1, y[1]), 1e6),
        (lambda y: cp.log_sum_exp(y[:2]), lambda y: logsumexp(y[:2], axis=0), 1.0),
    ],
)
def test_a_smooth_loss_with_decisions_keeps_the_covariance(loss, numbers, unit):
    x = cp.Variable(2)
    risk = dro.sup_cvar(loss(A @ cp.multiply(x, standardised(unit)) + B), 0.2)
    value = cp.Problem(cp.Minimize(risk), [x == [1, 0.8]]).solve(cp.CLARABEL)
    grid = FREE.largest(numbers((FREE.points * [1, 0.8] @ A.T + B).T), 0.2)
    assert "majorant" in dro.explain(risk).method
    assert grid - 1e-5 <= value <= 1.02 * grid


def test_accuracy_refines_the_majorant():
    x = cp.Variable(value=1.0)
    loss = cp.logistic(x * standardised(1.0)[0])
    coarse, fine = (dro.sup_expectation(loss, accuracy=a).value for a in (0.1, 1e-3))
    # The function less its odd part is concave in the square, so the worst law is at -1 and 1.
    exact = np.logaddexp(0, [-1, 1]).mean()
    assert exact - 1e-6 <= fine <= exact + 1e-3 < coarse


@pytest.mark.parametrize("unit", UNITS)
def test_a_norm_and_its_square_agree(unit):
    z, x = dro.Uncertain(dro.Chebyshev(np.zeros(5), unit**2 * np.eye(5))), cp.Variable(5)
    x.value = np.arange(1.0, 6)
    legs, markov = cp.multiply(x, z), unit * np.sqrt(55 / 0.01)
    assert dro.sup_cvar(cp.norm(legs), 0.01).value == pytest.approx(markov, rel=1e-4)
    assert dro.sup_quantile(cp.norm(legs), 0.01).value == pytest.approx(markov, rel=1e-4)
    assert dro.sup_quantile(cp.sum_squares(legs), 0.01).value == pytest.approx(markov**2, rel=2e-4)


def test_a_norm_with_a_drifting_mean():
    z, x = dro.Uncertain(dro.DelageYe([1, 0], COV, 0.25, 1)), cp.Variable(2, value=np.ones(2))
    bound = dro.sup_cvar(cp.norm(cp.multiply(x, z)), 0.5).value
    # One law has half of its mass at each of (1, 0) + (1, 0.3) and (1, 0) - (1, 0.3).
    assert np.hypot(2, 0.3) <= bound <= 1 + np.sqrt(1.5 / 0.5)


def test_a_quantile_commutes_with_a_rising_function():
    x = cp.Variable(2, value=A[0])
    level = dro.sup_quantile(3 * cp.exp(x @ standardised(1.0)) + 1, 0.2)
    assert dro.explain(level).exact
    assert level.value == pytest.approx(3 * np.exp(2 * np.sqrt(A[0] @ COV @ A[0])) + 1, rel=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_without_decisions_any_curvature_is_tight(unit):
    y, grid = A @ standardised(unit) + B, (FREE.points @ A.T + B).T
    loss = unit * (cp.minimum(cp.abs(y[0]), 2) - cp.pos(y[1]))
    losses = np.minimum(np.abs(grid[0]), 2) - np.maximum(grid[1], 0)
    for atom, eps in ((dro.sup_expectation(loss), None), (dro.sup_cvar(loss, 0.6), 0.6)):
        least = FREE.largest(losses, eps)
        assert least - 1e-6 <= atom.value / unit <= least + 0.05


def test_a_variance_on_a_box_is_not_only_an_upper_bound():
    search = with_covariance(np.linspace(-1.6, 1.6, 33))
    least = -search.largest(-np.abs(search.points @ A[0]))
    bound = dro.inf_expectation(cp.abs(A[0] @ standardised(1.0, lower=-1.6, upper=1.6))).value
    assert 0.7 * least <= bound <= least + 1e-6


def test_the_least_bound_follows_a_parameter_and_leaves_a_free_right_hand_side():
    z = dro.Uncertain(dro.MeanMAD([0, 0], 0.5, -3, 3))
    size, t = cp.Parameter(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [dro.chance(size * cp.max(A @ z + B) <= t, 0.4)])
    by_cvar = dro.sup_cvar(cp.max(A @ z + B), 0.4).value
    size.value = 1.0
    quantile = problem.solve(cp.HIGHS)
    search = Search(
        mesh([np.linspace(-3, 3, 61)] * 2),
        lambda u: ([*u.T, *np.abs(u.T)], [0, 0, 0.5, 0.5], [], []),
    )
    assert search.largest(1.0 * ((search.points @ A.T + B).max(axis=1) > quantile)) <= 0.4
    assert quantile <= by_cvar + 1e-6
    size.value = 2.0
    assert problem.solve(cp.HIGHS) == pytest.approx(2 * quantile, rel=1e-6)


def test_a_quantile_that_is_infinite_stays_so():
    z = dro.Uncertain(dro.Chebyshev([0, 0], COV))
    assert dro.sup_quantile(cp.pos(z[0] - z[1]), 0.25, given=z[0] >= 0.1).value == np.inf


def test_equal_expressions_get_equal_bounds():
    d = standardised(1.0)
    for spelling, plain in [
        (cp.dotsort(d, np.array([2.0, -1.0])), 2 * cp.max(d) - cp.min(d)),
        (cp.dotsort(A @ d, np.array([3.0])), 3 * cp.max(A @ d)),
        (cp.std(d), cp.abs(d[0] - d[1]) / 2),
        (cp.sum(cp.pos(d) ** 2 + cp.neg(2 * d) ** 2 / 4), cp.sum_squares(d)),
    ]:
        first, second = (dro.sup_cvar(expr, 0.2) for expr in (spelling, plain))
        assert first.value == pytest.approx(second.value, rel=1e-5)
        assert dro.explain(first).exact


def test_unequal_half_squares_stay_apart():
    z = dro.Uncertain(dro.Box(-2, 1))
    assert dro.sup_value(3 * cp.pos(z) ** 2 + cp.neg(z) ** 2).value == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_least_squares_over_a_frobenius_ball(unit):
    rng = np.random.default_rng(0)
    matrix, target, x = rng.normal(size=(40, 6)), rng.normal(size=40), cp.Variable(6)
    data = dro.Uncertain(dro.Ellipsoid(unit * matrix, 0.25 * unit**2))
    x.value = rng.normal(size=6)
    radius = dro.sup_value(data[0, 0]).value / unit - matrix[0, 0]
    worst = unit * (np.linalg.norm(matrix @ x.value - target) + radius * np.linalg.norm(x.value))
    for loss, power in ((cp.norm, 1), (cp.sum_squares, 2)):
        atom = dro.sup_value(loss(data @ x - unit * target))
        assert dro.explain(atom).exact and dro.explain(atom).method == "frobenius"
        assert atom.value == pytest.approx(worst**power, rel=1e-6)


@pytest.mark.parametrize("size, norm", [(2, 2), (2, np.inf), (12, 1), (12, 2)])
def test_a_bounded_ball_pins_no_decision(size, norm):
    samples = np.random.default_rng(0).uniform(-3, 3, (20, size))
    z = dro.Uncertain(dro.Wasserstein(samples, 0.1, norm=norm, lower=-10, upper=10))
    x = cp.Variable(size, nonneg=True)
    risk = dro.sup_expectation(cp.square(z @ x))
    value = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    # One law of the ball sends part of a sample to a corner.
    losses, share = (samples @ x.value) ** 2, 0.1 / np.linalg.norm(10 - samples[0], norm)
    assert losses.mean() + share * (100 - losses[0]) - 1e-5 <= value <= losses.mean() + 1.5


def test_a_rule_that_restricts_the_decisions_says_so():
    z, x = dro.Uncertain(dro.Chebyshev([0, 0], COV)), cp.Variable(2, name="weights")
    notes = dro.explain(dro.sup_expectation(cp.square(z @ x) + cp.exp(z @ x))).notes
    assert any("Restricts weights" in note for note in notes)


@pytest.mark.parametrize("box", [{}, {"lower": -3.0, "upper": 3.0}])
def test_bracket_finds_the_other_side_of_a_smooth_loss(box):
    z, x = standardised(1.0, **box), cp.Variable(2)
    risk = dro.sup_expectation(cp.logistic(2 * z @ x + 0.5))
    result = dro.bracket(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]), tolerance=0.02)
    search = with_covariance(np.linspace(-3, 3, 41)) if box else FREE
    grid = search.largest(np.logaddexp(0, 2 * search.points @ x.value + 0.5))
    assert result.status == "converged"
    assert result.lower <= grid * 1.002 and grid - 1e-6 <= result.upper


def test_the_least_bound_follows_a_level_that_is_a_parameter():
    loss, eps = cp.norm(standardised(1.0)), cp.Parameter(nonneg=True)
    atom = dro.sup_cvar(loss, eps)
    for eps.value in (0.5, 0.02):
        assert atom.value == pytest.approx(np.sqrt(np.trace(COV) / eps.value), rel=0.05)
