"""Bounds that are infinite, collapsed or unattained, and input that is refused."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import dro_toolkit as dro
from dro_toolkit.applications.regret import regret_price, regret_ratio

PLANE = dro.Chebyshev([5, 5], [[2.25, 0.5], [0.5, 1]])


def has_collapsed(atom):
    return any("collapsed" in note for note in dro.explain(atom).notes)


@pytest.mark.parametrize(
    ("ambiguity", "payoff", "event"),
    [
        (dro.Chebyshev(5, std=2), lambda z: z, lambda z: z >= 5),
        (dro.Moments([0, 1, 0, 3]), lambda z: z, lambda z: z >= 1),
        (dro.Moments([1, 10], lower=0), lambda z: z, lambda z: z >= 1.5),
        (dro.MeanMAD(5, 1.5), lambda z: z, lambda z: z >= 4.25),
        (PLANE, lambda z: z[0], lambda z: z[1] >= 5),
        (PLANE, lambda z: z[0], lambda z: cp.abs(z[1] - 5) <= 0.5),
        (PLANE, lambda z: z[0], lambda z: cp.abs(z[1] - 5) <= 1),
        (
            dro.MeanDispersion([0, 0], lambda z: cp.abs(z[0]), 1),
            lambda z: z[1],
            lambda z: z[0] >= -9,
        ),
    ],
)
def test_an_infinite_bound_says_so(ambiguity, payoff, event):
    z, q = dro.Uncertain(ambiguity), cp.Variable()
    assert dro.sup_expectation(payoff(z), given=event(z)).value == np.inf
    cost = dro.sup_expectation(cp.abs(payoff(z) - q), given=event(z))
    with pytest.raises(dro.UnboundedError, match="widen the event"):
        cp.Problem(cp.Minimize(cost)).solve()


def test_a_decision_can_keep_a_bound_finite():
    z, x = dro.Uncertain(dro.Chebyshev(5, std=2)), cp.Variable()
    bound = dro.sup_expectation(x * z, given=z >= 6)
    assert cp.Problem(cp.Maximize(x), [bound <= 100]).solve(cp.CLARABEL) == pytest.approx(
        0, abs=1e-6
    )
    for x.value, expected in ((-1.0, -6), (1.0, np.inf)):
        assert bound.value == pytest.approx(expected)


def test_far_mass_inside_the_event_is_no_collapse():
    # No law outside the event has this variance, so the event has to hold it.
    z = dro.Uncertain(dro.Moments([1, 10], lower=0))
    bound = dro.inf_expectation(cp.square(z), given=z >= 1.5)
    assert bound.value > 10
    assert not has_collapsed(bound)


def test_collapse_is_reported():
    z, q = dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10)), cp.Variable()
    pair = dro.Uncertain(dro.MeanMAD([5, 5], 1.5, 0, 10))
    assert not has_collapsed(dro.sup_expectation(z, given=z >= 3))
    assert not has_collapsed(dro.sup_expectation(pair[0], given=pair[1] >= 2))
    assert not has_collapsed(dro.sup_probability(z >= 2, given=z >= 3))
    for atom in (
        dro.sup_expectation(z, given=z >= 4.5),
        dro.sup_expectation(cp.square(z), given=z >= 4.5),
        dro.sup_cvar(z, 0.1, given=z >= 3),
        dro.sup_probability(z >= 9, given=z >= 4.5),
        dro.sup_expectation(cp.abs(z - q), given=z >= 6),
        dro.sup_expectation(pair[0], given=pair[1] >= 4.2),
        dro.sup_expectation(cp.abs(pair[0] - q), given=pair[1] >= 6),
    ):
        assert has_collapsed(atom), atom


def test_a_supremum_is_not_called_attained():
    z = dro.Uncertain(dro.Chebyshev(5, std=2))
    law = dro.worst_case_distribution(dro.sup_expectation(z, given=z >= 2))
    assert not law.attained
    assert law.points == pytest.approx([5 + 4 / 3], abs=1e-4)
    z = dro.Uncertain(dro.Moments([5, 26], lower=0))
    law = dro.worst_case_distribution(dro.sup_probability(z >= 7, given=z >= 3))
    assert law.attained
    assert law.weights @ (law.points >= 7) == pytest.approx(0.2, abs=1e-6)
    z = dro.Uncertain(PLANE)
    assert not dro.worst_case_distribution(dro.sup_expectation(z[0], given=z[1] >= 4)).attained


def test_an_event_of_one_point():
    z = dro.Uncertain(dro.Chebyshev(5, std=2))
    assert dro.sup_expectation(cp.exp(z) + z, given=z == 1).value == pytest.approx(np.e + 1)


@pytest.mark.parametrize(
    ("ambiguity", "event"),
    [
        (dro.MeanMAD(5, 1, 0, 10), lambda z: [z >= 11]),
        (dro.MeanMAD(5, 0, 0, 10), lambda z: [z >= 6]),
        (dro.Chebyshev(0, std=1), lambda z: [z >= 2, z <= 1]),
        (dro.Chebyshev([0, 0], np.ones((2, 2))), lambda z: [z[0] >= z[1] + 1]),
        (PLANE, lambda z: [z >= 1, cp.sum(z) <= 1]),
        (dro.Moments([1, 1.5], lower=0, symmetric=True), lambda z: [z >= 3]),
        (dro.Moments([0, 1], unimodal=True), lambda z: [z == 1]),
        (dro.Ellipsoid([0, 0], np.eye(2)), lambda z: [z >= 0.8]),
    ],
)
def test_an_impossible_event_is_refused(ambiguity, event):
    with pytest.raises(dro.InvalidSetError, match="impossible"):
        dro.Conditional(ambiguity, event)
    z = dro.Uncertain(ambiguity)
    with pytest.raises(dro.InvalidSetError, match="impossible"):
        dro.sup_expectation(cp.sum(z), given=event(z))


def test_an_event_is_never_frozen():
    z, t = dro.Uncertain(dro.Chebyshev(5, std=2)), cp.Parameter(value=2.0)
    for leaf in (t, cp.Variable()):
        with pytest.raises(dro.UnsupportedError, match="only uncertain data and numbers"):
            dro.sup_expectation(z, given=z >= leaf)
        with pytest.raises(dro.InvalidSetError, match="only its argument and numbers"):
            dro.Conditional(z.set, lambda z, leaf=leaf: [z >= leaf])
    with pytest.raises(dro.UnsupportedError, match="not a polyhedron"):
        dro.sup_expectation(z, given=cp.abs(z) >= 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.Moments([]), "1 to 10"),
        (lambda: dro.Moments([5, 20]), r"moments\[1\] is 20.*at least 25"),
        (lambda: dro.Moments([0.5, 0.6], 0, 1), "at most 0.5"),
        (lambda: dro.Moments([0, 1, 0, 1.5], unimodal=True), "at least 1.8"),
        (lambda: dro.Moments([0, 1, 0, 1, 0, 2]), r"moments\[5\]"),
        (lambda: dro.Moments([0, 1, 0.5], symmetric=True), "symmetric"),
        (lambda: dro.Moments([0, 1], unimodal=True, mode=2), "with mode 2"),
        (lambda: dro.Moments([0, 1], mode=0), "unimodal=True"),
        (lambda: dro.Moments([1e4, 1e8 + 1, 1e12 + 3e4, 1e16 + 6e8 + 3]), "central=True"),
        (lambda: dro.Moments.from_distribution(stats.t(3), 4), "order=2"),
        (lambda: dro.MeanDispersion(5, lambda z: cp.abs(z), 1), "centre the dispersion"),
        (lambda: dro.MeanDispersion(5, lambda z: -cp.abs(z), 1), "not convex"),
        (lambda: dro.MeanDispersion(5, lambda z: (z - 5) ** 3, 1), "defined only where"),
        (lambda: dro.MeanDispersion(5, lambda z: np.abs(z - 5), 1), "CVXPY"),
        (lambda: dro.MeanDispersion([5, 5], lambda z: cp.abs(z - 5), [1, 1, 1]), "bound has shape"),
        (lambda: dro.MeanDispersion(5, 2, 1), "must be a function"),
        (lambda: dro.Conditional(PLANE, lambda z: [cp.norm(z) <= 1]), "must be linear"),
        (lambda: dro.Conditional(PLANE, lambda z: [z[0] > 1]), "failed"),
        (lambda: dro.Conditional(dro.Uncertain(PLANE), lambda z: []), "given="),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        build()


def test_fitted_sets():
    data = 1e6 + np.random.default_rng(0).gamma(3, size=200)
    z = dro.Uncertain(dro.Moments.from_samples(data, 6))
    excess = cp.pos(z - 1e6 - 4)
    seen = np.maximum(data - 1e6 - 4, 0).mean()
    assert (
        dro.inf_expectation(excess).value <= seen <= dro.sup_expectation(excess).value < 1.5 * seen
    )
    ambiguity = dro.Moments.from_distribution(stats.norm(1e6, 2), 6, symmetric=True)
    assert ambiguity.moments == pytest.approx([1e6, 4, 0, 48, 0, 960])
    assert dro.Moments.from_distribution(stats.poisson(1e4)).moments[:3] == pytest.approx(
        [1e4] * 3, rel=1e-6
    )
    ambiguity = dro.MeanDispersion.from_samples(data, lambda z: cp.abs(z - data.mean()))
    assert ambiguity.bound == pytest.approx(np.abs(data - data.mean()).mean())
    ambiguity = dro.MeanDispersion.from_distribution(stats.expon(), lambda z: cp.pos(z - 1) ** 2)
    assert (ambiguity.bound, ambiguity.lower) == pytest.approx((2 / np.e, 0))


def test_the_regret_ratio_follows_from_conditional_tails():
    z, best = dro.Uncertain(dro.Chebyshev(5, std=1, lower=0)), regret_price(5, 1)
    for price in (2, best.price, 4.5):
        others = np.append(np.linspace(price, 15, 50), 5 + 1 / (5 - price))
        above = others / price * dro.sup_probability(z >= others, given=z >= price).value
        below = 1 / dro.inf_probability(z >= price).value
        assert regret_ratio(price, 5, 1) == pytest.approx(max(above.max(), below))
    assert regret_ratio([0, 5, 6], 5, 1).tolist() == [np.inf] * 3
    assert regret_price(5, 0) == (5, 1)
    with pytest.raises(dro.InvalidArgumentError, match="std"):
        regret_price(5, -1)


def test_an_event_that_can_be_too_rare_for_a_solver_is_never_underrated():
    z = dro.Uncertain(dro.Moments([0, 1, 0, 3]))
    assert dro.sup_probability(z >= 50, given=z >= 0.999).value == pytest.approx(1, abs=1e-9)
    assert dro.sup_expectation(cp.minimum(z, 50), given=z >= 0.999).value == pytest.approx(50)
    z = dro.Uncertain(dro.Chebyshev([0, 0], np.eye(2)))
    bound = dro.sup_probability(z[0] >= 4e4, given=z[1] >= -1e-5)
    assert bound.value == pytest.approx(1)
    assert not dro.explain(bound).exact
