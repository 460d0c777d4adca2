"""Conditional bounds by the primal programme of Charnes and Cooper (1962) on a grid."""

import numpy as np
from scipy.optimize import linprog


def ratio_bound(gain, weight, equal=(), at_most=()):
    """The largest ``E gain / E weight`` over mixtures of columns; NaN if there is none.

    The rows of ``equal`` have mean zero, and those of ``at_most`` have a mean of at most zero.
    """
    rows = np.array([weight, *equal, *at_most], dtype=float)
    size = np.sqrt(1 + np.abs(rows).max(axis=0))
    rows, split = rows / size, 1 + len(equal)
    result = linprog(
        -gain / size,
        A_eq=rows[:split],
        b_eq=np.eye(split)[0],
        A_ub=rows[split:],
        b_ub=np.zeros(len(at_most)),
    )
    return -result.fun if result.status == 0 else np.inf if result.status == 3 else np.nan


def line_grid(lower, upper, special=(), count=1200, far=300.0):
    """Points that are dense near zero, and on both sides of each special one."""
    ends = np.arcsinh([max(lower, -far), min(upper, far)])
    near = np.add.outer([-1e-6, 0, 1e-6], np.array(special, dtype=float)).ravel()
    points = np.concatenate([np.sinh(np.linspace(*ends, count)), near, [lower, upper]])
    return np.unique(points[(lower <= points) & (points <= upper) & np.isfinite(points)])


def moment_bound(payoff, moments, grid, event=(-np.inf, np.inf), symmetric=False, unimodal=False):
    """``sup E[payoff | event]`` over laws with these raw moments and their centre at zero."""

    def average(function):
        def whole(x):
            if not unimodal:
                return function(x) * ((event[0] <= x) & (x <= event[1]))
            low, high = np.clip([np.minimum(x, 0), np.maximum(x, 0)], *event)
            nodes = low + (high - low) * (np.arange(1000)[:, None] + 0.5) / 1000
            share = (high - low) / np.where(x == 0, 1, np.abs(x))
            return function(nodes).mean(axis=0) * np.where(x == 0, event[0] <= 0 <= event[1], share)

        return (whole(grid) + whole(-grid)) / 2 if symmetric else whole(grid)

    powers = [
        grid**k / (k + 1 if unimodal else 1) - moment
        for k, moment in enumerate(moments, start=1)
        if not (symmetric and k % 2)
    ]
    return ratio_bound(average(payoff), average(np.ones_like), powers)


def plane_grid(first, second):
    """All pairs, one a row."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(first, second)])


def plane_bound(points, payoff, inside, mean, equal=(), at_most=()):
    """``sup E[payoff | inside]`` over laws on the points with this mean."""
    return ratio_bound(payoff * inside, 1.0 * inside, [*(points - mean).T, *equal], at_most)
