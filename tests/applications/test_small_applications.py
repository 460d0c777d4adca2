"""The newsvendor, pricing and reinsurance functions, against Roos et al. (2022)."""

import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro
from dro_toolkit.applications import (
    layer_payment,
    max_min_order,
    max_min_price,
    order_interval,
    retained_claim,
    ruin_probability,
    scarf_order,
)

RATIOS = np.array([0.01, 0.1, 0.2, 0.5, 0.9, 0.95, 0.99])


@pytest.mark.parametrize(
    ("demand", "lower", "upper"),
    [
        (
            dro.MeanMAD(5, 1.5, 0, 10),
            [0, 0, 1.25, 3.5, 5.33333333, 5.625, 5.83333333],
            [4.16666667, 4.66666667, 5.9375, 6.5, 10, 10, 10],
        ),
        (
            dro.MeanMAD(5, 1.5, 0, 20),
            [0, 0, 1.25, 3.5, 4.16666667, 4.21052632, 5.71428571],
            [4.25531915, 4.70588235, 5.9375, 6.5, 12.5, 20, 20],
        ),
        (
            dro.MeanMAD(5, 1.5, 0),
            [0, 0, 1.25, 3.5, 4.16666667, 4.21052632, 4.24242424],
            [4.29292929, 4.72222222, 5.9375, 6.5, 12.5, 20, 80],
        ),
        (
            dro.MeanMADBeta(5, 1.5, 0.5, 0, 15),
            [0, 0, 1.25, 3.5, 5, 5.55555556, 6.32653061],
            [3.57142857, 4.375, 5, 5, 12.5, 15, 15],
        ),
    ],
)
def test_order_intervals(demand, lower, upper):
    answer = order_interval(demand, price=1, cost=1 - RATIOS)
    np.testing.assert_allclose(answer, [lower, upper], atol=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_max_min_order(scale):
    demand = dro.MeanMAD(5 * scale, 1.5 * scale, 0, 10 * scale)
    answer = max_min_order(demand, price=3, cost=[2.8, 2, 1.2], salvage=1)
    np.testing.assert_allclose(np.array(answer) / scale, [[0, 5, 10], [0, 3.5, 8]], atol=1e-7)


def test_scarf():
    costs = np.array([0.9, 0.7, 0.5, 0.1])
    rule = scarf_order(5, 2, 1, costs)
    assert rule.choice == pytest.approx([0, 4.12712844, 5, 7.66666667])
    solved = max_min_order(dro.Chebyshev(5, std=2, lower=0), 1, costs)
    np.testing.assert_allclose(solved.choice, rule.choice, atol=2e-3)
    np.testing.assert_allclose(solved.profit, rule.profit, atol=1e-6)


def test_labels_are_aligned():
    demand = dro.MeanMAD(pd.Series({"tea": 5.0, "jam": 50.0}), [1.5, 15], 0)
    answer = order_interval(demand, price=10, cost=pd.Series({"jam": 8.0, "tea": 5.0}))
    assert answer.upper.to_dict() == pytest.approx({"tea": 6.5, "jam": 59.375})


@pytest.mark.parametrize(
    ("mean", "mad", "upper", "price", "revenue"),
    [
        (0.5, 0.2, 1, 0.2763932, 0.1527864),
        (0.5, 0.3, 1, 0.5, 0.15),
        (0.5, 0.38, 1, 0.56005865, 0.19447273),
        (3, 2.3, 10, 3, 0.49285714),
        (3, 3.5, 10, 4.70849738, 0.92374781),
        (0.1, 0.105, 1, 0.02754312, 0.00758623),
        (0.1, 0.112, 1, 0.12095093, 0.00643682),
        (0.5, 0, 1, 0.5, 0.5),
        (0.5, 0.5, 1, 1, 0.5),
        (2, 1, np.inf, 1, 0.5),
    ],
)
def test_the_max_min_price(mean, mad, upper, price, revenue):
    assert max_min_price(dro.MeanMAD(mean, mad, 0, upper)) == pytest.approx((price, revenue))


def test_a_cost_shifts_the_price():
    shifted = max_min_price(dro.MeanMAD(2.5, 0.2, 2, 3), cost=2)
    assert shifted == pytest.approx((2.2763932, 0.1527864))
    assert max_min_price(dro.MeanMAD(0.5, 0.2, 0, 1), cost=2) == (2, 0)


def test_reinsurance():
    claims = dro.MeanMAD(5, 1.77, 0, 15)
    kept = retained_claim(claims, [3, 4.5, 5.5, 8])
    assert kept.upper == pytest.approx([3, 4.07075, 4.5265, 5])
    ceded = layer_payment(claims, [3, 3, 8, 16], [2.5, np.inf, np.inf, np.inf])
    assert ceded.upper == pytest.approx([2.0575, 2.531, 0.6195, 0])
    assert kept.lower[0] + ceded.upper[1] == pytest.approx(5)
    assert ruin_probability(claims, 10) == pytest.approx((0, 0.177))


@pytest.mark.parametrize("independent", [False, True])
def test_reinsurance_of_a_sum_encloses_a_member(independent):
    claims = dro.MeanMAD([2, 3], [1, 1.5], 0, [4, 6], independent=independent)
    totals, levels = np.add.outer([1, 3], [1.5, 4.5]).ravel(), np.array([3, 5, 7])
    for bounds, truth in (
        (layer_payment(claims, levels, 1), np.clip(totals[:, None] - levels, 0, 1)),
        (retained_claim(claims, levels), np.minimum(totals[:, None], levels)),
        (ruin_probability(claims, levels), totals[:, None] > levels),
    ):
        assert (bounds.lower - 1e-9 <= truth.mean(axis=0)).all()
        assert (truth.mean(axis=0) <= bounds.upper + 1e-9).all()


def test_bad_arguments_are_named():
    ambiguity = dro.MeanMAD(5, 1.5, 0, 10)
    for call, message in (
        (lambda: order_interval(5, 2, 1), "demand is of type int"),
        (lambda: order_interval(ambiguity, [2, 1], 1), r"price\[1\] is 1, but must exceed cost"),
        (lambda: max_min_order(ambiguity, 2, 1, salvage=1), "must exceed salvage"),
        (lambda: scarf_order(5, -1, 2, 1), "std is -1"),
        (lambda: max_min_price(dro.MeanMAD([1, 2], 0.1)), "one product at a time"),
        (lambda: layer_payment(ambiguity, 1, -1), "limit is -1"),
        (lambda: ruin_probability(ambiguity, np.inf), "capital is inf"),
    ):
        with pytest.raises(dro.InvalidArgumentError, match=message):
            call()
