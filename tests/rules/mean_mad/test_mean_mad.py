"""Expectation and CVaR over the mean-MAD sets, against brute force and the papers."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import core as oracle

DATA = {
    "mean": np.array([1.0, -20, 0.3]),
    "mad": np.array([0.5, 1.1, 0.2]),
    "lower": np.array([0.0, -24, -0.6]),
    "upper": np.array([4.0, -19, 0.5]),
}
BETA = np.array([0.4, 0.7, 0.6])
X = np.array([1.0, -0.5, 2.0])
W = np.array([[1.0, 0.4, -2], [-1, 0.3, 0], [0.5, -0.2, 1]])
MEAN = DATA["mean"]

# Each loss is spelled for CVXPY, and for rows of NumPy points.
CONVEX = {
    "affine": (lambda z, x: z @ x - 2, lambda z: z @ X - 2),
    "separable": (
        lambda z, x: cp.sum(cp.maximum(x + MEAN - z, 3 * (z - MEAN - x))) + cp.exp(z[0]),
        lambda z: np.maximum(X + MEAN - z, 3 * (z - MEAN - X)).sum(1) + np.exp(z[:, 0]),
    ),
    "hinge": (lambda z, x: cp.pos(z @ x - 12), lambda z: np.maximum(z @ X - 12, 0)),
    "pieces": (
        lambda z, x: cp.max(W @ (z - MEAN) + x / 2),
        lambda z: ((z - MEAN) @ W.T + X / 2).max(1),
    ),
    "sparse pieces": (lambda z, x: cp.max(z - MEAN + x / 4), lambda z: (z - MEAN + X / 4).max(1)),
    "sum of maxima": (
        lambda z, x: cp.norm1(cp.cumsum(cp.multiply(x, z - MEAN)) - 0.2) + z[0],
        lambda z: np.abs(np.cumsum(X * (z - MEAN), 1) - 0.2).sum(1) + z[:, 0],
    ),
    "smooth aggregate": (
        lambda z, x: cp.exp(W[0] @ (z - MEAN) / 2 - x[0]),
        lambda z: np.exp((z - MEAN) @ W[0] / 2 - X[0]),
    ),
    "norm": (
        lambda z, x: cp.norm(W @ (z - MEAN) - x),
        lambda z: np.linalg.norm((z - MEAN) @ W.T - X, axis=1),
    ),
    "squares": (
        lambda z, x: cp.sum_squares(W @ cp.multiply(z - MEAN, x) - 1),
        lambda z: ((((z - MEAN) * X) @ W.T - 1) ** 2).sum(1),
    ),
}


def operator(expr, eps, **options):
    return dro.sup_cvar(expr, eps, **options) if eps else dro.sup_expectation(expr, **options)


def assert_member(law, beta=None):
    points, weights = law.points, law.weights
    assert (points >= DATA["lower"]).all() and (points <= DATA["upper"]).all()
    assert weights @ points == pytest.approx(MEAN, abs=1e-6)
    assert weights @ np.abs(points - MEAN) == pytest.approx(DATA["mad"], abs=1e-6)
    if beta is not None:
        assert weights @ (points >= MEAN) == pytest.approx(beta, abs=1e-6)


@pytest.mark.parametrize("decision", ["fixed", "variable"])
@pytest.mark.parametrize("eps", [None, 0.3])
@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("name", CONVEX)
def test_convex_losses_are_exact(name, independent, eps, decision):
    spelled, loss = CONVEX[name]
    if independent:
        points, weights = oracle.three_points(**DATA)
        truth = oracle.measure(loss(points), weights, eps)
    else:
        truth = oracle.mad_any_dependence(loss, **DATA, eps=eps)
    x = cp.Variable(3) if decision == "variable" else cp.Constant(X)
    z = dro.Uncertain(dro.MeanMAD(**DATA, independent=independent))
    atom = operator(spelled(z, x), eps, method="exact")
    if decision == "variable":
        solved = cp.Problem(cp.Minimize(atom), [x == X]).solve(cp.CLARABEL)
        assert solved == pytest.approx(truth, rel=1e-5)
    assert atom.value == pytest.approx(truth, rel=1e-5)
    if decision == "fixed":
        law = dro.worst_case_distribution(atom)
        assert_member(law)
        assert oracle.measure(loss(law.points), law.weights, eps) == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("name", ["separable", "hinge", "pieces", "norm"])
def test_beta_leaves_the_worst_case_and_its_law_keeps_beta(name):
    spelled, loss = CONVEX[name]
    atom = dro.sup_expectation(spelled(dro.Uncertain(dro.MeanMADBeta(**DATA, beta=BETA)), X))
    truth = oracle.mad_any_dependence(loss, **DATA, beta=BETA)
    law = dro.worst_case_distribution(atom)
    assert_member(law, BETA)
    assert not law.attained
    assert [atom.value, law.weights @ loss(law.points)] == pytest.approx([truth] * 2, rel=1e-5)


@pytest.mark.parametrize("name", CONVEX)
def test_best_case_with_beta_and_independence(name):
    spelled, loss = CONVEX[name]
    x = cp.Variable(3)
    z = dro.Uncertain(dro.MeanMADBeta(**DATA, beta=BETA, independent=True))
    atom = dro.inf_expectation(spelled(z, x), method="exact")
    points, weights = oracle.two_points(MEAN, DATA["mad"], BETA)
    solved = cp.Problem(cp.Minimize(atom), [x == X]).solve(cp.CLARABEL)
    assert [solved, atom.value] == pytest.approx([weights @ loss(points)] * 2, rel=1e-5)
    assert_member(dro.worst_case_distribution(atom), BETA)


@pytest.mark.parametrize("beta", [None, BETA])
@pytest.mark.parametrize("name", CONVEX)
def test_best_case_under_unknown_dependence(name, beta):
    spelled, loss = CONVEX[name]
    ambiguity = dro.MeanMAD(**DATA) if beta is None else dro.MeanMADBeta(**DATA, beta=beta)
    atom = dro.inf_expectation(spelled(dro.Uncertain(ambiguity), X))
    on_grid = -oracle.mad_any_dependence(lambda z: -loss(z), **DATA, beta=beta, steps=8)
    assert atom.value <= on_grid + 1e-6
    assert dro.explain(atom).exact == (name not in ("smooth aggregate", "norm", "squares"))
    if dro.explain(atom).exact:
        law = dro.worst_case_distribution(atom)
        assert_member(law, beta)
        assert law.weights @ loss(law.points) == pytest.approx(atom.value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("eps", [None, 0.3])
@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("name", ["hinge", "sum of maxima", "smooth aggregate", "norm", "squares"])
def test_past_the_limit_the_result_is_safe_or_still_exact(name, independent, eps):
    x = cp.Variable(3)
    expr = CONVEX[name][0](dro.Uncertain(dro.MeanMAD(**DATA, independent=independent)), x)
    bound = operator(expr, eps, max_size=4)
    solved = cp.Problem(cp.Minimize(bound), [x == X]).solve(cp.CLARABEL)
    truth = operator(expr, eps, method="exact").value
    assert bound.value == pytest.approx(solved, rel=1e-5)
    assert solved >= truth - 1e-5 * abs(truth)
    assert not dro.explain(bound).exact or solved == pytest.approx(truth, rel=1e-5)


def hyperbola(z):
    return cp.norm(cp.hstack([1, z]))


@pytest.mark.parametrize(
    ("bound", "ambiguity", "loss", "value"),
    [
        (dro.sup_expectation, dro.MeanMAD(1, 0.5, 0, 4), cp.exp, 6.612034),
        (dro.inf_expectation, dro.MeanMADBeta(1, 0.5, 0.4, 0, 4), cp.exp, 3.106569),
        (dro.inf_expectation, dro.MeanMAD(1, 0.5, 0, 4), cp.exp, 3.055687),
        (dro.sup_expectation, dro.MeanMAD(1, 0.5, 0), hyperbola, 1.56066),
        (dro.inf_expectation, dro.MeanMAD(1, 0.5, 0), hyperbola, 1.457738),
        (dro.sup_expectation, dro.MeanMAD(1, 0.5), hyperbola, 1.914214),
        (dro.inf_expectation, dro.MeanMAD(1, 0.5, 0), lambda z: cp.pos(z - 2), 0),
        (dro.inf_expectation, dro.MeanMAD(1, 0.5, 0, 4, at_most=True), cp.exp, np.e),
        (dro.sup_expectation, dro.MeanMAD(1, None, 0, 4), cp.square, 4),
        (dro.sup_expectation, dro.MeanMAD(1, None, 0), lambda z: cp.pos(z - 7), 1),
        (dro.sup_expectation, dro.MeanMAD(1, 0.5, 0), lambda z: cp.exp(-z), 0.25 + 0.75 / np.e),
    ],
)
def test_scalar_values(bound, ambiguity, loss, value):
    atom = bound(loss(dro.Uncertain(ambiguity)), method="exact")
    law = dro.worst_case_distribution(atom)
    assert atom.value == pytest.approx(value, abs=1e-5)
    assert law.weights @ [loss(point).value for point in law.points] == pytest.approx(
        value, abs=1e-4
    )
    assert law.weights @ law.points == pytest.approx(1)


@pytest.mark.parametrize("eps", [None, 0.3])
@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("name", ["affine", "hinge", "pieces", "sum of maxima", "norm"])
def test_infinite_ends_are_the_limit_of_far_ones(name, independent, eps):
    values = []
    for far in (np.inf, 1e5):
        ambiguity = dro.MeanMAD(
            MEAN, DATA["mad"], [0, -far, -far], [far, -19, far], independent=independent
        )
        x = cp.Variable(3)
        x.value = X
        values.append(
            operator(CONVEX[name][0](dro.Uncertain(ambiguity), x), eps, method="exact").value
        )
    assert values[0] == pytest.approx(values[1], rel=2e-4)


@pytest.mark.parametrize(
    ("method", "value"),
    [
        ("aggregate", 4.9),
        ("aggregate-dependent", 4.728571),
        ("aggregate-independent", 2.963764),
        ("aggregate-variance", np.sqrt(0.6 + 4 * 0.8 + 9 * 0.9)),
    ],
)
def test_bounds_on_the_mad_of_an_aggregate(method, value):
    mean = np.array([0.5, 0.3, -0.2])
    z = dro.Uncertain(dro.MeanMAD(mean, [0.6, 0.8, 0.9], -1, 1, independent=True))
    atom = dro.sup_expectation(cp.abs(np.array([1, -2, 3]) @ (z - mean)), method=method)
    assert atom.value == pytest.approx(value, abs=1e-6)
    assert not dro.explain(atom).exact


def test_aggregate_bound_with_variable_coefficients():
    z, a = dro.Uncertain(dro.MeanMAD(0, [0.2, 0.8], -1, 1)), cp.Variable(2)
    a.value = [1, 1]
    assert dro.sup_expectation(cp.abs(a @ z) - 10, method="aggregate").value == pytest.approx(-8.4)
    assert dro.sup_expectation(cp.abs(a @ z) - 10).value == pytest.approx(-9)


def test_convex_and_concave_terms_mix():
    z, x = dro.Uncertain(dro.MeanMAD([1, 1], 0.5, 0, 4)), cp.Variable(nonneg=True)
    x.value = 2
    apart = dro.sup_expectation(cp.exp(z[0]) - x * cp.exp(z[1]))
    assert apart.value == pytest.approx(6.612034 - 2 * 3.055687, abs=1e-5)
    assert dro.explain(apart).exact
    shared = dro.sup_expectation(cp.exp(z[0]) - x * cp.square(z[0]))
    truth = oracle.mad_any_dependence(
        lambda p: np.exp(p[:, 0]) - 2 * p[:, 0] ** 2, 1, 0.5, 0, 4, steps=200
    )
    assert shared.value >= truth - 1e-7
    assert not dro.explain(shared).exact


def test_best_case_with_a_variable_inside_is_safe_in_a_problem_and_exact_as_a_value():
    z, x = dro.Uncertain(dro.MeanMAD(1, 0.5, 0, 4)), cp.Variable()
    safe, exact = (dro.inf_expectation(cp.exp(z - x), method=m) for m in ("auto", "exact"))
    assert cp.Problem(cp.Minimize(safe), [x == 0]).solve() == pytest.approx(np.e)
    assert exact.value == pytest.approx(3.055687, abs=1e-5)
    with pytest.raises(dro.UnsupportedError, match="cannot be used in a problem"):
        cp.Problem(cp.Minimize(exact)).solve()


def test_product_of_independent_coordinates():
    z = dro.Uncertain(dro.MeanMAD(**DATA, independent=True))
    assert dro.sup_expectation(z[0] * z[1], method="exact").value == pytest.approx(-20)


def test_separable_models_grow_linearly():
    for independent in (False, True):
        z = dro.Uncertain(dro.MeanMAD(np.full(500, 5.0), 1, 0, 12, independent=independent))
        q = cp.Variable(500)
        report = dro.explain(dro.sup_expectation(cp.sum(cp.pos(q - z) + 4 * cp.pos(z - q))))
        assert (report.exact, report.size) == (True, 1500)


@pytest.mark.parametrize("independent", [False, True])
def test_exact_refuses_what_is_too_large_and_auto_does_not(independent):
    z, q = (
        dro.Uncertain(dro.MeanMAD(np.sqrt(np.arange(20, 60)), 1, 0, 12, independent=independent)),
        cp.Variable(40),
    )
    cost = cp.norm1(cp.cumsum(q - z))
    with pytest.raises(dro.TooLargeError, match="past the limit"):
        dro.sup_expectation(cost, method="exact")
    assert not dro.explain(dro.sup_expectation(cost)).exact


@pytest.mark.parametrize("variable", [False, True])
@pytest.mark.parametrize("end", [1e3, 1e9, 1e16, 1e20])
def test_distant_ends_keep_their_share_of_a_comonotone_sum(end, variable):
    # With equal ends and MADs all three coordinates are at an end at once, with the probability
    # 1 / (2 end) each way. Only the upper end passes the threshold.
    z = dro.Uncertain(dro.MeanMAD(np.zeros(3), 1, -end, end))
    x = cp.Variable(3, nonneg=True, value=np.ones(3)) if variable else np.ones(3)
    atom = dro.sup_expectation(cp.huber(cp.pos(z @ x - 2), 1), method="comonotone")
    assert atom.value == pytest.approx((2 * (3 * end - 2) - 1) / (2 * end), rel=1e-9)
