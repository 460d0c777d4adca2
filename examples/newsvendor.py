"""Order five products under one budget, knowing the mean, the MAD and the range of each demand."""

import cvxpy as cp
import numpy as np

import dro_toolkit as dro

PRODUCTS = ["bread", "milk", "eggs", "fruit", "flowers"]
COST = np.array([1.0, 0.8, 2.0, 1.5, 3.0])
PRICE = np.array([2.5, 1.4, 3.2, 4.0, 16.0])
BUDGET = 500

demand = dro.Uncertain(
    dro.MeanMAD(
        mean=[120, 90, 40, 60, 15],
        mad=[20, 10, 8, 18, 7],
        lower=[40, 50, 10, 10, 0],
        upper=[220, 140, 80, 150, 30],
    ),
    name="demand",
)
order = cp.Variable(5, nonneg=True, name="order")
profit = dro.inf_expectation(PRICE @ cp.minimum(order, demand) - COST @ order)
problem = cp.Problem(cp.Maximize(profit), [COST @ order <= BUDGET])
problem.solve(solver=cp.HIGHS)

print(f"Expected profit, whatever the distribution: at least {profit.value:.2f}")
law = dro.worst_case_distribution(profit)
for k, product in enumerate(PRODUCTS):
    worst = law.marginal(k)
    print(
        f"  {product:8} order {order.value[k]:6.1f};  worst demand {worst.points} "
        f"with probabilities {worst.weights.round(2)}"
    )
print(dro.explain(problem))
