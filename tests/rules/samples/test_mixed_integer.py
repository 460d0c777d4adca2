"""Exact chance constraints, against a search over the samples that fail, or along a ray."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import dro_toolkit as dro
from tests.oracles.balls import divergence, event_probability

USE = np.random.default_rng(5).lognormal(0, 0.5, (7, 2))
WEIGHTS, GAIN = np.array([3, 1, 2, 1.5, 1, 0.7, 0.8]) / 10, np.array([1, 1.3])
EXACT = {"method": "mixed-integer"}


def optimum(own, rows, eps, high=10, **keywords):
    x = cp.Variable(2, bounds=[0, high])
    holds = dro.chance(rows(dro.Uncertain(own), x), eps, **keywords, **EXACT)
    problem = cp.Problem(cp.Maximize(GAIN @ x), [holds])
    value = problem.solve(cp.HIGHS, mip_rel_gap=0)
    assert dro.verify(problem).ok
    return value, x.value, dro.explain(holds).exact


def by_search(allowed, use=USE, second=None):
    """The best linear programme over all sets of samples that may fail."""
    best = 0
    for failing in (c for k in range(4) for c in combinations(range(7), k) if allowed(list(c))):
        kept = np.delete(use, failing, axis=0)
        rows = kept if second is None else np.vstack([kept, kept * second])
        best = max(best, -linprog(-GAIN, rows, np.full(len(rows), 10), bounds=(0, 10)).fun)
    return best


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_weighted_scenarios_single_and_joint(unit):
    own = dro.Scenarios(USE * unit, WEIGHTS)
    value, _, exact = optimum(own, lambda z, x: z @ x <= 10 * unit, 0.25)
    assert exact and value == pytest.approx(by_search(lambda c: WEIGHTS[c].sum() <= 0.25), rel=1e-6)
    rows = lambda z, x: [z @ x <= 10 * unit, 2 * z[1] * x[1] <= 10 * unit, x[0] <= 99]  # noqa: E731
    expected = by_search(lambda c: WEIGHTS[c].sum() <= 0.25, second=[0, 2])
    assert optimum(own, rows, 0.25, joint=True)[0] == pytest.approx(expected, rel=1e-6)


def test_a_divergence_lets_fewer_fail_and_order_infinity_moves_each():
    most = max(k for k in range(4) if divergence(1.0 * (np.arange(7) < k), 0.05, "kl") <= 0.45)
    value = optimum(dro.Divergence(USE, 0.05), lambda z, x: z @ x <= 10, 0.45)[0]
    assert most == 2 and value == pytest.approx(by_search(lambda c: len(c) <= most), rel=1e-6)
    own = dro.Wasserstein(USE, 0.2, order=np.inf, norm=np.inf, lower=0.4, upper=USE.max())
    expected = by_search(lambda c: len(c) <= 2, np.minimum(USE + 0.2, USE.max()))
    assert optimum(own, lambda z, x: z @ x <= 10, 0.3)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("keywords", "rows"),
    [
        ({"norm": 1}, lambda z, x: [z @ x <= 10]),
        ({"norm": np.inf, "weights": WEIGHTS, "scale": [1, 2]}, lambda z, x: [z @ x <= 10]),
        ({"scale": [1, 0]}, lambda z, x: [z[0] * x[0] + z[1] * x[1] <= 10]),
        ({"norm": 1}, lambda z, x: [z @ x <= 10, 2 * z[::-1] @ x <= 22]),
        ({"norm": 2}, lambda z, x: [z[0] + x[0] <= 8, 3 * z[1] + z[0] + cp.sum(x) <= 14]),
    ],
)
def test_order_one_against_the_probability_along_rays(keywords, rows):
    own = dro.Wasserstein(USE, 0.03, **keywords)
    value, best, exact = optimum(own, rows, 0.35, joint=True)
    x = cp.Variable(2)
    fails = dro.inf_probability(rows(dro.Uncertain(own), x))
    x.value = best * (1 - 1e-7)
    assert exact and fails.value >= 0.65 - 1e-5
    for share in np.linspace(0, 1, 15):
        x.value = 1.001 * value * np.array([share, 1 - share]) / GAIN
        assert x.value.max() > 10 or fails.value < 0.65


def test_the_primal_agrees_zero_slopes_cannot_cheat_and_a_box_is_safe():
    own = dro.Wasserstein(USE, 0.03)
    value, x, _ = optimum(own, lambda z, x: z @ x <= 10, 0.35)
    free = [-np.inf] * 2, [np.inf] * 2
    assert event_probability([x], [-10], USE, 0.03, 1, *free) == pytest.approx(0.35, abs=1e-5)
    x = cp.Variable(2, bounds=[0, 1])
    holds = dro.chance(dro.Uncertain(own) @ x >= 1, 0.35, **EXACT)
    assert cp.Problem(cp.Minimize(cp.sum(x)), [holds]).solve(cp.HIGHS) > 0.5
    boxed = optimum(dro.Wasserstein(USE, 0.03, lower=0, upper=4), lambda z, x: z @ x <= 10, 0.35)
    assert not boxed[2] and boxed[0] == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("radius", [0, 0.03])
def test_a_quantile_is_minimised_exactly(radius):
    z, x = dro.Uncertain(dro.Wasserstein(USE, radius)), cp.Variable(bounds=[0, 1])
    loss = -z[0] * x - z[1] * (1 - x)
    risk = dro.sup_quantile(loss, 0.3, **EXACT)
    least = cp.Problem(cp.Minimize(risk)).solve(cp.HIGHS, mip_rel_gap=0)
    assert least == pytest.approx(risk.value, abs=1e-6)
    assert all(risk.value >= least - 1e-6 for x.value in np.linspace(0, 1, 12))


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_the_big_m_follows_parameters():
    limit, eps, x = cp.Parameter(), cp.Parameter(), cp.Variable(2, bounds=[0, 10])
    z = dro.Uncertain(dro.Scenarios(USE))
    for level in (0.3, eps):
        problem = cp.Problem(cp.Maximize(GAIN @ x), [dro.chance(z @ x <= limit, level, **EXACT)])
        limit.value, eps.value = 60, 0.1
        problem.solve(cp.HIGHS)
        limit.value, eps.value = 10, 0.3
        expected = by_search(lambda c: len(c) <= 2)
        assert problem.solve(cp.HIGHS, mip_rel_gap=0) == pytest.approx(expected, rel=1e-6)


def test_right_hand_sides_need_one_bound_and_auto_adds_no_integers():
    z, stock = dro.Uncertain(dro.Scenarios(USE)), cp.Variable(2, nonneg=True)
    expected = min(np.delete(USE, c, axis=0).max(axis=0).sum() for c in combinations(range(7), 2))
    holds = dro.chance(z <= stock, 0.3, joint=True, **EXACT)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [holds])
    assert dro.solve(problem) == pytest.approx(expected, rel=1e-6)
    safe = cp.Problem(cp.Minimize(0), [dro.chance(z <= stock, 0.3, joint=True)])
    assert not safe.is_mixed_integer()


def test_refusals_name_the_cause():
    x, bounded = cp.Variable(2, nonneg=True, name="order"), cp.Variable(2, bounds=[0, 1])
    z, moving = dro.Uncertain(dro.Scenarios(USE)), dro.Uncertain(dro.Wasserstein(USE, 0.1))
    for rows, message in [
        ([z @ x <= 1], r"order\[0\] has no upper bound"),
        ([z @ bounded <= 1, z[0] + cp.norm(x) <= 2], "order lacks a bound"),
        ([moving @ bounded <= 1, moving[0] * bounded[0] <= 1], "the same up to order"),
        ([dro.Uncertain(dro.Wasserstein(USE, 0.1, order=2)) @ bounded <= 1], "order 2"),
        ([dro.Uncertain(dro.Box([0, 0], [1, 1])) @ bounded <= 1], "Scenarios, Divergence"),
    ]:
        with pytest.raises(dro.UnsupportedError, match=message):
            dro.chance(rows, 0.3, joint=True, **EXACT)
