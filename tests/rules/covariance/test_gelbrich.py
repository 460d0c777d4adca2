"""The ball around a mean and a covariance, against searches over its moments."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from tests.oracles.core import measure

MEAN, COV, RADIUS = np.array([1.0, -0.5]), np.array([[0.81, -0.15], [-0.15, 0.3025]]), 0.3
A = np.array([1.0, 0.8])
SLOPES, OFFSETS = np.array([[1.0, 0.8], [-0.9, 0.45], [0.25, -1.4]]), np.array([1.9, 0.65, 2.3])
ANGLES = np.linspace(0, np.pi, 20001)
MEANS = A @ MEAN + RADIUS * np.linalg.norm(A) * np.cos(ANGLES)
STDS = np.sqrt(A @ COV @ A) + RADIUS * np.linalg.norm(A) * np.sin(ANGLES)
"""The edge of the disc in which the mean and the deviation of ``A @ z`` lie."""


def uncertain(unit=1.0, shift=0.0, cov=COV):
    ball = dro.Gelbrich(unit * (MEAN + shift), unit**2 * cov, unit * RADIUS)
    return dro.Uncertain(ball) / unit - shift


def law_of(atom, unit=1.0, shift=0.0, cov=COV):
    law = dro.worst_case_distribution(atom)
    points, weights = law.points / unit - shift, law.weights
    mean = weights @ points
    spread = ((points - mean).T * weights) @ (points - mean)
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(values.clip(0))
    between = np.sqrt(np.linalg.eigvalsh(root.T @ spread @ root).clip(0)).sum()
    assert np.sum((mean - MEAN) ** 2) + np.trace(spread + cov) - 2 * between <= RADIUS**2 + 1e-4
    return points, weights


def primal(gain, cells, cov=COV):
    """Over the moment matrices of ``(z, 1)`` on some cells, by the usual semidefinite programme."""
    parts = [cp.Variable((3, 3), PSD=True) for _ in range(cells)]
    total, cross, spread = sum(parts), cp.Variable((2, 2)), cp.Variable((2, 2), symmetric=True)
    mean = cp.reshape(total[:2, 2], (2, 1), order="C")
    distance = cp.trace(total[:2, :2] + cov - 2 * cross) - 2 * MEAN @ total[:2, 2] + MEAN @ MEAN
    constraints = [
        total[2, 2] == 1,
        cp.bmat([[total[:2, :2] - spread, mean], [mean.T, np.ones((1, 1))]]) >> 0,
        cp.bmat([[spread, cross], [cross.T, cov]]) >> 0,
        distance <= RADIUS**2,
    ]
    return cp.Problem(cp.Maximize(gain(parts)), constraints).solve(cp.CLARABEL)


def solved(atom, x):
    assert dro.explain(atom).exact
    return cp.Problem(cp.Minimize(atom), [x == 1]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 100), (1e6, -7)])
def test_one_aggregate(unit, shift):
    x = cp.Variable(2)
    y = A @ cp.multiply(x, uncertain(unit, shift))
    scarf = (MEANS - 1.6 + np.hypot(MEANS - 1.6, STDS)) / 2
    for atom, expected, loss, eps in [
        (dro.sup_expectation(y), MEANS, lambda y: y, None),
        (dro.sup_cvar(y, 0.1), MEANS + 3 * STDS, lambda y: y, 0.1),
        (dro.sup_expectation(cp.pos(y - 1.6)), scarf, lambda y: np.maximum(y - 1.6, 0), None),
        (
            dro.sup_expectation(cp.square(y - 2)),
            (MEANS - 2) ** 2 + STDS**2,
            lambda y: (y - 2) ** 2,
            None,
        ),
    ]:
        assert solved(atom, x) == pytest.approx(expected.max(), rel=1e-5)
        points, weights = law_of(atom, unit, shift)
        assert measure(loss(points @ A), weights, eps) == pytest.approx(expected.max(), rel=1e-4)


def test_quantile_chance_probability_and_variance():
    z, t, x = uncertain(), cp.Variable(), cp.Variable(2)
    level = (MEANS + 3 * STDS).max()
    problem = cp.Problem(cp.Minimize(t), [dro.chance(A @ cp.multiply(x, z) <= t, 0.1), x == 1])
    assert problem.solve(cp.CLARABEL) == pytest.approx(level, rel=1e-6)
    assert dro.explain(problem).exact
    tail = dro.sup_probability(A @ z >= level)
    assert tail.value == pytest.approx(0.1, rel=1e-6)
    points, weights = law_of(tail)
    assert weights @ (points @ A >= level - 1e-6) == pytest.approx(0.1, rel=1e-4)
    assert dro.sup_probability(A @ z >= MEANS.max() - 0.01).value == 1
    assert dro.sup_probability(cp.maximum(A @ z - level, -1) >= 0).value == pytest.approx(
        0.1, rel=1e-5
    )
    variance = dro.sup_expectation(cp.square(A @ cp.multiply(x, z) - t))
    assert solved(variance, x) == pytest.approx(STDS.max() ** 2, rel=1e-6)


@pytest.mark.parametrize("cov", [COV, np.diag([0.5, 0])])
def test_a_maximum_of_pieces(cov):
    x, rows = cp.Variable(2), np.column_stack([SLOPES, -OFFSETS])
    expected = primal(
        lambda parts: sum(r @ m[:, 2] for r, m in zip(rows, parts, strict=True)), 3, cov
    )
    atom = dro.sup_expectation(cp.max(SLOPES @ cp.multiply(x, uncertain(cov=cov)) - OFFSETS))
    assert solved(atom, x) == pytest.approx(expected, abs=1e-5)
    points, weights = law_of(atom, cov=cov)
    assert weights @ (points @ SLOPES.T - OFFSETS).max(axis=1) == pytest.approx(expected, abs=1e-4)


def test_a_sum_of_squares_with_a_slope():
    x, rows = cp.Variable(2), np.column_stack([SLOPES, -OFFSETS])
    expected = primal(lambda parts: cp.trace(rows.T @ rows @ parts[0]) - 4 * A @ parts[0][:2, 2], 1)
    for scale in (x, np.ones(2)):
        z = cp.multiply(scale, uncertain())
        atom = dro.sup_expectation(cp.sum_squares(SLOPES @ z - OFFSETS) - 4 * A @ z)
        assert solved(atom, x) == pytest.approx(expected, rel=1e-5)
    law_of(atom)


def test_concave_losses_are_exact_only_if_piecewise_linear():
    z = uncertain()
    capped, curved = (dro.sup_expectation(f) for f in (cp.minimum(A @ z, 5), -cp.square(A @ z)))
    assert capped.value == pytest.approx(MEANS.max(), rel=1e-6) and dro.explain(capped).exact
    law_of(capped)
    assert curved.value >= -(
        (np.hypot(A @ MEAN, np.sqrt(A @ COV @ A)) - RADIUS * np.linalg.norm(A)) ** 2
    )
    assert not dro.explain(curved).exact


def test_a_parameter_for_the_radius():
    radius, x = cp.Parameter(), cp.Variable(2)

    def problem(radius):
        y = dro.Uncertain(dro.Gelbrich(MEAN, COV, radius)) @ x
        cost = dro.sup_expectation(cp.pos(y - 0.2)) + dro.sup_expectation(cp.square(y - 1))
        return cp.Problem(
            cp.Minimize(cost + dro.sup_cvar(y, 0.4)), [dro.chance(y <= 4, 0.1), cp.sum(x) == 1]
        )

    once = problem(radius)
    assert once.is_dpp()
    for radius.value in (0.4, 0):
        expected = problem(radius.value).solve(cp.CLARABEL)
        assert once.solve(cp.CLARABEL) == pytest.approx(expected, rel=1e-6)
    radius.value = -1
    with pytest.raises(dro.InvalidSetError, match="radius"):
        once.solve(cp.CLARABEL)


def test_from_samples_keeps_labels_and_radius_zero_is_chebyshev():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    ball = dro.Gelbrich.from_samples(table, 0)
    assert ball.cov.loc["a", "b"] == pytest.approx(table.cov(ddof=0).loc["a", "b"], rel=1e-12)
    risk = dro.sup_cvar(dro.Uncertain(ball)["b"], 0.1).value
    assert risk == pytest.approx(table["b"].mean() + 3 * table["b"].std(ddof=0), rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MEAN, COV, -1), "radius is -1"),
        ((MEAN, COV, [1, 2]), "one finite number"),
        ((MEAN, None, 1), "cov is None"),
        ((MEAN, [[1, 2], [2, 1]], 1), "semidefinite"),
        (([0, np.inf], COV, 1), r"mean\[1\]"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(dro.InvalidSetError, match=message):
        dro.Gelbrich(*arguments)
