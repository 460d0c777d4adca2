"""The propositions and figures of van Eekelen (2024), against primal grid programmes."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from dro_toolkit.applications.regret import regret_price, regret_ratio

INF = np.inf
SHAPES = {
    "any": {},
    "symmetric": {"symmetric": True},
    "symmetric-unimodal": {"symmetric": True, "unimodal": True},
}


def check_mean(base, t, expected, methods=("auto", "sum-of-squares")):
    z = dro.Uncertain(base)
    for method in methods:
        bound = dro.sup_expectation(z, given=[z >= t], method=method)
        assert bound.value == pytest.approx(expected, abs=1e-6)
        assert dro.explain(bound).exact


@pytest.mark.parametrize(
    ("t", "expected"),
    [
        (2.0, 6.33333333),
        (5.0, INF),
    ],
)
def test_proposition_1(t, expected):
    check_mean(dro.Chebyshev(5, std=2), t, expected, ("auto", "sum-of-squares", "conic"))
    check_mean(dro.Moments([5, 29]), t, expected)


@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize(
    ("t", "expected"),
    [
        (3, 6.2),
        (4.5, 10),
        (10, 10),
        (0, 5),
    ],
)
def test_proposition_2(t, expected, at_most):
    methods = ("auto", "sum-of-squares", "conic") if 0 < t < 10 else ("auto",)
    check_mean(dro.MeanMAD(5, 1.5, 0, 10, at_most=at_most), t, expected, methods)


@pytest.mark.parametrize(
    ("dispersion", "level", "t", "expected"),
    [
        (lambda z: cp.huber(z - 5, 1) / 2, 0.6, 3, 5.73427193),
        (lambda z: cp.abs(z - 5) ** 3, 2, 3, 5.59607164),
        (lambda z: cp.pos(z - 5) ** 2, 1, 3, 6.28077641),
        (lambda z: cp.abs(z - 5), 1.5, 4.5, INF),
    ],
)
def test_proposition_3(dispersion, level, t, expected):
    check_mean(dro.MeanDispersion(5, dispersion, level), t, expected, ["auto"])


@pytest.mark.parametrize(
    ("t", "expected"),
    [
        (1, 5.57142857),
        (4, 7),
        (5, 7),
        (6, INF),
    ],
)
def test_proposition_4(t, expected):
    check_mean(dro.Moments([5, 29], symmetric=True), t, expected)


@pytest.mark.parametrize(
    ("mean", "std", "t", "expected"),
    [
        (0, 1, -2, 0.15241816),
        (5, 2, 2, 5.42506953),
        (0, 1, -1, 0.3660254),
        (5, 2, 4, 6.23205081),
        (5, 2, 5, 6.73205081),
        (5, 2, 6, INF),
    ],
)
def test_proposition_5(mean, std, t, expected):
    check_mean(dro.Moments([mean, mean**2 + std**2], symmetric=True, unimodal=True), t, expected)


@pytest.mark.parametrize("method", ["auto", "sum-of-squares"])
@pytest.mark.parametrize(
    ("price", "level", "expected"),
    [
        (3, 5.45, 1),
        (3, 6, 0.51020408),
        (3, 7, 0.2),
        (4.5, 9, 0.14792899),
        (0, 5.1, 0.98039216),
    ],
)
def test_proposition_6(price, level, expected, method):
    z = dro.Uncertain(dro.Moments([5, 26], lower=0))
    bound = dro.sup_probability(z >= level, given=z >= price, method=method)
    assert bound.value == pytest.approx(expected, abs=1e-6)


def test_regret():
    assert regret_ratio([2, 4.5], 5, 1) == pytest.approx([2.66666667, 5.0])
    assert regret_price(5, 1) == pytest.approx((3.67173114, 1.56679762))
    assert regret_price(1, 1) == pytest.approx((0.54660235, 5.86453651))


@pytest.mark.parametrize(
    ("lower", "upper", "order", "expected"),
    [
        (0, 5, 2, [0.862245, 1.0, 1.0, 0.493791]),
        (0, 5, 4, [0.551226, 1.0, 0.776931, 0.387311]),
        (0, 5, 6, [0.518095, 0.852587, 0.685322, 0.35571]),
        (-INF, INF, 2, [0.862245, 1.0, 1.0, 0.493791]),
        (-INF, INF, 4, [0.862226, 1.0, 0.776931, 0.398464]),
        (-INF, INF, 6, [0.518095, 0.877864, 0.734792, 0.385768]),
    ],
)
def test_figure_2(lower, upper, order, expected):
    z = dro.Uncertain(dro.Moments([5**k / (k + 1) for k in range(1, order + 1)], lower, upper))
    cases = [(1, 4), (2, 4), (0.5, 3), (1, 4.5)]
    computed = [dro.sup_probability(z >= c, given=[z >= t]).value for t, c in cases]
    assert computed == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "order", "expected"),
    [
        ("any", 2, [0.5, 1.0, 2.0]),
        ("any", 4, [0.235294, 1.0, 1.360921, 1.732051, 2.694254]),
        ("any", 6, [0.218182, 0.715036, 1.115609, 1.732051, 2.126725]),
        ("symmetric", 2, [0.285714, 1.0, 1.0, 1.0]),
        ("symmetric", 4, [0.2, 1.0, 1.0, 1.0, 1.914854]),
        ("symmetric", 6, [0.2, 0.572474, 0.888074, 0.888074, 1.914854]),
        ("symmetric-unimodal", 2, [0.152418, 0.366025, 0.616025, 0.866025]),
        ("symmetric-unimodal", 4, [0.084809, 0.366025, 0.616025, 0.866025, 1.38818]),
        ("symmetric-unimodal", 6, [0.084809, 0.330759, 0.549396, 0.815766, 1.38818]),
    ],
)
def test_figure_3(shape, order, expected):
    z = dro.Uncertain(dro.Moments([0, 1, 0, 3, 0, 15][:order], **SHAPES[shape]))
    thresholds = [-2, -1, -0.5, 0, 0.5][: len(expected)]
    computed = [dro.sup_expectation(z, given=[z >= t]).value for t in thresholds]
    assert computed == pytest.approx(expected, abs=1e-4)


def check_newsvendor(base, threshold, costs, order, least, tolerance):
    z, q = (
        dro.Uncertain(dro.Conditional(base, lambda z: [z[1] >= threshold])),
        cp.Variable(nonneg=True),
    )
    cost = dro.sup_expectation(cp.pos(q - z[0]) + 5 * cp.pos(z[0] - q))
    for q.value, expected in zip((5, 7), costs, strict=True):
        assert cost.value == pytest.approx(expected, abs=tolerance)
    assert cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL) == pytest.approx(least, abs=tolerance)
    assert q.value == pytest.approx(order, abs=0.01)
    assert dro.explain(cost).exact


@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize(
    ("covariance", "threshold", "costs", "order", "least"),
    [
        (0.0, 1, [4.697282, 3.58725], 6.383, 3.457329),
        (0.0, 4, [6.945097, 4.747092], 6.897, 4.743417),
        (1.425, 1, [4.531202, 3.508224], 6.348, 3.364907),
        (1.425, 4, [7.572547, 3.727132], 6.787, 3.705934),
    ],
)
def test_newsvendor_with_a_covariance(covariance, threshold, costs, order, least, at_most):
    base = dro.Chebyshev([5, 5], [[2.25, covariance], [covariance, 1]], at_most=at_most)
    check_newsvendor(base, threshold, costs, order, least, 1e-4)


@pytest.mark.parametrize(
    ("bounds", "threshold", "costs", "least"),
    [
        ([1.1968, 0.7979, 1.4384, 1.4384], 1, [3.821201, 5.821201], 3.821201),
        ([1.1968, 0.7979, 1.4384, 1.4384], 4, [5.711754, 7.711754], 5.711754),
        ([1.1968, 0.7979, 1.9706, 0.5046], 1, [3.627399, 5.627399], 3.627399),
        ([1.1968, 0.7979, 1.9706, 0.5046], 4, [5.377672, 7.377672], 5.377672),
    ],
)
def test_newsvendor_with_pairwise_mads(bounds, threshold, costs, least):
    pairs = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    base = dro.MeanDispersion([5, 5], lambda z: cp.abs(pairs @ (z - 5)), bounds)
    check_newsvendor(base, threshold, costs, 5, least, 1e-5)
