"""Values of Van Parys, Goulart and Morari (2017) and its extensions, from primal grid LPs."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro_toolkit as dro

INF = np.inf
A, B = np.array([[1, 0], [0, 1], [-1, -1]]), np.array([2, 3, 2.5])
PLANE = {"mean": [0.2, -0.1], "cov": [[1, 0.3], [0.3, 0.8]], "mode": [0, 0]}
ASSETS = {
    "mean": np.array([0.05, 0.08, 0.12]),
    "cov": [[0.01, 0.002, 0.001], [0.002, 0.04, 0.012], [0.001, 0.012, 0.09]],
    "mode": [0.06, 0.11, 0.17],
}


def shaped(alpha=None, gamma=None, **moments):
    if gamma is None:
        return dro.Uncertain(dro.Unimodal(alpha=alpha, **moments))
    return dro.Uncertain(dro.Monotone(gamma=gamma, **moments))


def projection(mean, n=1, **shape):
    """The first coordinate of a vector in n dimensions, with variance 1 and mode 0."""
    return shaped(mean=mean * np.eye(n)[0], cov=np.eye(n), mode=0, **shape)[0]


def exact(atom):
    assert dro.explain(atom).exact
    return atom.value


@pytest.mark.parametrize(
    ("shape", "probability", "excess"),
    [
        ({"alpha": 0.5}, 0.181164, None),
        ({"alpha": 1.5}, 0.215665, 0.110599),
        ({"alpha": 2}, 0.228615, 0.112868),
        ({"gamma": 1}, 0.228615, None),
        ({"gamma": 2}, 0.196037, 0.108385),
        ({"gamma": 3}, 0.181049, 0.105677),
    ],
)
def test_corollaries_in_the_plane(shape, probability, excess):
    z = shaped(**PLANE, **shape)
    assert 1 - exact(dro.inf_probability([A @ z <= B])) == approx(probability, abs=2e-6)
    if excess:
        assert exact(dro.sup_expectation(cp.pos(cp.max(A @ z / B) - 1))) == approx(excess, abs=2e-6)


@pytest.mark.parametrize(
    ("shape", "probability", "excess"),
    [({"alpha": 1}, 0.11288, 0.0605), ({"gamma": 3}, 0.087228, 0.055749)],
)
def test_corollaries_on_the_line(shape, probability, excess):
    z = shaped(mean=0.3, std=1, mode=0, **shape)
    assert exact(dro.sup_probability(z >= 2)) == approx(probability, abs=2e-6)
    assert exact(dro.sup_expectation(cp.pos(z / 2 - 1))) == approx(excess, abs=2e-6)


def test_gauss_inequality():
    k = np.array([0.5, 1, 2, 3, 1e4])
    bound = np.where(k >= 2 / np.sqrt(3), 4 / (9 * k**2), 1 - k / np.sqrt(3))
    assert exact(dro.sup_probability(cp.abs(shaped(mean=0, std=1)) >= k)) == approx(bound, 1e-8)


def test_option_prices():
    def price(**shape):
        z = shaped(mean=[164, 114], cov=[[30, 5], [5, 70]], **shape)
        return exact(dro.sup_expectation(cp.pos(cp.sum(z) - 280)))

    by_alpha = [4.047511, 4.175422, 4.234545, 4.266514, 4.285715, 4.298142, 4.306646, 4.312721]
    by_gamma = [4.047511, 3.895988, 3.802915, 3.739905, 3.694404, 3.66, 3.633072, 3.611421]
    assert [price(alpha=a) for a in range(2, 11)] == approx([*by_alpha, 4.31721], abs=5e-6)
    assert [price(gamma=g) for g in range(1, 10)] == approx([*by_gamma, 3.593633], abs=5e-6)
    assert price(gamma=INF) == approx(3.41196, abs=5e-6)
    assert price(alpha=1e6) == approx(4.338539, abs=5e-6)


def test_insurance():
    moments = {"mean": [15000, 7000, 3000, 20000], "std": [2000, 1000, 5000, 2000]}

    def risk(z):
        return dro.sup_cvar(cp.minimum(cp.pos(cp.sum(z)), 150000), 0.05)

    mode = [14608.708, 6791.054, 408.57, 19703.707]
    assert exact(risk(shaped(**moments, mode=mode))) == approx(87715.8, abs=0.1)
    assert exact(risk(shaped(**moments, alpha=1e6))) == approx(88588.99, abs=0.1)


@pytest.mark.parametrize(
    ("shape", "factors"),
    [
        ({"alpha": 1}, [6.566917, 2.760636, 0.712845]),
        ({"alpha": 2}, [7.000357, 3.004164, 0.903696]),
        ({"alpha": 4}, [7.541298, 3.269847, 1.061653]),
        ({"gamma": 2, "n": 2}, [6.47111, 2.754387, 0.790871]),
        ({"gamma": 5, "n": 3}, [6.277796, 2.679153, 0.790442]),
        ({"gamma": INF, "n": 2}, [5.386274, 2.227652, 0.56778]),
    ],
)
def test_safety_factors(shape, factors):
    y, eps = projection(0, **shape), [0.01, 0.05, 0.3]
    assert exact(dro.sup_quantile(y, eps)) == approx(factors, abs=2e-6)
    assert exact(dro.sup_probability(y >= np.array(factors))) == approx(eps, rel=1e-5)


@pytest.mark.parametrize(("mean", "least"), [(0.5, 3.484575), (-0.5, 2.451761)])
def test_chance_with_the_mean_off_the_mode(mean, least):
    h = cp.Variable()
    problem = cp.Problem(cp.Minimize(h), [dro.chance(projection(mean, alpha=2) <= h, 0.05)])
    assert problem.solve() == approx(least, abs=2e-6)
    assert dro.explain(problem).exact


def test_threshold_that_the_two_point_family_wrongly_accepts():
    z = shaped(mean=[1.25, 0], cov=np.eye(2), mode=0, gamma=INF)
    assert exact(dro.sup_probability(z[0] >= 3.231546)) == approx(0.050221, abs=2e-6)
    x = cp.Variable(2, value=[1, 0])
    level = dro.sup_quantile(x @ z, 0.05, accuracy=0.01).value
    assert 0.0498 <= dro.sup_probability(z[0] >= level).value <= 0.05 + 1e-8


def test_threshold_below_the_mode():
    y = projection(-1.7, alpha=1)
    assert exact(dro.sup_probability(y >= -0.01)) == approx(0.012367, abs=2e-6)
    assert exact(dro.sup_quantile(y, 0.012367)) == approx(-0.01, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "centred", "skewed"),
    [
        ({"alpha": 1}, 4.059249, 9.585873),
        ({"alpha": 4}, 4.279475, 10.310856),
        ({"gamma": 2, "n": 2}, 4.092932, 9.745194),
        ({"gamma": INF, "n": 2}, 3.793592, 8.813565),
    ],
)
def test_cvar(shape, centred, skewed):
    assert exact(dro.sup_cvar(projection(0, **shape), 0.05)) == approx(centred, abs=2e-5)
    assert exact(dro.sup_cvar(projection(0.6, **shape), 0.01)) == approx(skewed, abs=2e-5)


@pytest.mark.parametrize(("shape", "least"), [({"alpha": 3}, 0.326193), ({"gamma": 2}, 0.320211)])
@pytest.mark.parametrize(("accuracy", "tolerance"), [(None, 5e-5), (1e-4, 5e-6)])
def test_portfolio_with_least_cvar(shape, least, accuracy, tolerance):
    x, z = cp.Variable(3, nonneg=True), shaped(**ASSETS, **shape)
    risk = dro.sup_cvar(-x @ z, 0.05, accuracy=accuracy)
    value = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve()
    assert least - 1e-6 <= value <= least + tolerance
    assert x.value == approx([0.767, 0.156, 0.077], abs=5e-3)


def test_portfolio_with_a_chance_constraint():
    x, z = cp.Variable(3, nonneg=True), shaped(**ASSETS)
    safe = dro.sup_quantile(-x @ z, 0.05, accuracy=1e-4) <= 0.3
    value = cp.Problem(cp.Maximize(ASSETS["mean"] @ x), [cp.sum(x) == 1, safe]).solve()
    assert value == approx(0.077475, abs=2e-6)
    assert 0.05 - 1e-5 <= dro.sup_probability(-x @ z >= 0.3).value <= 0.05 + 1e-8


@pytest.mark.parametrize(("shape", "value"), [({"alpha": 2}, 0.47336), ({"gamma": 3}, 0.43968)])
def test_three_pieces(shape, value):
    z = shaped(**PLANE, **shape)
    loss = cp.max(np.array([[0, 0], [1, 0.5], [-0.5, 1]]) @ z + np.array([0, -1, -0.5]))
    assert exact(dro.sup_expectation(loss)) == approx(value, abs=1e-5)
    assert value - 1e-5 <= dro.sup_expectation(loss, method="discretised").value <= value * 1.001


def test_four_pieces_of_a_scalar():
    y, value = shaped(mean=0, std=1, mode=-0.3, alpha=2), 0.522679
    loss = cp.maximum(-y - 1, 0, y - 0.5, 3 * y - 3.5)
    assert exact(dro.sup_expectation(loss)) == approx(value, abs=2e-6)
    assert value - 1e-6 <= dro.sup_expectation(loss, method="discretised").value <= value * 1.002
