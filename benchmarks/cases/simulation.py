"""The time and memory of `simulate` on a million draws of a 50-asset loss.

The target: about the time of the matrix product, in memory that does not grow with the table.
"""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import stats

import dro_toolkit as dro
from benchmarks.harness import peak_memory, timed

ASSETS, REPEATS = 50, 5


def sides(draws):
    """For each case, the toolkit's mean loss and that of plain NumPy."""
    rng = np.random.default_rng(0)
    rows, weights = rng.standard_normal((draws, ASSETS)), rng.dirichlet(np.ones(ASSETS))
    frame = pd.DataFrame(rows)
    z = dro.Uncertain(dro.Chebyshev(np.zeros(ASSETS), np.eye(ASSETS)))
    x = cp.Variable(ASSETS, value=weights)
    return {
        "linear loss, array": (
            lambda: dro.simulate(-z @ x, rows).mean,
            lambda: np.mean(rows @ -weights),
        ),
        "linear loss, DataFrame": (
            lambda: dro.simulate(-z @ x, frame).mean,
            lambda: np.mean(frame.to_numpy() @ -weights),
        ),
        "shortfall, array": (
            lambda: dro.simulate(cp.pos(0.1 - z @ x), rows).mean,
            lambda: np.maximum(0.1 - rows @ weights, 0).mean(),
        ),
        "sum of 50 hinges, array": (
            lambda: dro.simulate(cp.sum(cp.pos(z - x)), rows).mean,
            lambda: np.maximum(rows - weights, 0).sum(axis=1).mean(),
        ),
        "linear loss, drawn from a law": (
            lambda: dro.simulate(-z @ x, stats.norm(), draws, rng=1).mean,
            lambda: np.mean(np.random.default_rng(1).standard_normal(rows.shape) @ -weights),
        ),
    }


def report(quick):
    draws = 50_000 if quick else 1_000_000
    print("| simulation | draws | toolkit, s | NumPy, s | toolkit / NumPy | peak MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, (toolkit, plain) in sides(draws).items():
        runs = np.array([[timed(toolkit), timed(plain)] for _ in range(REPEATS)])
        (value, seconds), (reference, plain_seconds) = runs.min(axis=0)
        if not np.isclose(value, reference):
            raise SystemExit(f"{name}: simulate gives {value}, not {reference}")
        print(
            f"| {name} | {draws} | {seconds:.3f} | {plain_seconds:.3f} "
            f"| {seconds / plain_seconds:.2f} | {peak_memory(toolkit) / 1e6:.0f} |",
            flush=True,
        )
