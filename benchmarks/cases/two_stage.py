"""Two-stage programmes: exact against the extensive form, and by `bracket`, in processor time.

The programmes are the ``.npz`` files in ``two_stage/`` under the folder in ``DRO_DATA``, in the
format of examples/two_stage.py; without them, instances are generated.
"""

import itertools
import os
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import peak_resident
from examples.two_stage import generated, model, read, rows

EXACT = ("pgp2", "lands", "cep", "retail")
GAPS = {"4node": 1e-4, "baa99-20": 3e-2, "20term": 3e-3, "ssn": 0.2, "storm": 2e-4}
MOST_RATIO, LEAST_SECONDS, SAMPLING_SECONDS, MOST_KILOBYTES = 1.5, 0.1, 120, 2e6


def processor_time(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def verdict(met):
    return "met" if met else "MISSED"


def toolkit(p):
    return model(p, p.mean_mad).solve(cp.HIGHS)


def by_hand(p):
    """One row of second-stage variables for each scenario of the three-point law."""
    (mean, mad, lower, upper), n, m, matrix = p.statistics, p.first_columns, p.first_rows, p.matrix
    low, high = mad / 2 / (mean - lower), mad / 2 / (upper - mean)
    drawn = np.array(list(itertools.product(range(3), repeat=len(mean)))), np.arange(len(mean))
    weights = np.array([low, np.maximum(1 - low - high, 0), high])[drawn].prod(axis=1)
    rhs = np.tile(p.rhs, (len(weights), 1))
    rhs[:, p.random_rows] = np.array([lower, mean, upper])[drawn]
    x = cp.Variable(n, bounds=[p.lower[:n], p.upper[:n]])
    ends = [np.tile(end[n:, None], len(weights)) for end in (p.lower, p.upper)]
    y = cp.Variable(ends[0].shape, bounds=ends)
    used = matrix[m:, :n] @ cp.outer(x, np.ones(len(weights))) + matrix[m:, n:] @ y
    constraints = rows(used - rhs[:, m:].T, p.sense[m:])
    constraints += rows(matrix[:m, :n] @ x - p.rhs[:m], p.sense[:m]) if m else []
    cost = p.cost[:n] @ x + p.cost[n:] @ y @ weights
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.HIGHS)


def lot_sizing(n):
    """Stock shops, and then move goods between them."""
    places = np.random.default_rng(0).uniform(0, 10, (n, 2))
    distance = np.linalg.norm(places[:, None] - places[None], axis=2)
    demand = dro.Uncertain(dro.ConvexSet(n, lambda z: [z >= 0, z <= 20, cp.sum(z) <= 20 * n**0.5]))
    stock, move = cp.Variable(n, bounds=[0, 20]), cp.Variable((n, n), nonneg=True)
    moving = dro.recourse(
        cp.Minimize(cp.sum(cp.multiply(distance, move))),
        [stock + cp.sum(move, axis=0) - cp.sum(move, axis=1) >= demand],
        [move],
    )
    return cp.Problem(cp.Minimize(20 * cp.sum(stock) + dro.sup_value(moving)))


def location(n, gamma):
    """Open and size depots, and then ship to as many customers (Zeng and Zhao 2013)."""
    rng = np.random.default_rng(0)
    usual = rng.uniform(10, 500, n)
    demand = dro.Uncertain(dro.Budget(usual, usual * rng.uniform(0.1, 0.5, n), gamma))
    opened, capacity = cp.Variable(n, boolean=True), cp.Variable(n, nonneg=True)
    ship = cp.Variable((n, n), nonneg=True)
    shipping = dro.recourse(
        cp.Minimize(cp.sum(cp.multiply(rng.uniform(1, 1000, (n, n)), ship))),
        [cp.sum(ship, axis=1) <= capacity, cp.sum(ship, axis=0) >= demand],
        [ship],
    )
    cost = rng.uniform(100, 1000, n) @ opened + rng.uniform(10, 100, n) @ capacity
    limits = [capacity <= cp.multiply(rng.uniform(200, 700, n), opened)]
    return cp.Problem(cp.Minimize(cost + dro.sup_value(shipping)), limits)


def programmes(names, markets):
    """The named files, or else one generated instance."""
    folder = Path(os.environ.get("DRO_DATA", "")) / "two_stage"
    files = {name: folder / f"{name}.npz" for name in names if "DRO_DATA" in os.environ}
    found = {name: read(file) for name, file in files.items() if file.exists()}
    if not found:
        print("DRO_DATA names no folder with two_stage/, so an instance is generated.\n")
    return found or {f"generated, {markets} markets": generated(markets)}


def report_exact(names):
    chosen = programmes(names, 4)
    print("| exact | toolkit | by hand | toolkit, s | by hand, s | ratio | target |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for name, p in chosen.items():
        repeats = range(5 if len(p.values) < 6 else 1)
        runs = np.array([[processor_time(f, p) for f in (toolkit, by_hand)] for _ in repeats])
        (value, seconds), (expected, hand) = runs.min(axis=0)
        if abs(value - expected) > 1e-4 * abs(expected):
            raise SystemExit(f"{name}: the toolkit gives {value}, not {expected}")
        met = seconds <= max(MOST_RATIO * hand, LEAST_SECONDS)
        print(
            f"| {name} | {value:.9g} | {expected:.9g} | {seconds:.3f} | {hand:.3f} "
            f"| {seconds / hand:.2f} | {verdict(met)} |",
            flush=True,
        )


def report_sampled(names):
    chosen = programmes(names, 15)
    print("| sampled at 99% | lower | upper | gap | asked | seconds | peak MB so far | target |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    for name, p in chosen.items():
        gap, start = GAPS.get(name, 0.01), time.process_time()
        problem, limit = model(p, p.mean_mad), SAMPLING_SECONDS - 5
        result = dro.bracket(problem, tolerance=gap, confidence=0.99, time_limit=limit)
        seconds, memory = time.process_time() - start, peak_resident()
        met = result.gap <= gap and seconds <= SAMPLING_SECONDS and memory <= MOST_KILOBYTES
        print(
            f"| {name} | {result.lower:.8g} | {result.upper:.8g} | {result.gap:.3%} | {gap:.2%} "
            f"| {seconds:.0f} | {memory / 1e3:.0f} | {verdict(met)} |",
            flush=True,
        )


def report_polytopes(budgets):
    models = {"lot-sizing, 10 shops": (lambda: lot_sizing(10), 5)}
    for gamma in budgets:
        models[f"location, 15 by 15, budget {gamma}"] = lambda g=gamma: location(15, g), 60
    print("| over a polytope | lower | upper | seconds | target |\n|---|--:|--:|--:|---|")
    for name, (build, most) in models.items():
        result, seconds = processor_time(lambda b=build: dro.bracket(b(), tolerance=1e-3))
        print(
            f"| {name} | {result.lower:.8g} | {result.upper:.8g} | {seconds:.1f} "
            f"| {verdict(result.gap <= 1e-3 and seconds <= most)} |",
            flush=True,
        )


def report(quick):
    report_polytopes((3,) if quick else (3, 7.5, 12))
    print()
    report_sampled(list(GAPS)[: 1 if quick else None])
    print()
    report_exact(EXACT[: 1 if quick else None])
