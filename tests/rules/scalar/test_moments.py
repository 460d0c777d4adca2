"""Moments, and events on one coordinate, against the primal programme on a grid."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles.conditional import line_grid, moment_bound, ratio_bound

INF = np.inf
NORMAL = [0, 1, 0, 3, 0, 15]
POINTS, WEIGHTS = np.array([-1.6, -0.7, 0.1, 0.8, 2.4]), np.array([0.1, 0.3, 0.3, 0.2, 0.1])
PAYOFFS = {
    "hinge": (
        lambda u, a: cp.maximum(a - u, 3 * (u - a)),
        lambda x: np.maximum(0.4 - x, 3 * x - 1.2),
    ),
    "square": (lambda u, a: cp.square(u - a), lambda x: (x - 0.4) ** 2),
    "capped": (
        lambda u, a: cp.minimum(u**3, 2) - cp.huber(u - a, 1),
        lambda x: (
            np.minimum(x**3, 2) - np.where(abs(x - 0.4) < 1, (x - 0.4) ** 2, 2 * abs(x - 0.4) - 1)
        ),
    ),
}


def skewed(order, symmetric=False, unimodal=False, shift=0.0, scale=1.0):
    """A set on [-3, 3] in the units of ``u``; the raw moments of ``u``; and ``u``."""
    points = np.append(POINTS, -POINTS) if symmetric else POINTS
    weights = np.tile(WEIGHTS, 2) / 2 if symmetric else WEIGHTS
    powers = np.arange(1, order + 1)[:, None]
    nodes, shares = (
        np.polynomial.legendre.leggauss(6) if unimodal else (np.ones(1), np.full(1, 2.0))
    )
    points, weights = (
        np.outer(points, (nodes + 1) / 2).ravel(),
        np.outer(weights, shares / 2).ravel(),
    )
    ambiguity = dro.Moments(
        (shift + scale * points) ** powers @ weights,
        shift - 3 * scale,
        shift + 3 * scale,
        symmetric=symmetric,
        unimodal=unimodal,
        mode=shift if unimodal and not symmetric else None,
    )
    return points**powers @ weights, (dro.Uncertain(ambiguity) - shift) / scale


@pytest.mark.parametrize(
    ("order", "symmetric", "unimodal", "event", "payoff", "scale"),
    [
        (1, False, False, (-1, INF), "hinge", 1),
        (3, False, False, (-INF, INF), "capped", 1e5),
        (6, False, False, (-1, 1.5), "square", 1e-5),
        (4, True, False, (-0.5, INF), "hinge", 1e5),
        (6, True, False, (-INF, 1), "capped", 1),
        (5, False, True, (-0.3, INF), "capped", 1e-5),
        (4, True, True, (-0.5, 2), "hinge", 1),
        (2, True, True, (1.5, INF), "square", 1),
    ],
)
def test_expectation(order, symmetric, unimodal, event, payoff, scale):
    moments, u = skewed(order, symmetric, unimodal, 4 * scale, scale)
    model, numbers = PAYOFFS[payoff]
    given = [
        sign * u <= sign * end for sign, end in zip((-1, 1), event, strict=True) if abs(end) < INF
    ]
    grid = line_grid(-3, 3, [*event, *np.negative(event), 0.4, -0.4, 2 ** (1 / 3)], 600)
    truth = moment_bound(numbers, moments, grid, event, symmetric, unimodal)
    bound = dro.sup_expectation(model(u, 0.4), given=given)
    assert truth - 1e-5 <= bound.value <= truth + 2e-3
    assert dro.explain(bound).exact
    if payoff != "capped":
        a = cp.Variable()
        a.value = 0.4
        decided = dro.sup_expectation(model(u, a), given=given, method="exact")
        assert decided.value == pytest.approx(bound.value, abs=1e-5)


def test_an_attained_mad_is_more_than_an_upper_bound():
    grid = line_grid(-2, 6, [-1, 0])
    inside = 1.0 * (grid >= -1)
    truth = -ratio_bound(-grid * inside, inside, [grid, abs(grid) - 2.5])
    for at_most, expected in ((False, truth), (True, 0)):
        z = dro.Uncertain(dro.MeanMAD(0, 2.5, -2, 6, at_most=at_most))
        assert dro.inf_expectation(z, given=z >= -1).value == pytest.approx(expected, abs=1e-4)
    assert truth > 1


def test_more_moments_and_more_shape_never_raise_a_bound():
    shapes = [{}, {"symmetric": True}, {"symmetric": True, "unimodal": True}]
    table = np.zeros((3, 3, 2))
    for i, j in np.ndindex(3, 3):
        z = dro.Uncertain(dro.Moments(NORMAL[: 2 * i + 2], **shapes[j]))
        table[i, j, 0] = dro.sup_expectation(cp.pos(z - 1), given=z >= -0.7).value
        table[i, j, 1] = dro.sup_probability(z >= 1.5).value
    assert (np.diff(table, axis=0) <= 1e-6).all()
    assert (np.diff(table, axis=1) <= 1e-6).all()
    assert (table[2, 2] >= [0.0833155 / 0.7580363, 0.0668072]).all()  # The normal law's own.


def test_two_moments_give_the_classical_bounds():
    z, peaked = (dro.Uncertain(dro.Moments([0, 1], unimodal=flag)) for flag in (False, True))
    assert dro.sup_cvar(z, 0.1).value == pytest.approx(3, abs=1e-5)
    assert dro.sup_quantile(z, 0.1).value == pytest.approx(3, abs=1e-5)
    assert dro.sup_probability(cp.abs(peaked) >= 2).value == pytest.approx(1 / 9, abs=1e-6)
    other = dro.Uncertain(dro.Unimodal(0, std=1))
    assert dro.sup_cvar(peaked, 0.1).value == pytest.approx(
        dro.sup_cvar(other, 0.1).value, rel=1e-3
    )
    first, second = (dro.sup_expectation(x, given=x >= -1) for x in (peaked, other))
    assert second.value == pytest.approx(first.value)
    assert dro.explain(second).exact


def test_conditional_cvar_is_the_least_of_the_grid_bounds():
    moments, u = skewed(4)
    grid = line_grid(-3, 3, [-1], 300)
    bound = dro.sup_cvar(u, 0.4, given=u >= -1)
    law = dro.worst_case_distribution(bound)
    threshold = law.points[np.searchsorted(np.cumsum(law.weights), 0.6 - 1e-3)]
    levels = np.linspace(law.points.min(), threshold + 1, 12)
    dual = [
        t + moment_bound(lambda x, t=t: np.maximum(x - t, 0), moments, grid, (-1, INF)) / 0.4
        for t in levels
    ]
    assert min(dual) - 0.02 <= bound.value <= min(dual) + 1e-3


def test_a_chance_constraint_is_exact_for_either_sign():
    z, x = dro.Uncertain(dro.Moments([1, 2, 4, 10])), cp.Variable()
    constraint = dro.chance(x * z <= 1, 0.1)
    for sign in (1, -1):
        cp.Problem(cp.Maximize(sign * x), [constraint]).solve(cp.CLARABEL)
        assert dro.sup_probability(x * z >= 1).value == pytest.approx(0.1, abs=1e-5)
    assert dro.explain(constraint).exact


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_decision_under_unimodality_is_safe_and_close(symmetric):
    _, u = skewed(3, symmetric, unimodal=True)
    q = cp.Variable()
    loss, given = cp.maximum(q - u, 4 * (u - q)), u >= -0.5
    cost = dro.sup_expectation(loss, given=given)
    value = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    exact = dro.sup_expectation(loss, given=given, method="exact").value
    assert exact - 1e-6 <= value <= exact * 1.002
    assert (dro.explain(cost).method, dro.explain(cost).exact) == ("trapezoid", False)


def test_strictness_matters_at_the_edge_of_the_event():
    z = dro.Uncertain(dro.Moments([0.3, 0.2, 0.15], 0, 1))
    assert dro.inf_probability(z >= 0.1, given=z >= 0.1).value == 1
    assert dro.inf_probability(z >= 0.1, given=z >= 0.1, strict=True).value < 0.7
    assert dro.sup_probability(z <= 0.1, given=z >= 0.1, strict=True).value == 0


def test_moments_that_leave_one_law():
    z, q = dro.Uncertain(dro.Moments([0, 1, 0, 1])), cp.Variable()
    assert dro.sup_probability(z >= 0.5).value == pytest.approx(0.5)
    assert dro.sup_expectation(z, given=z >= -0.5).value == pytest.approx(1)
    cost = dro.sup_expectation(cp.maximum(q - z, 3 * (z - q)))
    assert cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL) == pytest.approx(1)
    with pytest.raises(dro.InvalidSetError, match="impossible"):
        dro.sup_expectation(z, given=z >= 2)
    flat = dro.Uncertain(dro.Moments([0, 1 / 3, 0, 1 / 5], unimodal=True))
    assert dro.sup_expectation(flat, given=flat >= 0.5).value == pytest.approx(0.75)
    assert dro.sup_expectation(
        cp.abs(dro.Uncertain(dro.Moments([0.1, 0.01])))
    ).value == pytest.approx(0.1, abs=1e-12)


def test_known_and_unknown_powers():
    z = dro.Uncertain(dro.Moments([1, 2, 4]))
    assert dro.sup_expectation(z**3 - 2 * z**2).value == pytest.approx(0, abs=1e-12)
    assert dro.sup_expectation(z**4).value == INF
    assert dro.inf_expectation(z**4).value == pytest.approx(8, abs=1e-5)


def test_parameters_are_followed():
    z, strike = dro.Uncertain(dro.Moments(NORMAL[:4])), cp.Parameter()
    price = dro.sup_expectation(cp.pos(z - strike), given=z >= -1.5)
    for strike.value in (0.0, 1.0):
        fixed = dro.sup_expectation(cp.pos(z - strike.value), given=z >= -1.5)
        assert price.value == pytest.approx(fixed.value)


@pytest.mark.parametrize("shape", [{}, {"symmetric": True}, {"unimodal": True}])
def test_the_worst_law_has_the_moments(shape):
    z = dro.Uncertain(dro.Moments(NORMAL[:4], -5, 5, **shape))
    for atom in (dro.sup_expectation(cp.pos(z - 1)), dro.sup_expectation(z)):
        law = dro.worst_case_distribution(atom)
        if "unimodal" in shape:
            points, weights, tolerance = law.sample(200_000, 0), np.full(200_000, 5e-6), 0.1
        else:
            points, weights, tolerance = law.points, law.weights, 1e-5
        assert [weights @ points**k for k in range(1, 5)] == pytest.approx(
            NORMAL[:4], abs=tolerance
        )
        assert law.attained


@pytest.mark.parametrize(("order", "edge"), [(2, 0), (4, 1), (6, np.sqrt(3))])
@pytest.mark.parametrize("gap", [1e-1, 1e-3])
def test_a_nearly_avoidable_event(order, edge, gap):
    # The worst law is the Gauss-Radau rule with a node at the threshold; its last node is far out.
    t, below, at = edge - gap, 1.0, edge - gap
    for k in range(1, order // 2):
        below, at = at, t * at - k * below
    size = order // 2
    jacobi = np.diag(np.sqrt(np.arange(1.0, size + 1)), -1)
    jacobi[size, size] = t - size * below / at
    z, q = dro.Uncertain(dro.Moments(NORMAL[:order])), cp.Variable()
    q.value, far = 0.0, np.linalg.eigvalsh(jacobi)[-1]
    for payoff in (cp.pos(z), cp.pos(z - q)):
        assert dro.sup_expectation(payoff, given=z >= t).value == pytest.approx(far, rel=1e-5)


def test_other_convex_payoffs_go_through_their_chords():
    moments, u = skewed(4)
    truth = moment_bound(np.exp, moments, line_grid(-3, 3, [-1], 600), (-1, INF))
    bound = dro.sup_expectation(cp.exp(u), given=u >= -1)
    assert truth - 1e-6 <= bound.value <= truth * 1.01
    assert not dro.explain(bound).exact
    z, grid = dro.Uncertain(dro.MeanMAD(0, 1, -2, 3)), line_grid(-2, 3, [-1, 0], 50)
    truth = ratio_bound(np.exp(grid) * (grid >= -1), grid >= -1, [grid, abs(grid) - 1])
    bound = dro.sup_expectation(cp.exp(z), given=z >= -1, method="exact")
    assert bound.value == pytest.approx(truth, rel=1e-4)


def test_a_mean_alone():
    z = dro.Uncertain(dro.Moments([0.0], unimodal=True))
    small = dro.sup_expectation(cp.pos(z), given=[z >= -1e-5, z <= 2e-5])
    assert small.value == pytest.approx(1e-5)
    assert dro.sup_expectation(cp.pos(z)).value == INF
    assert dro.sup_expectation(
        cp.pos(dro.Uncertain(dro.Moments([2], lower=0)) - 1)
    ).value == pytest.approx(2)
