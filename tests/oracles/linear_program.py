"""Expected violation by brute force: LPs over joint laws, and the LP over all scenarios."""

import itertools

import numpy as np
from scipy.optimize import linprog


def extreme_expectation(function, mads, sense, beta=None, grid=(-1, -0.5, 0, 0.5, 1)):
    """The largest (``sense=1``) or least expectation over joint laws on a grid, with mean 0."""
    points = np.array(list(itertools.product(grid, repeat=len(mads))), dtype=float)
    moments = [np.ones((1, len(points))), points.T, np.abs(points.T)]
    values = [[1], np.zeros(len(mads)), mads]
    if beta is not None:
        moments.append(points.T >= 0)
        values.append(np.full(len(mads), beta))
    costs = -sense * np.array([function(z) for z in points])
    result = linprog(costs, A_eq=np.vstack(moments), b_eq=np.concatenate(values))
    assert result.status == 0
    return -sense * result.fun


def best_objective(lp, rhs, lhs, weights, budget, mad=0.5, nominal=True, per_row=None):
    """The best objective within a budget, or None. Each sign pattern of a row is a constraint.

    ``rhs`` has a relative deviation for each row, and ``lhs`` one for its coefficients.
    """
    A, n = lp.A.toarray(), len(lp.c)
    sides = [
        (i, sign, end)
        for i in range(len(A))
        for sign, end in ((1, lp.row_lower[i]), (-1, lp.row_upper[i]))
        if np.isfinite(end)
    ]
    # Columns: x, then for each side the violations (w, y) of Roos (2021), problem (5.24).
    width = n + 2 * len(sides)
    rows, limits, spent = [], [], np.zeros((len(A), width))

    def at_most(on_x, slack, limit):
        rows.append(np.append(on_x, np.zeros(width - n)))
        if slack is not None:
            rows[-1][slack] = -1
        limits.append(limit)

    for k, (i, sign, end) in enumerate(sides):
        a, b, w, y = sign * A[i], sign * end, n + 2 * k, n + 2 * k + 1
        certain = not (rhs[i] * b or (lhs[i] * a).any())
        if nominal or certain:
            at_most(-a, None, -b)
        if certain:
            continue
        at_most(-a, y, -b)
        at_most(-2 * a, w, -2 * b)
        for signs in itertools.product((-1, 1), repeat=n):
            at_most(-a + lhs[i] * a * signs, w, -b - rhs[i] * abs(b))
        spent[i, [w, y]] = weights[i] * mad / 2, weights[i] * (1 - mad)
    if budget is not None:
        rows.append(spent.sum(axis=0))
        limits.append(budget)
    if per_row is not None:
        rows += list(spent)
        limits += [per_row] * len(A)
    sense = -1 if lp.maximize else 1
    result = linprog(
        np.append(sense * lp.c, np.zeros(width - n)),
        rows,
        limits,
        bounds=[*zip(lp.lower, lp.upper, strict=True), *[(0, None)] * (width - n)],
        integrality=np.append(lp.integer, np.zeros(width - n)),
        options={"mip_rel_gap": 0},
    )
    assert result.status in (0, 2)
    return sense * result.fun + lp.constant if result.status == 0 else None
