import itertools

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro
from tests.oracles import estimated as oracle

COV = np.array([[1, -0.6], [-0.6, 1.5]])
LOWER, UPPER = np.array([0, -3]), np.array([5, 2])
ON_BOX = oracle.grid(np.linspace(0, 5, 16), np.linspace(-3, 2, 16))
ON_DISC = oracle.grid(np.linspace(-4, 6, 31), np.linspace(-5, 5, 31))
ON_DISC = ON_DISC[np.hypot(*(ON_DISC - [1, 0]).T) <= 5]
CASES = {
    "interval": (
        dro.IntervalMAD([0.8, -0.5], [1.5, 0.1], [0.9, 1.2], LOWER, UPPER, center=[1, 0]),
        ON_BOX,
    ),
    "ellipsoid": (dro.DelageYe([1, 0], COV, 0.1, 1.3), ON_DISC),
    "boxed ellipsoid": (dro.DelageYe([1, 0], COV, 0.1, 1.3, lower=LOWER, upper=UPPER), ON_BOX),
    "cut ellipsoid": (dro.DelageYe([1, 0], COV, 2, 3, lower=LOWER, upper=UPPER), ON_BOX),
}
LOSSES = {
    "affine": lambda a, b: 1 - 2 * a + b,
    "hinge": lambda a, b: cp.maximum(a - 2 * b - 2, 0.5 * (2 + 2 * b - a)),
    "pieces": lambda a, b: cp.maximum(a - 1, 2 * b, -a - b) + 0.3 * b,
    "sum": lambda a, b: cp.pos(a - 2) + cp.abs(b + 1) - a,
}


def close_above(value, on_grid):
    """A grid gives a little less than the supremum."""
    return on_grid - 1e-5 <= value <= on_grid + 0.02 * (1 + abs(on_grid))


@pytest.mark.parametrize(
    ("case", "loss"), [*itertools.product(list(CASES)[:3], LOSSES), ("cut ellipsoid", "affine")]
)
def test_expectation_and_cvar_against_a_grid(case, loss):
    (own, points), f = CASES[case], LOSSES[loss]
    z = dro.Uncertain(own)
    values = f(*map(cp.Constant, points.T)).value
    mean, tail = dro.sup_expectation(f(z[0], z[1])), dro.sup_cvar(f(z[0], z[1]), 0.2)
    assert dro.explain([mean, tail]).exact
    assert close_above(mean.value, oracle.expectation(own, points, values))
    assert close_above(tail.value, oracle.cvar(own, points, values, 0.2))
    if case == "interval":
        assert mean.value == pytest.approx(oracle.expectation(own, points, values), abs=1e-6)
    law = dro.worst_case_distribution(mean)
    assert oracle.holds(own, law) and oracle.holds(own, dro.worst_case_distribution(tail))
    reached = f(*map(cp.Constant, law.points.T)).value @ law.weights
    assert reached == pytest.approx(mean.value, abs=1e-4)


@pytest.mark.parametrize("case", list(CASES)[:3])
def test_probabilities_against_a_grid(case):
    own, points = CASES[case]
    z, (a, b) = dro.Uncertain(own), points.T
    for atom, inside in [
        (dro.sup_probability(z[0] >= 4), a >= 4 - 1e-9),
        (dro.sup_probability(z[0] - z[1] >= 4), a - b >= 4 - 1e-9),
        (dro.sup_probability([z[0] >= 2, z[1] >= 1]), (a >= 2 - 1e-9) & (b >= 1 - 1e-9)),
        (dro.sup_probability(cp.maximum(z[0] - 5, -3 - z[1]) >= 0), (a >= 5) | (b <= -3)),
    ]:
        assert dro.explain(atom).exact
        assert close_above(atom.value, oracle.expectation(own, points, 1.0 * inside))
        assert oracle.holds(own, dro.worst_case_distribution(atom))


@pytest.mark.parametrize("case", ["interval", "boxed ellipsoid"])
def test_the_edge_of_the_support(case):
    z = dro.Uncertain(CASES[case][0])
    assert dro.sup_probability(z[0] >= 5).value > 0.05
    assert dro.sup_probability(z[0] >= 5, strict=True).value == pytest.approx(0, abs=1e-7)
    assert dro.sup_probability(z[0] >= 6).value == pytest.approx(0, abs=1e-7)
    assert dro.inf_probability([z >= LOWER, z <= UPPER]).value == pytest.approx(1)
    assert dro.sup_value(z[0] - z[1]).value == pytest.approx(8)


