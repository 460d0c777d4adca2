"""Joint chance constraints against grid programmes, and the tuning of their scaling."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import chance as oracle
from tests.oracles import tails

MATRIX = np.array([[10.0, 20, 0], [1, -1, 1], [0, 1, 1]])
COST = np.array([1, 30, 0.2])


def cheapest(rows, cost, eps, **keywords):
    """The cheapest bounds on the rows, and the constraint."""
    x = cp.Variable(len(cost))
    constraint = dro.chance(rows <= x, eps, joint=True, **keywords)
    cp.Problem(cp.Minimize(cost @ x), [constraint]).solve(cp.CLARABEL)
    assert constraint.expr.value == pytest.approx(0, abs=1e-5)
    return x.value, constraint


def box_violation(data, independent, low, high):
    """The largest probability that the coordinates leave the box."""

    def fails(z):
        return ((z < low - 1e-6) | (z > high + 1e-6)).any(axis=1)

    marks = [(a - 2e-6, b + 2e-6) for a, b in zip(low, high, strict=True)]
    search = oracle.independent_violation if independent else oracle.dependent_violation
    return search(fails, data, marks, 3)


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_right_hand_sides_are_safe_and_exact_where_they_say_so(independent, seed):
    rng = np.random.default_rng(seed)
    mean, mad, lower, upper = oracle.random_data(rng, 3)
    lower[rng.random(3) < seed / 5], upper[rng.random(3) < seed / 5] = -np.inf, np.inf
    data, eps = (mean, mad / 3, lower, upper), [0.1, 0.3][seed % 2]
    z = dro.Uncertain(dro.MeanMAD(*data, independent=independent))
    rows, cost = cp.hstack([2 * z[0], z[1], z[2], -3 * z[1]]), rng.uniform(0.5, 3, 4)
    x, constraint = cheapest(rows, cost, eps)
    report = dro.explain(constraint)
    assert report.method == ("product" if independent else "risk-sharing")
    low, high = np.array([-np.inf, -x[3] / 3, -np.inf]), x[:3] / [2, 1, 1]
    violation = box_violation(data, independent, low, high)
    assert violation <= eps + 1e-5
    assert report.exact or seed < 5
    if report.exact:
        assert box_violation(data, independent, low + 1e-4, high - 1e-4) >= eps - 1e-4
    assert cost @ x <= cost @ cheapest(rows, cost, eps, method="bonferroni")[0] + 1e-5


@pytest.mark.parametrize("kind", ["mad", "mad at most", "beta"])
@pytest.mark.parametrize("seed", range(6))
def test_two_bounds_on_one_scalar(kind, seed):
    rng = np.random.default_rng(seed)
    ambiguity, eps = tails.random_set(rng, kind, bounded=seed % 3 == 0), rng.uniform(0.05, 0.9)
    z = dro.Uncertain(ambiguity)
    (high, low), constraint = cheapest(cp.hstack([z, -z]), rng.uniform(0.2, 3, 2), eps)
    points = tails.grid(ambiguity, [high + 2e-6, -low - 2e-6, high - 1e-4, 1e-4 - low], count=41)
    assert (
        tails.largest(ambiguity, points, (points > high + 1e-6) | (points < -low - 1e-6))
        <= eps + 1e-5
    )
    if dro.explain(constraint).exact:
        reached = (points >= high - 1e-4) | (points <= 1e-4 - low)
        assert tails.largest(ambiguity, points, reached) >= eps - 1e-4


@pytest.mark.parametrize("eps", [0.271, 1e-4])
def test_theorem_14_with_equal_shares(eps):
    z = dro.Uncertain(dro.MeanMAD(np.zeros(3), 0.05 * eps / 0.271, -1, 1, independent=True))
    expected = 0.025 * eps / 0.271 / (1 - (1 - eps) ** (1 / 3))
    for method in ("auto", "product"):
        x, constraint = cheapest(z, np.ones(3), eps, method=method)
        assert x == pytest.approx(expected, rel=1e-3)
        assert x.mean() == pytest.approx(expected, rel=1e-6)
        assert not dro.explain(constraint).exact


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_an_exact_joint_constraint_has_its_value_and_law(independent, scale):
    ambiguity = dro.MeanMAD(
        scale * np.arange(2), scale * np.array([0.1, 0.3]), independent=independent
    )
    x = cp.Variable(2)
    constraint = dro.chance(dro.Uncertain(ambiguity) <= scale * x, 0.6, joint=True)
    cp.Problem(cp.Minimize(cp.sum(x)), [constraint]).solve(cp.CLARABEL)
    assert constraint.expr.value / scale == pytest.approx(0, abs=1e-5)
    risks = np.array([0.05, 0.15]) / (x.value - np.arange(2))
    assert risks.sum() - independent * risks.prod() == pytest.approx(0.6, abs=1e-5)
    law = dro.worst_case_distribution(constraint)
    reached = (law.points / scale >= x.value - 1e-4).any(axis=1)
    assert law.weights @ reached == pytest.approx(0.6, abs=1e-3)


def test_auto_never_guards_beyond_the_support_as_theorem_14_can():
    z = dro.Uncertain(dro.MeanMAD(np.zeros(2), 0.15, -1, 1, independent=True))
    forced = cheapest(z, np.ones(2), 0.1, method="product")[0]
    assert forced == pytest.approx(0.075 / (1 - np.sqrt(0.9)), rel=1e-3)
    assert cheapest(z, np.ones(2), 0.1)[0] == pytest.approx(1, abs=1e-6)


def test_rows_that_rise_with_one_scalar_each_use_all_of_eps():
    z = dro.Uncertain(dro.MeanMAD(1, 0.2, 0, 5))
    x, constraint = cheapest(z * np.array([1, 2, 0]), np.ones(3), 0.1)
    assert x == pytest.approx([2, 4, 0], abs=1e-6)
    assert dro.explain(constraint).exact
    y = dro.Uncertain(dro.Chebyshev([1, 2], np.diag([1.0, 3])))
    x, constraint = cheapest(cp.sum(y) * np.array([1, 2]), np.ones(2), 0.1)
    assert x == pytest.approx([9, 18], abs=1e-5)
    assert dro.explain(constraint).exact


def test_separate_uncertains_are_not_taken_for_independent():
    first, second = (dro.Uncertain(dro.MeanMAD(0, 0.2, independent=True)) for _ in range(2))
    x, constraint = cheapest(cp.hstack([first, second]), np.ones(2), 0.1)
    assert x == pytest.approx(2, abs=1e-3)
    assert dro.explain(constraint).exact


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"method": "cvar"}, {"method": "bonferroni"}, {"weights": [1, 5, 2]}, {"scaling": COST}],
)
def test_general_rows_are_safe(independent, keywords):
    mean, mad, lower, upper = oracle.random_data(np.random.default_rng(7), 3)
    data = mean, mad / 4, lower, upper
    z = dro.Uncertain(dro.MeanMAD(*data, independent=independent))
    x, constraint = cheapest(MATRIX @ z, COST, 0.3, **keywords)
    search = oracle.independent_violation if independent else oracle.dependent_violation
    violation = search(lambda p: (p @ MATRIX.T > x + 1e-6).any(axis=1), data, [()] * 3, 9)
    assert 0 < violation <= 0.3 + 1e-6
    assert not dro.explain(constraint).exact
    if independent and "scaling" in keywords:
        scaled = oracle.cvar(lambda p: ((p @ MATRIX.T - x) * COST).max(axis=1), data, 0.3)
        assert scaled == pytest.approx(0, abs=1e-5)


def test_bonferroni_divides_eps_over_any_set():
    cov = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])
    rows = cp.hstack([MATRIX @ dro.Uncertain(dro.Chebyshev(np.zeros(3), cov)), np.ones(1)])
    std = np.sqrt(np.diag(MATRIX @ cov @ MATRIX.T))
    for weights, shares in [(None, np.full(3, 0.1 / 3)), ([2, 3, 5, 7], [0.02, 0.03, 0.05])]:
        x, _ = cheapest(rows, np.ones(4), 0.1, method="bonferroni", weights=weights)
        assert x == pytest.approx([*std * np.sqrt(1 / np.array(shares) - 1), 1], rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "cvar", "scaled-cvar", "bonferroni"])
def test_a_tight_certain_row_costs_the_others_nothing(method):
    rows = MATRIX @ dro.Uncertain(dro.MeanMAD([1, 2, 3], 0.1, -9, 15))
    alone, _ = cheapest(rows, COST, 0.1, method=method)
    x, _ = cheapest(cp.hstack([rows, np.ones(1)]), np.append(COST, 1), 0.1, method=method)
    assert COST @ x[:3] == pytest.approx(COST @ alone, rel=1e-6)


def test_a_forced_rule_for_single_rows_goes_through_bonferroni():
    z = dro.Uncertain(dro.MeanMAD(np.ones(3), 0.3, 0, 3, independent=True))
    x, constraint = cheapest(MATRIX @ z, COST, 0.3, method="ball-box")
    assert dro.explain(constraint).method == "bonferroni + ball-box"
    alone = dro.chance(MATRIX @ z <= 0, 0.1, joint=False, method="ball-box")
    assert x == pytest.approx(alone.expr.value, abs=1e-5)


def test_auto_does_not_depend_on_the_units_or_the_order_of_the_rows():
    z = dro.Uncertain(dro.MeanMAD([1, 2, 3], 0.1, -9, 15))
    x, _ = cheapest(MATRIX @ z, COST, 0.1)
    units = np.array([100, 0.01, 3])
    y, _ = cheapest((MATRIX * units[:, None])[::-1] @ z, (COST / units)[::-1], 0.1)
    assert (COST / units)[::-1] @ y == pytest.approx(COST @ x, rel=1e-6)


def test_many_wide_rows_fall_back_on_bonferroni():
    z = dro.Uncertain(dro.MeanMAD(np.ones(30), 0.3, 0, 3, independent=True))
    matrix, x = np.random.default_rng(0).uniform(size=(300, 30)), cp.Variable(30)
    constraint = dro.chance(matrix @ cp.multiply(z, x) <= 1, 0.1, joint=True)
    assert dro.explain(constraint).method == "bonferroni + ball-box"


def test_tuning_reaches_the_best_scaling_on_a_grid():
    z, x = dro.Uncertain(dro.MeanMAD([1, 2, 3], 0.1, -9, 15, independent=True)), cp.Variable(2)
    rows, cost = MATRIX[:2] @ z, COST[:2]
    original = dro.chance(rows <= x, 0.1, joint=True, method="cvar")
    problem = cp.Problem(cp.Maximize(-cost @ x), [original])
    untuned = problem.solve(cp.CLARABEL)
    tuned = dro.tune_scaling(problem)
    assert problem.constraints == [original]
    assert tuned.value == pytest.approx(-cost @ x.value) == tuned.history[-1]
    assert tuned.constraint.expr.value <= 1e-6
    assert np.diff([untuned, *tuned.history]).min() > 0
    again, _ = cheapest(rows, cost, 0.1, scaling=tuned.scaling)
    assert -cost @ again == pytest.approx(tuned.value, rel=1e-6)
    grid = [cheapest(rows, cost, 0.1, scaling=[1 / s, 1])[0] for s in np.geomspace(1, 200, 15)]
    assert -tuned.value <= (np.array(grid) @ cost).min() * 1.002


def test_tuning_finds_a_feasible_scaling_or_says_so():
    z, x = dro.Uncertain(dro.Chebyshev([0, 0], [[1, 0.9], [0.9, 1]])), cp.Variable(2)
    constraint = dro.chance(z <= x, 0.1, joint=True)
    limits = [constraint, x[0] <= 3.05, x[1] <= 10]
    problem = cp.Problem(cp.Minimize(cp.sum(x)), limits)
    assert dro.tune_scaling(problem, constraint).value < 13.05
    assert dro.sup_probability(cp.max(z - x) >= 0).value <= 0.1 + 1e-5
    with pytest.raises(dro.DROError, match="No scaling"):
        dro.tune_scaling(cp.Problem(problem.objective, [constraint, x <= 2]), max_iterations=2)
