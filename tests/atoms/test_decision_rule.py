import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro_toolkit as dro

# An inventory over six periods, with the costs of Postek et al. (2018), section 3.3.
LOW, HIGH = np.array([10, 5, 15, 0, 20, 10]), np.array([60, 85, 45, 90, 70, 50])
BUY, SHORT, HOLD = np.array([[3, 6, 2, 8, 5, 4], [7, 9, 4, 8, 6, 10], [1, 2, 3, 1, 4, 2]])
MOST = np.array([60, 55, 65, 50, 70, 60])


@pytest.mark.parametrize(
    ("adaptive", "method", "optimum"),
    [
        (True, "exact", 1339.93),
        (False, "exact", 1590.879),
        (False, "aggregate-independent", 1658.414),
        (False, "aggregate", 2243.75),
        (True, "aggregate", 1512.25),
    ],
)
def test_inventory(adaptive, method, optimum):
    z = dro.Uncertain(dro.MeanMAD((LOW + HIGH) / 2, (HIGH - LOW) / 4, LOW, HIGH, independent=True))
    order = dro.DecisionRule(6, z, depends_on=np.tri(6, k=-1, dtype=bool) & adaptive)
    stock = 30 + cp.cumsum(order - z)
    cost = dro.sup_expectation(
        BUY @ order + HOLD @ cp.pos(stock) + SHORT @ cp.neg(stock), method=method
    )
    limits = [dro.robust(c) for c in (order >= 0, order <= MOST, cp.sum(order) <= 288)]
    assert cp.Problem(cp.Minimize(cost), limits).solve(cp.HIGHS) == pytest.approx(optimum, abs=0.02)
    assert cost.value == pytest.approx(optimum, abs=0.02)
    assert not np.triu(order.coefficients.value).any()
    assert (order.at(np.array([LOW, HIGH])) <= MOST + 1e-6).all()


def test_a_matrix_rule_tracks_a_matrix():
    Z = dro.Uncertain(dro.MeanMAD(np.ones((2, 3)), 0.2, 0, 3))
    Y = dro.DecisionRule((3, 2), Z)
    cp.Problem(cp.Minimize(0), [dro.robust(Y <= 2 * Z.T), dro.robust(Y >= 2 * Z.T)]).solve(cp.HIGHS)
    scenario = np.arange(6.0).reshape(2, 3) / 2
    assert Y.at(scenario) == pytest.approx(2 * scenario.T)


def test_scenarios_are_read_by_label():
    z = dro.Uncertain(dro.MeanMAD(pd.Series({"a": 1, "b": 2}), 0.2, 0, 3))
    y = dro.DecisionRule((), z, depends_on=pd.Series({"b": True, "a": False}))
    cp.Problem(cp.Minimize(dro.sup_expectation(y)), [dro.robust(y >= z[0] + z[1])]).solve(cp.HIGHS)
    assert y.at(pd.Series({"b": 1, "a": 0})) == pytest.approx(4)


def test_worst_values_on_a_box():
    z, x = dro.Uncertain(dro.MeanMAD([1, 2], 0.5, [0, -1], [4, 3])), cp.Variable(2)
    x.value = [2, -1]
    assert (dro.sup_value(z @ x).value, dro.inf_value(z @ x).value) == pytest.approx((9, -3))


def test_explain_and_bracket_say_that_a_rule_restricts_the_model():
    z = dro.Uncertain(dro.Budget(np.zeros(3), 1, 1))
    repair = dro.DecisionRule(3, z)
    rules = [dro.robust(repair >= z), dro.robust(repair >= -z)]
    problem = cp.Problem(cp.Minimize(dro.sup_value(cp.sum(repair))), rules)
    report, bounds = dro.explain(problem), dro.bracket(problem)
    assert report.exact and bounds.lower == pytest.approx(3)  # abs(z) would cost 1
    for text in (str(report), str(bounds)):
        assert text.count("best among such rules") == 1 and "recourse" in text
    assert "true optimum" not in str(bounds)
    assert not dro.explain(dro.sup_value(z[0])).notes