@pytest.mark.parametrize(("case", "eps"), list(itertools.product(CASES, [0.04, 0.3])))
def test_a_chance_constraint_is_tight(case, eps):
    z, x, t = dro.Uncertain(CASES[case][0]), cp.Variable(2), cp.Variable()
    constraint = dro.chance(z @ x <= t, eps)
    cp.Problem(cp.Minimize(t - x[0]), [constraint, x[0] == 1, x[1] <= -0.5]).solve(cp.CLARABEL)
    assert dro.explain(constraint).exact
    assert dro.sup_probability(z @ x >= t + 1e-3).value <= eps
    assert dro.sup_probability(z @ x >= t - 1e-3).value >= eps


@pytest.mark.parametrize("case", CASES)
def test_concave_losses_and_the_best_case(case):
    own, points = CASES[case]
    z, values = dro.Uncertain(own), np.abs(points - [4, 1]).sum(axis=1)
    best = dro.inf_expectation(cp.norm1(z - [4, 1]))
    assert dro.explain(best).exact
    assert close_above(-best.value, oracle.expectation(own, points, -values))


def test_smooth_losses():
    own, points = CASES["interval"]
    z = dro.Uncertain(own)
    atom = dro.sup_expectation(cp.exp(z[0] / 3 - z[1] / 2))
    truth = oracle.expectation(own, points, np.exp(points @ [1 / 3, -1 / 2]))
    assert atom.value == pytest.approx(truth) and dro.explain(atom).exact
    assert oracle.holds(own, dro.worst_case_distribution(atom))
    own, points = CASES["ellipsoid"]
    z = dro.Uncertain(own)
    atom = dro.sup_expectation(3 * cp.square(z[0] - 2 * z[1] + 1))
    assert close_above(atom.value, oracle.expectation(own, points, 3 * (points @ [1, -2] + 1) ** 2))
    atom = dro.sup_expectation(cp.norm(z))
    assert not dro.explain(atom).exact
    found = oracle.expectation(own, points, np.linalg.norm(points, axis=1))
    assert found - 1e-7 <= atom.value < np.inf


