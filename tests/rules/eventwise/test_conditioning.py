"""Side information and general dispersion, against the primal programme on a grid."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.conditional import plane_bound, plane_grid

LOWER, UPPER, SPREAD = np.array([-2.0, -3]), np.array([4.0, 2]), np.array([1.1, 0.7])
SHIFT, SCALE = np.array([3e6, -2e-4]), np.array([1e5, 1e-5])
EVENTS = {
    "half": ([[0, -1]], [1]),
    "oblique": ([[-1, -1]], [1.5]),
    "corner": ([[0, -1], [1, 0]], [1.5, 2.5]),
}


def bounded(kind, points):
    """A set in far-off units, and its equalities and upper bounds on the grid."""
    mean, ends = SHIFT, {"lower": SHIFT + SCALE * LOWER, "upper": SHIFT + SCALE * UPPER}
    if kind == "mad":
        return dro.MeanMAD(mean, 1.5 * SPREAD * SCALE, **ends), (abs(points) - 1.5 * SPREAD).T, ()
    if kind == "std":
        own = dro.Chebyshev(mean, std=SPREAD * SCALE, at_most=True, **ends)
        return own, (), (points**2 - SPREAD**2).T
    if kind == "semivariance":
        own = dro.MeanDispersion(mean, lambda z: cp.square(cp.pos(z - mean)), SCALE**2 / 3, **ends)
        return own, (), (np.maximum(points, 0) ** 2 - 1 / 3).T
    if kind == "huber":
        own = dro.MeanDispersion(
            mean,
            lambda z: [cp.huber(z[j] - mean[j], SCALE[j]) for j in (0, 1)],
            SCALE**2 / 2,
            **ends,
        )
        return own, (), (np.where(abs(points) < 1, points**2, 2 * abs(points) - 1) - 0.5).T
    own = dro.MeanDispersion(mean, lambda z: cp.sum(cp.exp((z - mean) / SCALE)), 2.8, **ends)
    return own, (), [np.exp(points).sum(axis=1) - 2.8]


def grid_for(event):
    points = plane_grid(np.arange(-2, 4.01, 0.125), np.arange(-3, 2.01, 0.125))
    rows, limits = map(np.array, EVENTS[event])
    on_edge = [
        points[points @ row == limit] + 1e-7 * row for row, limit in zip(rows, limits, strict=True)
    ]
    points = np.vstack([points, *on_edge])
    return points, (points @ rows.T <= limits).all(axis=1), rows, limits


@pytest.mark.parametrize(
    ("kind", "event"),
    [
        ("mad", "oblique"),
        ("std", "corner"),
        ("semivariance", "half"),
        ("huber", "oblique"),
        ("exp", "half"),
    ],
)
def test_against_the_grid(kind, event):
    points, inside, rows, limits = grid_for(event)
    own, equal, at_most = bounded(kind, points)
    u, (x, y), a = (dro.Uncertain(own) - SHIFT) / SCALE, points.T, cp.Variable()
    given, a.value = [rows @ u <= limits], 0.5
    cases = [
        (
            dro.sup_expectation(cp.maximum(a * u[0] - u[1], a, u[0]), given=given),
            np.maximum(np.maximum(x / 2 - y, 0.5), x),
        ),
        (dro.sup_expectation(-cp.abs(u[0] - 1) + u[1], given=given), y - abs(x - 1)),
        (dro.sup_probability([u[0] >= 2, u[1] <= 0.5], given=given), 1.0 * ((x >= 2) & (y <= 0.5))),
    ]
    for bound, payoff in cases:
        truth = plane_bound(points, payoff, inside, 0, equal, at_most)
        assert truth - 1e-5 <= bound.value <= truth + 6e-3
        assert dro.explain(bound).exact
    law = dro.worst_case_distribution(cases[1][0])
    x, y = ((law.points - SHIFT) / SCALE).T
    assert law.weights @ (y - abs(x - 1)) == pytest.approx(cases[1][0].value, abs=1e-4)
    assert (rows @ [x, y] <= limits[:, None] + 1e-9).all()


def test_a_covariance_on_a_box_is_safe():
    points, inside, rows, limits = grid_for("half")
    cov = np.array([[1.5, 0.4], [0.4, 0.6]])
    z = dro.Uncertain(dro.Chebyshev([0, 0], cov, lower=LOWER, upper=UPPER))
    bound = dro.sup_expectation(cp.abs(z[0]), given=rows @ z <= limits)
    equal = [points[:, i] * points[:, j] - cov[i, j] for i, j in ((0, 0), (0, 1), (1, 1))]
    assert bound.value >= plane_bound(points, abs(points[:, 0]), inside, 0, equal) - 1e-6
    assert not dro.explain(bound).exact


def test_the_ball_of_conditional_means_agrees_with_the_matrix_inequality():
    rng = np.random.default_rng(0)
    factor, mean, slopes = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=(2, 4))
    z, x = dro.Uncertain(dro.Chebyshev(mean, factor @ factor.T)), cp.Variable(4)
    given = z[0] - 2 * z[3] >= mean[0] - 2 * mean[3] - 2
    ball, cone = (dro.sup_expectation(slopes @ z, given=given, method=m) for m in ("auto", "conic"))
    assert dro.explain(ball).method == "conditional-mean"
    assert ball.value == pytest.approx(cone.value, abs=1e-5)
    optima = [
        cp.Problem(
            cp.Maximize(dro.inf_expectation(x @ z, given=given, method=m)), [cp.sum(x) == 1, x >= 0]
        ).solve(cp.CLARABEL)
        for m in ("auto", "conic")
    ]
    assert optima[0] == pytest.approx(optima[1], abs=1e-5)


def test_mean_dispersion_without_an_event_agrees_with_the_sets_that_it_generalises():
    mean, spread, q = np.array([4.0, 6, 5]), np.array([1.0, 2, 0.5]), cp.Variable(3)
    pairs = [
        (
            dro.MeanDispersion(mean, lambda z: cp.abs(z - mean), spread, 0, 12),
            dro.MeanMAD(mean, spread, 0, 12),
        ),
        (
            dro.MeanDispersion(mean, lambda z: cp.square(z - mean), spread**2),
            dro.Chebyshev(mean, std=spread),
        ),
    ]
    for pair in pairs:
        optima = []
        for z in map(dro.Uncertain, pair):
            cost = dro.sup_cvar(cp.max(z - q), 0.2) + cp.sum(dro.sup_expectation(cp.abs(z - q)))
            optima.append(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL))
            assert cost.value == pytest.approx(optima[-1], abs=1e-5)
        assert optima[0] == pytest.approx(optima[1], abs=1e-5)


def test_a_chance_constraint_over_mean_dispersion():
    z = dro.Uncertain(dro.MeanDispersion(5, lambda z: cp.square(z - 5), 4))
    q = cp.Variable()
    assert cp.Problem(cp.Minimize(q), [dro.chance(z <= q, 0.1)]).solve(
        cp.CLARABEL
    ) == pytest.approx(11)
    assert dro.sup_probability(z >= 11).value == pytest.approx(0.1, abs=1e-6)


def test_an_event_on_another_uncertain_assumes_no_independence():
    demand, signal = (
        dro.Uncertain(dro.Chebyshev(5, std=1.5)),
        dro.Uncertain(dro.MeanMAD(0, 1, -4, 4)),
    )
    bound = dro.sup_expectation(demand, given=signal >= -2)
    # The event has probability at least 3/4, and the rest may hold all the low demands.
    assert bound.value == pytest.approx(5 + 1.5 * np.sqrt(1 / 3), abs=1e-6)
    law = dro.worst_case_distribution(bound)
    assert law[demand].weights @ law[demand].points == pytest.approx(bound.value, abs=1e-5)


def test_an_independent_event_changes_nothing():
    z = dro.Uncertain(dro.MeanMAD([5, 5], 1.5, 0, 10, independent=True))
    bound = dro.sup_expectation(cp.pos(z - 6), given=z[1] >= 3)
    alone = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10))
    assert bound.value == pytest.approx(
        [0.6, dro.sup_expectation(cp.pos(alone - 6), given=alone >= 3).value]
    )
    assert dro.explain(bound).exact
    assert not dro.explain(dro.sup_expectation(z[0], given=cp.sum(z) >= 6)).exact


def test_spellings_of_one_event_agree():
    base = dro.MeanMAD(np.arange(6.0).reshape(2, 3), 0.5, -5, 12)
    z = dro.Uncertain(base)
    once = dro.Uncertain(dro.Conditional(base, lambda z: [z[0, 2] >= 0, z[0, 2] <= 4]))
    half = dro.Conditional(base, lambda z: z[0, 2] >= 0)
    twice, partly = (
        dro.Uncertain(dro.Conditional(half, lambda z: [2 * z[0, 2] <= 8])),
        dro.Uncertain(half),
    )
    bounds = [
        dro.sup_expectation(z[1, 0], given=cp.abs(z[0, 2] - 2) <= 2),
        dro.sup_expectation(once[1, 0]),
        dro.sup_expectation(twice[1, 0]),
        dro.sup_expectation(partly[1, 0], given=partly[0, 2] <= 4),
    ]
    assert [bound.value for bound in bounds] == pytest.approx([3 + 0.25 / 0.75] * 4)
    assert dro.sup_value(once[0, 2]).value == pytest.approx(4, abs=1e-9)


def test_a_set_with_only_a_support():
    z = dro.Uncertain(dro.Ellipsoid([0, 0], np.eye(2)))
    bound = dro.sup_expectation(z[0], given=z[1] >= 0.6)
    assert bound.value == pytest.approx(0.8, abs=1e-6)
    assert dro.explain(bound).exact


def test_copies_keep_their_value():
    base = dro.MeanDispersion([5, 5], lambda z: cp.norm(z - 5), 1, 0, 10)
    z = dro.Uncertain(dro.Conditional(base, lambda z: [z[1] >= 2]))
    bound = dro.sup_expectation(cp.pos(z[0] - 5))
    for twin in (copy.deepcopy(bound), pickle.loads(pickle.dumps(bound))):
        assert twin.value == pytest.approx(bound.value)


def test_too_many_sign_patterns_fall_back_to_a_safe_bound():
    z = dro.Uncertain(dro.MeanMAD(np.zeros(20), 0.1, -1, 1))
    bound = dro.sup_expectation(cp.pos(z[0]), given=cp.sum(z) >= -5)
    assert not dro.explain(bound).exact
    assert 0.05 < bound.value < 0.1
    with pytest.raises(dro.TooLargeError):
        dro.sup_expectation(cp.pos(z[0]), given=cp.sum(z) >= -5, method="exact")


def test_rows_on_different_coordinates_share_their_constraints():
    sizes = []
    for n in (2, 12):
        z, q = (
            dro.Uncertain(dro.MeanMAD(np.arange(n + 1), 0.2 + np.arange(n + 1) / 10)),
            cp.Variable(n),
        )
        cost, q.value = (
            dro.sup_expectation(cp.abs(z[1:] - q), given=z[0] >= -0.5),
            np.arange(n) + 1.0,
        )
        assert cost.value == pytest.approx(z.set.mad[1:] / 0.8)
        sizes.append(len(cost.args))
    assert sizes[0] == sizes[1]


def test_a_very_thin_tail_given_an_event_is_right_or_refused():
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    # The event may have the probability 1/2, which leaves the variance 2 to the other coordinate.
    assert dro.sup_cvar(z[1], 1e-5, given=z[0] <= 1).value == pytest.approx(np.sqrt(2e5), rel=1e-3)
    with pytest.raises(dro.UnsupportedError, match="Raise eps"):
        dro.sup_cvar(z[1], 1e-7, given=z[0] <= 1)
