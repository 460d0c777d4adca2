"""Plan six periods of orders that react to the demand seen so far."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro

LOW, HIGH = np.array([10, 5, 15, 0, 20, 10]), np.array([60, 85, 45, 90, 70, 50])
BUY, SHORT, HOLD = np.array([[3, 6, 2, 8, 5, 4], [7, 9, 4, 8, 6, 10], [1, 2, 3, 1, 4, 2]])
CAPACITY = np.array([60, 55, 65, 50, 70, 60])

demand = dro.Uncertain(dro.MeanMAD((LOW + HIGH) / 2, (HIGH - LOW) / 4, LOW, HIGH, independent=True))
for name, sees in [("fixed", False), ("adaptive", np.tri(6, k=-1, dtype=bool))]:
    order = dro.DecisionRule(6, demand, depends_on=sees)
    stock = 30 + cp.cumsum(order - demand)
    cost = dro.sup_expectation(BUY @ order + HOLD @ cp.pos(stock) + SHORT @ cp.neg(stock))
    limits = [order >= 0, order <= CAPACITY, cp.sum(order) <= 288]
    cp.Problem(cp.Minimize(cost), [dro.robust(limit) for limit in limits]).solve(solver=cp.HIGHS)
    print(f"{name} orders: worst expected cost {cost.value:.2f}")
    print(f"  if demand is low:  {order.at(LOW).round(1)}")
    print(f"  if demand is high: {order.at(HIGH).round(1)}")
