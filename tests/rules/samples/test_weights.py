"""Samples with weights: `Scenarios`, and the balls against the same with repeated samples."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

POINTS = np.array([[1.0, 4], [3, 1], [9, 9], [2, 2], [3, 1]])
WEIGHTS = np.array([0.13, 0.2, 0, 0.37, 0.3])


def test_every_operator_over_scenarios():
    z = dro.Uncertain(dro.Scenarios(POINTS, WEIGHTS))
    loss = cp.square(z[0]) - cp.square(z[1])  # -15, 8, 0, 0, 8
    values = [
        (dro.sup_expectation(loss), 2.05),
        (dro.inf_expectation(loss), 2.05),
        (dro.sup_cvar(loss, 0.8), 5),
        (dro.sup_quantile(loss, 0.5), 0),
        (dro.sup_quantile(loss, 0.49), 8),
        (dro.sup_probability(loss >= 0), 0.87),
        (dro.sup_probability(z[0] >= 5), 0),
        (dro.sup_quantile(z[0], 0.01), 3),
        (dro.sup_value(z[0]), 9),
        (dro.sup_expectation(z[0], given=z[1] >= 2), 0.87 / 0.5),
    ]
    for operator, right in values:
        assert operator.value == pytest.approx(right, abs=1e-9) and dro.explain(operator).exact
    law = dro.worst_case_distribution(values[0][0])
    assert law.weights == pytest.approx([0.13, 0.37, 0.5])
    with pytest.raises(dro.InvalidSetError, match="impossible"):
        dro.sup_expectation(z[0], given=z[0] >= 5)


@pytest.mark.parametrize(("eps", "exact"), [(0.1, True), (0.4, False)])
def test_a_chance_constraint_keeps_its_level(eps, exact):
    z, x = dro.Uncertain(dro.Scenarios(POINTS, WEIGHTS)), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [dro.chance(x * z[1] <= 1, eps)])
    problem.solve(cp.HIGHS)
    assert WEIGHTS @ (x.value * POINTS[:, 1] > 1 + 1e-9) <= eps
    assert dro.explain(problem).exact == exact and x.value >= 0.25 - 1e-9


def test_shapes_and_labels():
    matrices = dro.Scenarios(np.arange(12).reshape(2, 2, 3), [0.25, 0.75])
    mean = dro.sup_expectation(dro.Uncertain(pickle.loads(pickle.dumps(matrices))))
    assert mean.value == pytest.approx(np.arange(6).reshape(2, 3) + 4.5)
    table = pd.DataFrame({"a": [1, 2], "b": [3, 5]}, index=["low", "high"])
    z = dro.Uncertain(dro.Scenarios(table, pd.Series({"high": 0.9, "low": 0.1})))
    assert dro.sup_expectation(z["b"]).value == pytest.approx(4.8)


@pytest.mark.parametrize(
    ("weights", "words"),
    [([1, 1], "sum 2"), ([1], "2 rows"), ([2, -1], r"weights\[1\]"), ([np.nan, 1], "a number")],
)
def test_bad_weights(weights, words):
    with pytest.raises(dro.InvalidSetError, match=words):
        dro.Scenarios([1, 2], weights)


@pytest.mark.parametrize("kind", ["kl", "chi2", "tv", 1, 2])
def test_a_weight_is_a_repeated_sample(kind):
    counts, points = np.array([1, 3, 2]), POINTS[[0, 1, 3]]
    rows = np.repeat(points, counts, axis=0)
    if isinstance(kind, str):
        build = partial(dro.Divergence, radius=0.1, kind=kind)
    else:
        build = partial(dro.Wasserstein, radius=0.1, norm=kind, lower=0, upper=5)
    repeated, weighted = build(rows), build(points, weights=counts / 6)

    def results(ball):
        z, x = dro.Uncertain(ball), cp.Variable()
        cost = dro.sup_expectation(cp.maximum(z[0] - x, 2 * x - z[1]))
        return [
            cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL),
            dro.sup_cvar(z[1], 0.6).value,
            dro.sup_quantile(z[1], 0.45).value,
            dro.sup_probability(z[0] >= 2.5).value,
            dro.sup_expectation(z[0], given=z[0] >= 1.5).value,
        ]

    assert results(weighted) == pytest.approx(results(repeated), abs=1e-5)
