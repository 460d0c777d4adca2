"""Rows on their own in independent coordinates: published values, order, and safety."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from benchmarks.cases import antenna
from tests.oracles import chance as oracle
from tests.oracles.core import measure, three_points

LADDER = ("cvar", "exp-polynomial", "bernstein", "ball-box", "budget")
CONIC = ("auto", "cvar", "bernstein", "bernstein-soc", "ball-box", "budget")


def independent(*data):
    return dro.Uncertain(dro.MeanMAD(*data, independent=True))


def margin(expr, eps, **keywords):
    return dro.chance(expr <= 0, eps, joint=False, **keywords).expr.value


def solved_margin(z, w, eps, x=None, **keywords):
    """The least bound on ``z @ x`` with ``x`` held at ``w``, and the constraint."""
    x, t = cp.Variable(len(w)) if x is None else x, cp.Variable()
    constraint = dro.chance(z @ x <= t, eps, **keywords)
    return cp.Problem(cp.Minimize(t), [constraint, x == w]).solve(cp.CLARABEL), constraint


@pytest.mark.parametrize(
    ("eps", "mad", "expected"),
    [
        (0.1, 1.0, (24.279, 24.206, 20.60)),
        (0.1, 0.5, (17.168, 17.142, 14.57)),
        (0.01, 1.0, (34.335, 34.128, 30.72)),
        (0.01, 0.5, (24.279, 24.206, 21.76)),
        (0.001, 1.0, (42.052, 41.669, 38.50)),
        (0.001, 0.5, (29.735, 29.601, 27.32)),
    ],
)
def test_table_7_of_postek_et_al(eps, mad, expected):
    total = cp.sum(independent(np.zeros(128), mad, -1, 1))
    guarded = [margin(total, eps, method=m) for m in ("ball-box", "bernstein", "exp-polynomial")]
    assert guarded[:2] == pytest.approx(expected[:2], abs=1e-3)
    assert guarded[2] == pytest.approx(expected[2], abs=1e-2)
    assert margin(total, eps) <= guarded[2] + 1e-9


@pytest.mark.parametrize(
    ("method", "expected"), [("ball-box", 14.92943), ("bernstein", 12.96889), ("cvar", 10.70065)]
)
def test_skewed_support(method, expected):
    z, w = independent(np.ones(10), 0.5, 0, 4), np.array([1, 1, 1, 1, 2, 2, -1, -1, -2, -3])
    assert margin((z - 1) @ w, 0.05, method=method) == pytest.approx(expected, abs=1e-4)
    if method != "cvar":
        guarded, _ = solved_margin(z - 1, w, 0.05, method=method)
        assert guarded == pytest.approx(expected, abs=1e-4)


def test_antenna_matches_table_8_and_is_small():
    problem = antenna.model(antenna.data(400))
    report = dro.explain(problem)
    assert (report.method, report.exact) == ("ball-box", False)
    assert report.size < 1.1 * 400 * antenna.RINGS
    assert problem.solve(cp.CLARABEL) == pytest.approx(0.079932, abs=5e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_rules_are_ordered_and_above_the_cvar(seed):
    rng = np.random.default_rng(seed)
    n, eps = rng.integers(2, 8), [0.001, 0.05, 0.3, 0.9][seed % 4]
    data, w = oracle.random_data(rng, n), rng.normal(size=n)
    loss = independent(*data) @ w
    ladder = [margin(loss, eps, method=method) for method in LADDER]
    assert ladder[0] == pytest.approx(oracle.cvar(lambda z: z @ w, data, eps))
    assert np.diff(ladder[:4]).min() >= -1e-7
    assert min(ladder[4], margin(loss, eps, method="bernstein-soc")) >= ladder[0] - 1e-7
    terms = [lambda z, a=a: a * z for a in w]
    assert ladder[2] == pytest.approx(oracle.bernstein(terms, data, eps), abs=1e-6)
    points, weights = three_points(*data)
    auto = margin(loss, eps)
    assert auto <= ladder[0] + 1e-6 and weights @ (points @ w > auto + 1e-6) <= eps


@pytest.mark.parametrize("method", CONIC)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_variables_give_what_numbers_give(method, scale):
    rng = np.random.default_rng(3)
    z, w = independent(*oracle.random_data(rng, 5, scale)), rng.normal(size=5)
    # The budget grows with the number of coefficients, and a variable at zero still counts.
    w[1], z = 1e-9, z / scale
    expected = margin(z @ w, 0.1, method=method)
    guarded, constraint = solved_margin(z, w, 0.1, method=method)
    assert guarded == pytest.approx(expected, abs=1e-5)
    assert constraint.expr.value == pytest.approx(0, abs=1e-5)
    assert constraint.dual_value == pytest.approx(1, abs=1e-5)
    signed, _ = solved_margin(z, -np.abs(w), 0.1, cp.Variable(5, nonpos=True), method=method)
    assert signed == pytest.approx(margin(z @ -np.abs(w), 0.1, method=method), abs=1e-5)


@pytest.mark.parametrize("method", CONIC)
def test_violation_at_the_optimum_is_at_most_eps(method):
    rng = np.random.default_rng(5)
    data, x = oracle.random_data(rng, 4), cp.Variable(4)
    rows, eps, limit = rng.normal(size=(2, 4)), np.array([0.2, 0.4]), np.array([1.0, 2.0])
    loss = rows @ cp.multiply(independent(*data), x) + cp.norm(x) / 10
    constraint = dro.chance(limit >= loss, eps, joint=False, method=method)
    cp.Problem(cp.Maximize(rng.normal(size=4) @ x), [constraint, cp.abs(x) <= 9]).solve(cp.CLARABEL)
    assert constraint.expr.value.max() == pytest.approx(0, abs=1e-5)
    for row, level, most in zip(rows, limit - np.linalg.norm(x.value) / 10, eps, strict=True):

        def fails(z, row=row, level=level):
            return z @ (row * x.value) > level + 1e-6

        assert oracle.independent_violation(fails, data) <= most


@pytest.mark.parametrize("seed", range(4))
def test_auto_beats_both_bernstein_and_dropping_independence(seed):
    rng = np.random.default_rng(seed)
    data, w = oracle.random_data(rng, 7), rng.normal(size=7) * [30, 1, 1, 1, 1, 1, 1]
    data[1][0] /= 30
    z = independent(*data)
    dependent = margin(dro.Uncertain(dro.MeanMAD(*data)) @ w, 0.1)
    guarded, constraint = solved_margin(z, w, 0.1, max_size=10)
    assert constraint.expr.value == pytest.approx(0, abs=1e-4)
    assert guarded <= min(dependent, margin(z @ w, 0.1, method="bernstein")) + 1e-5
    assert guarded >= oracle.cvar(lambda p: p @ w, data, 0.1) - 1e-5


def test_convex_coefficients_take_the_capped_bernstein_bound():
    z, x, t = independent(np.ones(14), 0.02, 0, 9), cp.Variable(14), cp.Variable()
    w = np.linspace(1, 2, 14)
    constraint = dro.chance(z @ cp.square(x) <= t, 0.1)
    guarded = cp.Problem(cp.Minimize(t), [constraint, x >= w]).solve(cp.CLARABEL)
    assert dro.explain(constraint).method == "bernstein"
    assert constraint.expr.value == pytest.approx(0, abs=1e-4)
    dependent = margin(dro.Uncertain(dro.MeanMAD(np.ones(14), 0.02, 0, 9)) @ w**2, 0.1)
    assert margin(z @ w**2, 0.1) - 1e-2 <= guarded <= dependent + 1e-4
    assert guarded < margin(z @ w**2, 0.1, method="bernstein") - 1


@pytest.mark.parametrize(
    ("rows", "columns", "expected"),
    [(3, 6, "cvar"), (500, 6, "bernstein-soc"), (2000, 12, "ball-box")],
)
def test_auto_counts_its_limits_over_all_rows(rows, columns, expected):
    z, x = independent(np.ones(columns), 0.2, 0, 3), cp.Variable(columns)
    matrix = np.random.default_rng(0).uniform(1, 2, (rows, columns))
    constraint = dro.chance(matrix @ cp.multiply(z, x) <= 1, 0.05, joint=False)
    assert dro.explain(constraint).method == expected
    assert len(constraint.expr.args) < 10


def test_integer_variables_keep_the_model_linear():
    z, x = independent(np.linspace(2, 3, 30), 0.1, 1, 4), cp.Variable(30, boolean=True)
    constraint = dro.chance(z @ x <= 50, 0.1)
    chosen = cp.Problem(cp.Maximize(cp.sum(x)), [constraint]).solve(cp.HIGHS)
    assert dro.explain(constraint).method == "budget"
    assert chosen > 50 / 4
    assert margin(z @ x.value - 50, 0.1) <= 1e-7
    switched = dro.chance(z @ cp.Variable(30) <= 50 * x[0], 0.1)
    assert dro.explain(switched).method == "budget"


@pytest.mark.parametrize("method", ["bernstein", "bernstein-soc", "ball-box", "budget"])
def test_unbounded_ranges_stay_above_the_cvar(method):
    lower, upper = np.array([0, -np.inf, -np.inf, 0, 0]), np.array([np.inf, 3, np.inf, 4, np.inf])
    data = np.ones(5), np.full(5, 0.4), lower, upper
    z, nearly = independent(*data), (*data[:2], lower.clip(-1e7), upper.clip(max=1e7))
    for w in (np.array([1, 2, -1, 1, -3.0]), np.array([-1, -2, 1, 0, 2.0]), np.eye(5)[2]):
        guarded, _ = solved_margin(z, w, 0.1, method=method)
        assert guarded == pytest.approx(margin(z @ w, 0.1, method=method), abs=1e-5)
        assert guarded >= oracle.cvar(lambda p, w=w: p @ w, nearly, 0.1) - 1e-5


@pytest.mark.parametrize("method", ["bernstein", "bernstein-soc", "ball-box"])
def test_ragged_and_mirrored_rows_match_single_ones(method):
    rng = np.random.default_rng(1)
    for z in (independent(*oracle.random_data(rng, 9)), independent(np.ones(9), 0.2, 0, 2)):
        matrix = np.tril(rng.normal(size=(9, 9)))[[1, 2, 3, 8]]
        matrix, eps = np.vstack([matrix, -2 * matrix[3], 3 * matrix[3]]), [0.3] + [0.1] * 5
        x = cp.Variable(9, value=np.ones(9))
        single = [margin(z @ row, e, method=method) for row, e in zip(matrix, eps, strict=True)]
        assert margin(matrix @ cp.multiply(z, x), eps, method=method) == pytest.approx(single)


@pytest.mark.parametrize("method", ["auto", "bernstein", "ball-box"])
def test_an_uncertain_right_hand_side_does_not_cost_independence(method):
    z, limit = independent(np.ones(30), 0.3, 0, 2), dro.Uncertain(dro.MeanMAD(0, 0.1, -1, 1))
    w = np.linspace(1, 2, 30)
    x, t = cp.Variable(30), cp.Variable()
    constraint = dro.chance(z @ x <= limit + t, 0.1, method=method)
    guarded = cp.Problem(cp.Minimize(t), [constraint, x == w]).solve(cp.CLARABEL)
    assert margin(z @ w, 0.1) + 0.5 <= guarded <= margin(z @ w, 0.1, method="ball-box") + 1.001


def test_parameters_in_the_coefficients_are_dpp():
    z, w = independent(np.ones(16), 0.3, 0, 3), cp.Parameter(16)
    x, t = cp.Variable(16), cp.Variable()
    for loss, method in [(z @ w, "exp-polynomial"), (z @ cp.multiply(w, x), "bernstein-soc")]:
        problem = cp.Problem(cp.Minimize(t), [dro.chance(loss <= t, 0.1, method=method), x == 1])
        for w.value in (np.linspace(-1, 2, 16), np.zeros(16), -np.ones(16)):
            guarded = problem.solve(cp.CLARABEL, enforce_dpp=True)
            assert guarded == pytest.approx(margin(z @ w.value, 0.1, method=method), abs=1e-5)


def test_convex_rows_go_through_the_cvar():
    data = oracle.random_data(np.random.default_rng(2), 3)
    z, x, t = independent(*data), cp.Variable(3), cp.Variable()
    constraint = dro.chance(cp.norm(z - x) <= t, 0.2)
    guarded = cp.Problem(cp.Minimize(t), [constraint]).solve(cp.CLARABEL)
    assert (dro.explain(constraint).method, dro.explain(constraint).exact) == ("cvar", False)
    expected = oracle.cvar(lambda p: np.linalg.norm(p - x.value, axis=1), data, 0.2)
    assert guarded == pytest.approx(expected, abs=1e-5)


def test_a_sum_of_convex_terms_keeps_independence():
    data = oracle.random_data(np.random.default_rng(4), 6)
    z, x, t, stock = independent(*data), cp.Variable(6), cp.Variable(), data[0] - 0.2
    terms = [lambda p, s=s: np.maximum(p - s, 0) + p / 4 for s in stock]

    def loss(order):
        return cp.sum(cp.pos(z - order)) + cp.sum(z) / 4

    constraint = dro.chance(loss(x) <= t, 0.1, method="bernstein")
    guarded = cp.Problem(cp.Minimize(t), [constraint, x == stock]).solve(cp.CLARABEL)
    assert guarded == pytest.approx(margin(loss(stock), 0.1, method="bernstein"), abs=1e-5)
    assert constraint.expr.value == pytest.approx(0, abs=1e-5)
    exact = oracle.cvar(lambda p: sum(f(c) for f, c in zip(terms, p.T, strict=True)), data, 0.1)
    assert exact - 1e-7 <= guarded <= oracle.bernstein(terms, data, 0.1) + 1e-5


def test_unknown_dependence_is_exact():
    data = np.array([1.0, 5]), np.array([0.2, 0.3]), np.array([0.0, 1]), np.array([6.0, 6])
    z, w = dro.Uncertain(dro.MeanMAD(*data)), np.array([2.0, -1])
    guarded, constraint = solved_margin(z, w, 0.1)
    assert dro.explain(constraint).exact
    marks = [(2 - 1e-6,), (3.5 + 1e-6,)]
    violation = oracle.dependent_violation(lambda p: p @ w > guarded - 1e-5, data, marks)
    assert violation == pytest.approx(0.1, abs=1e-4)


def test_a_long_row_of_parameters_takes_the_exponential_polynomial():
    """Equal terms, so that the worst law of their sum is a convolution on the integers."""
    n, eps = 70, 0.05
    z, a = independent(np.zeros(n), 0.5, -1, 2), cp.Parameter(n, value=np.ones(n))
    atom = dro.sup_quantile(z @ a, eps)
    assert dro.explain(atom).method == "exp-polynomial"
    assert not dro.explain(atom).exact
    weights = np.polynomial.polynomial.polypow([0.25, 0.625, 0, 0.125], n)
    worst_cvar = measure(np.arange(-n, 2 * n + 1), weights, eps)
    assert worst_cvar - 1e-7 <= atom.value <= 1.1 * worst_cvar
    assert atom.value <= margin(z @ a, eps, method="bernstein") + 1e-7
