"""What `dro.solve` and `dro.verify` add to the five standard models.

The target: verifying adds at most half to the time from NumPy data to the optimal value.
"""

import cvxpy as cp

import dro_toolkit as dro
from benchmarks.cases import budget_lp, moment_portfolios, newsvendor, wasserstein
from benchmarks.harness import timed

MODELS = [
    (newsvendor.CASES[0], newsvendor.model, cp.HIGHS),
    (moment_portfolios.CASES[0], moment_portfolios.mad_model, cp.HIGHS),
    (budget_lp.CASES[0], budget_lp.model, cp.HIGHS),
    (wasserstein.CASES[0], wasserstein.model, cp.HIGHS),
    (moment_portfolios.CASES[1], moment_portfolios.covariance_model, cp.CLARABEL),
]


def seconds(model, data, solver):
    """Of building and a plain solve, of `verify` after that, and of building and `dro.solve`."""
    problem, building = timed(model, data)
    value, plain = timed(problem.solve, solver)
    verification, verifying = timed(dro.verify, problem)
    same, solving = timed(lambda: dro.solve(model(data)))
    if not verification.ok or abs(same - value) > 1e-5 * abs(value):
        raise SystemExit(f"dro.solve gives {same}, and {solver} {value}. {verification}")
    return building + plain, verifying, solving


def report(quick, budget=3.0):
    print("| model | size | plain, s | plain and `verify` / plain | `dro.solve` / plain |")
    print("|---|--:|--:|--:|--:|")
    for case, model, solver in MODELS:
        for size in case.sizes[:1] if quick else case.sizes[1:] + case.large:
            data, runs = case.data(size), []
            while len(runs) < (1 if quick else 7) and sum(map(sum, runs)) < budget:
                runs.append(seconds(model, data, solver))
            plain, verifying, solving = map(min, zip(*runs, strict=True))
            print(
                f"| {case.name} | {size} | {plain:.3f} | {1 + verifying / plain:.2f} "
                f"| {solving / plain:.2f} |",
                flush=True,
            )
