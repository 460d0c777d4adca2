"""Bound the expected violation of an LP whose right-hand sides are uncertain.

    python examples/mps_violation.py model.mps

Each inequality ``a @ x >= b`` with ``b != 0`` gets the right-hand side ``b + 0.01 |b| z``, where
``z`` lies in [-1, 1] with mean 0 and MAD 0.5; its violation is measured relative to ``|b|`` (Roos
2021, chapter 5). ``dro_toolkit.applications.LinearProgram`` is the ready tool; this script shows
how little it takes with the operators.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dro_toolkit as dro
from dro_toolkit.applications import LinearProgram

BUDGETS = (0.001, 0.005, 0.01)


def study(path, deviation=0.01, mad=0.5):
    lp = LinearProgram.from_mps(path)
    A, low, high, integer = lp.A, lp.row_lower, lp.row_upper, np.flatnonzero(lp.integer)
    bounds = [lp.lower, lp.upper]
    x = cp.Variable(len(lp.c), bounds=bounds, integer=(integer,) if integer.size else False)
    sign = -1 if lp.maximize else 1
    cost = sign * (lp.c @ x + lp.constant)

    equal = low == high
    rows, b = sp.vstack([A, -A]).tocsr(), np.append(low, -high)
    inequality = np.isfinite(b) & ~np.tile(equal, 2)
    uncertain = inequality & (b != 0)
    if not uncertain.any():
        raise SystemExit(f"{path} has no inequality with a nonzero right-hand side.")
    feasible = [rows[inequality] @ x >= b[inequality]]
    feasible += [A[equal] @ x == low[equal]] if equal.any() else []

    z = dro.Uncertain(dro.MeanMAD(np.zeros(uncertain.sum()), mad, -1, 1))
    shortfall = (b[uncertain] - rows[uncertain] @ x) / np.abs(b[uncertain]) + deviation * z
    violation = dro.sup_expectation(cp.sum(cp.pos(shortfall)))

    def least(objective, *constraints):
        return cp.Problem(cp.Minimize(objective), [*feasible, *constraints]).solve(cp.HIGHS)

    nominal = least(cost)
    if not np.isfinite(nominal):
        raise SystemExit(f"{path} has no finite optimum.")
    return {
        "uncertain rows": z.size,
        "nominal objective": sign * nominal,
        "robust objective": sign * least(cost, dro.robust(shortfall <= 0)),
        "least violation": least(violation),
        **{
            f"least violation within {share:.1%} of the optimum": least(
                violation, cost <= nominal + (share or 1e-9) * abs(nominal)
            )
            for share in (0, *BUDGETS)
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sample = Path(__file__).with_name("workshop.mps")
    parser.add_argument("path", nargs="?", default=sample, help="default: a small sample")
    try:
        results = study(parser.parse_args().path)
    except dro.DROError as error:
        raise SystemExit(str(error)) from None
    for name, value in results.items():
        print(f"{name}: {value:.8g}")