def test_unbounded_support():
    z = dro.Uncertain(dro.IntervalMAD(-0.2, 0.4, 1, center=0))
    # E z^+ = (E |z| + E z) / 2, and the hinge may sit anywhere above the center.
    for loss in (cp.pos(z), cp.pos(z - 7), cp.logistic(z) - np.log(2)):
        assert dro.sup_expectation(loss).value == pytest.approx(0.7)
    law = dro.worst_case_distribution(dro.sup_expectation(cp.pos(z - 7)))
    assert not law.attained and oracle.holds(z.set, law)
    assert dro.sup_expectation(cp.square(z)).value == np.inf
    pair = dro.Uncertain(dro.IntervalMAD([-0.2, -0.2], 0.4, 1, center=0))
    assert dro.sup_expectation(cp.pos(pair[0] - pair[1] - 9)).value == pytest.approx(0.7 + 0.6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_without_slack_they_are_the_ordinary_sets(scale):
    mean, ends = np.array([3, 5]) * scale, {"lower": 0, "upper": 9 * scale}
    for estimated, ordinary in [
        (
            dro.IntervalMAD(mean, mean, scale, **ends),
            dro.MeanMAD(mean, scale, **ends, at_most=True),
        ),
        (dro.DelageYe(mean, COV * scale**2, 0, 1), dro.Chebyshev(mean, COV * scale**2)),
    ]:
        values = []
        for z in map(dro.Uncertain, (estimated, ordinary)):
            x = cp.Variable(2, nonneg=True)
            loss = cp.maximum(z @ x / scale - 4, 2 - z[0] * x[1] / scale)
            risk = dro.sup_expectation(loss) + dro.sup_cvar(-z @ x / scale, 0.3)
            values.append(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(cp.CLARABEL))
            assert risk.value == pytest.approx(values[-1], rel=1e-5)
        assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_independence_is_used_and_is_safe():
    n, slopes = 6, np.array([1, -1, 2, 1, -2, 1])
    z, loose = (
        dro.Uncertain(dro.IntervalMAD(np.full(n, -0.05), 0.1, 0.5, -1, 2, center=0, independent=k))
        for k in (True, False)
    )
    # The member whose coordinates each drift as far as they can in the direction of the loss.
    points = oracle.grid(*[[-1, 0, 2]] * n)
    sides = np.where(slopes[:, None] > 0, [0.2, 0.65, 0.15], [0.275, 0.6125, 0.1125])
    weights, losses = oracle.grid(*sides).prod(axis=1), points @ slopes
    tail = min(t + weights @ np.maximum(losses - t, 0) / 0.1 for t in np.unique(losses))
    for operator, member in [
        (lambda w: dro.sup_cvar(w @ slopes, 0.1), tail),
        (lambda w: dro.sup_quantile(w @ slopes, 0.1), 0),
        (
            lambda w: dro.sup_expectation(cp.pos(w @ slopes - 3)),
            weights @ np.maximum(losses - 3, 0),
        ),
        (lambda w: dro.sup_probability(w @ slopes >= 10), weights[losses >= 10].sum()),
    ]:
        assert not dro.explain(operator(z)).exact
        assert member <= operator(z).value < 0.9 * operator(loose).value
    assert tail <= dro.sup_quantile(z @ slopes, 0.1, method="bernstein").value
    assert dro.explain(dro.sup_expectation(cp.sum(cp.abs(z - 1)))).exact


def test_safe_rules_lie_above_the_exact_ones():
    z = dro.Uncertain(CASES["boxed ellipsoid"][0])
    for operator, methods in [
        (lambda **k: dro.sup_cvar(z[0] - z[1], 0.1, **k), ["ellipsoid-tail", "shift", "support"]),
        (
            lambda **k: dro.sup_expectation(cp.pos(z[0] - z[1]), **k),
            ["cone-unbounded", "shift", "relax"],
        ),
    ]:
        for safe in [operator(max_size=1), *(operator(method=name) for name in methods)]:
            assert not dro.explain(safe).exact
            assert operator().value - 1e-6 <= safe.value < np.inf


def test_beside_another_set_and_in_a_joint_constraint():
    z, w = dro.Uncertain(dro.IntervalMAD(0, 1, 1, -2, 3)), dro.Uncertain(dro.MeanMAD(1, 0.5, 0, 2))
    both = dro.IntervalMAD([0, 1], 1, [1, 0.5], [-2, 0], [3, 2])
    points = oracle.grid([-2, 0.5, 3], [0, 1, 2])
    truth = oracle.expectation(both, points, np.maximum(points.sum(axis=1) - 2, 0))
    assert dro.sup_expectation(cp.pos(z + w - 2)).value == pytest.approx(truth)
    for own, _ in CASES.values():
        z, x = dro.Uncertain(own), cp.Variable(2)
        cp.Problem(cp.Minimize(cp.sum(x)), [dro.chance(z <= x, 0.3, joint=True)]).solve(cp.CLARABEL)
        assert dro.inf_probability([z <= x + 1e-6]).value >= 0.7 - 1e-5


def test_a_singular_covariance_ties_the_entries():
    for own in (
        dro.DelageYe([1, 2], [[1, 2], [2, 4]], 0.1, 2, lower=-5, upper=5),
        dro.Chebyshev([1, 2], [[1, 2], [2, 4]], lower=-5, upper=5),
    ):
        z = dro.Uncertain(own)
        assert dro.sup_value(2 * z[0] - z[1]).value == pytest.approx(0, abs=1e-6)
        assert dro.sup_value(z[0]).value == pytest.approx(2.5)


def test_bad_sets():
    for build, message in [
        (lambda: dro.IntervalMAD(2, 1, 1), "mean_upper is 1"),
        (lambda: dro.IntervalMAD([0, 3], 4, 1, 0, 2), r"mean_lower\[1\] is 3"),
        (lambda: dro.IntervalMAD(0, 1, 1, center=2), "center is 2"),
        (lambda: dro.DelageYe(0, 1, -1, 1), "gamma1"),
        (lambda: dro.DelageYe(0, 1, 0, 0), "gamma2"),
        (lambda: dro.DelageYe(0, 1, 0, 1, lower=0), "inside the support"),
    ]:
        with pytest.raises(dro.InvalidSetError, match=message):
            build()


def test_values_do_not_depend_on_the_units():
    def values(unit):
        ends = {"lower": 0, "upper": 9 * unit}
        z = dro.Uncertain(dro.DelageYe(np.array([3, 4]) * unit, COV * unit**2, 0.1, 1.5, **ends))
        atoms = dro.sup_expectation(cp.pos(cp.sum(z) - 8 * unit)), dro.sup_cvar(z[0], 0.1)
        return [atom.value / unit for atom in atoms]

    assert values(1e-6) == pytest.approx(values(1e6))
