"""The cost of a 10-point `LinearProgram.violation_frontier`, in solves of the nominal program.

The target is at most 20 for 80bau3b. A nominal solve is one run of HiGHS, at its default settings,
on the loaded program; the frontier's time includes compiling. The instances are the largest NETLIB
files under the folder in ``DRO_DATA``; without them, a smaller program is generated.
"""

import os
from functools import partial
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp

from benchmarks.harness import timed
from dro_toolkit.applications import LinearProgram

NAMES = ("80bau3b", "25fv47")
MOST_SOLVES = 20


def generated(rows, columns):
    """Cover demands from capacities at least cost; a column uses two of each."""
    rng = np.random.default_rng(0)
    half = rows // 2
    used = rng.integers(0, half, (columns, 4)) + np.array([0, 0, half, half])
    at = (used.ravel(), np.repeat(np.arange(columns), 4))
    A = sp.csr_array((rng.uniform(0.5, 2, 4 * columns).round(3), at), (rows, columns))
    activity, demand = A @ rng.uniform(0, 2, columns), np.arange(rows) < half
    return LinearProgram(
        rng.uniform(1, 10, columns),
        A,
        row_lower=np.where(demand, 0.9 * activity, -np.inf),
        row_upper=np.where(demand, np.inf, 1.1 * activity),
        upper=3,
        name=f"generated {rows} x {columns}",
    )


def instances(quick):
    folder = os.environ.get("DRO_DATA")
    files = (
        [file for name in NAMES for file in Path(folder).rglob(f"{name}.mps*")] if folder else []
    )
    if files:
        return [LinearProgram.from_mps(file) for file in files[: 1 if quick else None]]
    return [generated(200, 800) if quick else generated(800, 3500)]


def nominal_seconds(lp):
    highs, A, columns = highspy.Highs(), lp.A, len(lp.c)
    highs.silent()
    highs.addVars(columns, lp.lower, lp.upper)
    highs.changeColsCost(columns, np.arange(columns), lp.c)
    highs.addRows(A.shape[0], lp.row_lower, lp.row_upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    seconds = timed(highs.run)[1]
    return highs.getObjectiveValue() + lp.constant, seconds


def report(quick):
    print("| program | uncertain | nominal solve, s | frontier, s | ratio | target |")
    print("|---|---|--:|--:|--:|---|")
    for lp in instances(quick):
        for uncertain in ("rhs", "lhs"):
            solve = partial(lp.violation_frontier, **{uncertain: 0.01}, points=10)
            once, whole = np.inf, np.inf
            for _ in range(1 if quick else 3):
                (optimum, first), (frontier, second) = nominal_seconds(lp), timed(solve)
                once, whole = min(once, first), min(whole, second)
            if not np.isclose(frontier.objective[0], optimum, rtol=1e-7):
                raise SystemExit(
                    f"{lp.name}: the optimum is {frontier.objective[0]}, not {optimum}"
                )
            verdict = "met" if whole <= MOST_SOLVES * once else "MISSED"
            print(
                f"| {lp.name} | {uncertain} | {once:.3f} | {whole:.3f} | {whole / once:.1f} "
                f"| {verdict if lp.name.startswith(NAMES[0]) else 'none'} |",
                flush=True,
            )
