"""Independence past enumeration, against enumeration on instances where that is possible."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import binom, norm

import dro_toolkit as dro
from dro_toolkit.bounds import convolution, gaussian
from tests.oracles import core as oracle


def instance(n, seed=0):
    rng = np.random.default_rng(seed)
    mean, below, above = rng.uniform([-3, 0.2, 0.2], [3, 2, 2], (n, 3)).T
    mad = rng.uniform(0.1, 0.95, n) * 2 * below * above / (below + above)
    return (mean, mad, mean - below, mean + above), rng.normal(size=n)


LOSSES = {
    "hinge": (lambda y: cp.pos(y - 1.5), lambda y: np.maximum(y - 1.5, 0)),
    "pieces": (
        lambda y: cp.maximum(y - 1, 0.2, -3 * y),
        lambda y: np.maximum(np.maximum(y - 1, 0.2), -3 * y),
    ),
    "semivariance": (lambda y: cp.square(cp.neg(y)), lambda y: np.minimum(y, 0) ** 2),
}


@pytest.mark.parametrize("eps", [None, 0.1])
@pytest.mark.parametrize("decision", ["none", "offset", "coefficients"])
@pytest.mark.parametrize("name", LOSSES)
def test_safe_and_close(name, decision, eps):
    data, a = instance(7)
    z = dro.Uncertain(dro.MeanMAD(*data, independent=True))
    x, shift = cp.Variable(7), cp.Variable()
    y = (x if decision == "coefficients" else a) @ (z - data[0])
    loss = LOSSES[name][0](y + shift if decision == "offset" else y)
    points, weights = oracle.three_points(*data)
    truth = oracle.measure(LOSSES[name][1]((points - data[0]) @ a), weights, eps)
    forced = "convolution" if decision != "coefficients" else "normal-envelope"
    method = "envelopes" if forced != "convolution" and name != "semivariance" else forced
    atom = (
        dro.sup_cvar(loss, eps, method=method) if eps else dro.sup_expectation(loss, method=method)
    )
    solved = cp.Problem(cp.Minimize(atom), [x == a, shift == 0]).solve(cp.CLARABEL)
    assert not dro.explain(atom).exact
    assert atom.value == pytest.approx(solved, rel=1e-5)
    assert truth * (1 - 1e-6) <= solved <= truth * (2.5 if decision == "coefficients" else 1.002)


@pytest.mark.parametrize("seed", range(5))
def test_the_two_laws_enclose_the_sum_in_the_convex_order(seed):
    (mean, mad, lower, upper), a = instance(6, seed)
    values = np.column_stack([lower - mean, 0 * mean, upper - mean]) * a[:, None]
    low, high = mad / 2 / (mean - lower), mad / 2 / (upper - mean)
    shares = np.column_stack([low, 1 - low - high, high])
    points, weights = oracle.three_points(mean, mad, lower, upper)
    kinks = np.linspace(-9, 9, 61)[:, None]
    truth = np.maximum((points - mean) @ a - kinks, 0) @ weights
    above = convolution.spread(values, shares, 0.05, 1e-3)
    for law in (above, convolution.coarsened(above, 0.05)):
        assert (law.weights.sum(), law.weights @ law.values) == pytest.approx((1, 0), abs=1e-12)
        assert (np.maximum(law.values - kinks, 0) @ law.weights >= truth - 1e-12).all()
    below = convolution.contracted(values, shares, 0.3, 1e-30)
    assert (np.maximum(below.values - kinks, 0) @ below.weights <= truth + 1e-12).all()


def test_the_dominating_normal_is_the_least_one():
    values, weights = np.array([[-1, 0, 4.0]]), np.array([[0.4, 0.5, 0.1]])
    (scale,), kinks = gaussian.dominating_scale(values, weights), np.linspace(-5, 5, 10001)
    normal = scale * norm.pdf(kinks / scale) - kinks * norm.sf(kinks / scale)
    gap = normal - np.maximum(values - kinks[:, None], 0) @ weights[0]
    assert gap.min() >= -1e-12 and gap[abs(kinks) < 4].min() < 1e-6


@pytest.mark.parametrize(("mad", "value"), [(1, 29.99236), (0.5, 21.29257)])
def test_exact_on_a_lattice(mad, value):
    z = dro.Uncertain(dro.MeanMAD(np.full(128, 7), mad / 10, 6.9, 7.1, independent=True))
    atom = dro.sup_cvar(10 * cp.sum(z - 7), 0.01, method="exact")
    assert atom.value == pytest.approx(value, abs=1e-5)


def test_exact_on_a_lattice_with_a_variable():
    z, q = (
        dro.Uncertain(dro.MeanMAD(np.full(40, 1 / 3), 4 / 9, 0, 1, independent=True)),
        cp.Variable(),
    )
    cost = dro.sup_expectation(cp.maximum(q - cp.sum(z), 9 * (cp.sum(z) - q)), method="exact")
    cp.Problem(cp.Minimize(cost)).solve(cp.HIGHS)
    assert q.value == pytest.approx(binom.ppf(0.9, 40, 1 / 3))


def test_a_thousand_coordinates_agree_to_a_thousandth():
    data, a = instance(1000)
    z = dro.Uncertain(dro.MeanMAD(*data, independent=True))
    atom = dro.sup_expectation(cp.pos(a @ (z - data[0]) - 40))
    (note,) = dro.explain(atom).notes
    assert float(note.split()[2]) <= 1e-3 * atom.value


@pytest.mark.parametrize("eps", [0.3, 0.01])
@pytest.mark.parametrize("share", [1, 0.02])
def test_auto_is_below_the_variance_bernstein_and_dependent_bounds(share, eps):
    (mean, mad, lower, upper), a = instance(30)
    x = cp.Variable(30)
    x.value = a
    z, free = (
        dro.Uncertain(dro.MeanMAD(mean, share * mad, lower, upper, independent=i))
        for i in (True, False)
    )
    deviation = np.sqrt(a**2 @ (share * mad * (upper - lower) / 2))
    others = [
        a @ mean + np.sqrt((1 - eps) / eps) * deviation,
        dro.sup_cvar(z @ x, eps, method="bernstein").value,
        dro.sup_cvar(free @ x, eps).value,
    ]
    for operator in (dro.sup_cvar, dro.sup_quantile):
        value = operator(z @ x, eps).value
        assert dro.sup_cvar(z @ a, eps).value - 1e-3 * deviation <= value <= min(others) + 1e-4


def test_infinite_ends_add_their_slopes():
    (mean, mad, lower, upper), a = instance(6)
    lower[:2], upper[1:3] = -np.inf, np.inf
    z, x = dro.Uncertain(dro.MeanMAD(mean, mad, lower, upper, independent=True)), cp.Variable(6)
    x.value = a
    truth = dro.sup_expectation(cp.abs(a @ z - 1), method="three-point").value
    assert dro.sup_expectation(cp.abs(a @ z - 1), method="convolution").value == pytest.approx(
        truth, rel=1e-4
    )
    for method in ("envelopes", "normal-envelope"):
        assert (
            truth - 1e-6
            <= dro.sup_expectation(cp.abs(x @ z - 1), method=method).value
            <= 1.2 * truth
        )


@pytest.mark.parametrize("in_constraint", [False, True])
def test_bracket_encloses_the_enumerated_optimum(in_constraint):
    data, _ = instance(6)
    z, x = (
        dro.Uncertain(
            dro.MeanMAD(
                0.05 * data[0],
                data[1],
                data[2] - 0.95 * data[0],
                data[3] - 0.95 * data[0],
                independent=True,
            )
        ),
        cp.Variable(6, nonneg=True),
    )

    def problem(**options):
        risk = dro.sup_cvar(-z @ x, 0.2, **options)
        if in_constraint:
            return cp.Problem(cp.Maximize(data[0] @ x), [cp.sum(x) == 1, risk <= 0.6])
        return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])

    truth = problem(method="exact").solve(cp.HIGHS)
    bracket = dro.bracket(problem(method="normal-envelope"), tolerance=0.01)
    assert bracket.lower - 1e-7 <= truth <= bracket.upper + 1e-7
    assert bracket.status == "converged"


def test_bracket_closes_on_an_inventory_with_decision_rules():
    data, _ = instance(6)
    z = dro.Uncertain(dro.MeanMAD(*data, independent=True))
    order = dro.DecisionRule(6, z, np.tri(6, k=-1, dtype=bool))
    stock, limit = cp.cumsum(order - z), dro.robust(cp.abs(order - data[0]) <= 0.5)
    cost = cp.sum(cp.pos(stock) + 4 * cp.neg(stock)) + cp.square(cp.pos(stock[-1]))
    truth = cp.Problem(cp.Minimize(dro.sup_expectation(cost, method="exact")), [limit]).solve(
        cp.CLARABEL
    )
    bracket = dro.bracket(
        cp.Problem(cp.Minimize(dro.sup_expectation(cost, max_size=9)), [limit]), tolerance=0.005
    )
    assert bracket.lower - 1e-6 <= truth <= bracket.upper + 1e-6
    assert bracket.gap <= 0.005 < bracket.history[0][1] / truth - 1


@pytest.mark.parametrize("eps", [0.2, 0.01])
def test_many_coefficients_stay_in_second_order_cones_and_near_bernstein(eps):
    data, a = instance(80)
    z, x = dro.Uncertain(dro.MeanMAD(*data, independent=True)) - data[0], cp.Variable(80)
    x.value, atom = a, dro.sup_cvar(z @ x, eps)
    assert dro.explain(atom).atoms[0].cones == ("second-order",)
    bernstein = dro.sup_cvar(z @ x, eps, method="bernstein").value
    assert dro.sup_cvar(z @ a, eps).value - 1e-7 <= atom.value <= 1.007 * bernstein


@pytest.mark.parametrize(("lower", "upper"), [(-1e20, 1e20), (-1e20, 2), (-2, 1e20), (-1e16, 2)])
def test_the_normal_envelope_counts_distant_ends(lower, upper):
    z = dro.Uncertain(dro.MeanMAD(np.zeros(3), 1, lower, upper, independent=True))
    # By Jensen's inequality the loss is at least that of one coordinate, which is its MAD.
    assert dro.sup_expectation(cp.abs(cp.sum(z)), method="normal-envelope").value >= 1


def test_the_dominating_normal_law_is_the_same_for_a_mirror_image():
    values, weights = np.array([[-5e19, 0, 2]]), np.array([[1e-20, 0.75, 0.25]])
    expected = 0.5 / norm.pdf(norm.ppf(1e-20))
    for law in ((values, weights), (-values[:, ::-1], weights[:, ::-1])):
        assert gaussian.dominating_scale(*law) == pytest.approx(expected, rel=1e-9)
