"""Random whole problems in the user's units, solved by each route, with the decision checked.

    python -m tests.fuzz.problems FIRST COUNT [--units natural|extreme] [--only WORD ...] [--check]

A problem counts if HiGHS or Clarabel solves its unit-free form. A solve in other units is *right*
if it ends ``optimal`` and, brought back to the unit-free model, its value is that optimum and its
decision is feasible and attains it by the operators' own values. It is *wrong* if it ends
``optimal`` otherwise. Any other end, a false "infeasible" too, has *failed*.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from tests.fuzz import models
from tests.fuzz.models import Model, Risk, Units
from tests.fuzz.settings import SCALAR, SETTINGS, Data

TOLERANCE = 1e-3
"""In the unit-free model: of a constraint, and of the cost relative to one plus the optimum."""
SCS_SECONDS = 3
"""SCS can take minutes to give up on a small problem. Past this time the solve has failed."""


def _named(problem):
    problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)


def _default(problem):
    chain = problem.get_problem_data(None)[1]
    problem.solve(**({"time_limit_secs": SCS_SECONDS} if chain.solver.name() == cp.SCS else {}))


ROUTES = {"named": _named, "default": _default, "dro.solve": dro.solve}
FLOORS = {"named": 0.96, "default": 0.95, "dro.solve": 0.99}
"""The least share that is right, with room for another processor's rounding."""
MOST_WRONG = 1
"""For each route. A plain solve is wrong about once in 600 problems; see docs/benchmarks.md."""


class Outcome(NamedTuple):
    verdict: str
    """``"right"``, ``"failed"`` or ``"wrong"``."""
    detail: str = ""


class Case:
    """The problem of a seed. Successive seeds take the settings in turn."""

    def __init__(self, seed, units="natural"):
        rng = np.random.default_rng(seed)
        self.seed, self.setting = seed, list(SETTINGS)[seed % len(SETTINGS)]
        self.kind = models.draw_kind(rng)
        n = 1 if self.setting in SCALAR else rng.choice([1, 2, 3, 4], p=[0.15, 0.25, 0.4, 0.2])
        self.data = Data.draw(rng, *models.draw_moments(rng, int(n), self.kind.on_returns))
        operator = rng.choice(["expectation", "cvar", "chance", "robust"], p=[0.35, 0.3, 0.2, 0.15])
        self.risk = Risk(str(operator), rng.choice([0.01, 0.05, 0.1, 0.2]))
        self.numbers = rng.uniform(0.7, 1.4, n)
        self.units = (
            models.natural_units(rng, self.kind.on_returns)
            if units == "natural"
            else models.extreme_units(rng)
        )

    def __str__(self):
        return (
            f"{self.seed} {self.setting} {self.kind.build.__name__} {self.risk.name} "
            f"n={self.data.n} data={self.units.data:.0e} money={self.units.money:.0e}"
        )

    def model(self, units) -> Model:
        data = self.data.times(units.data)
        z = cp.vec(dro.Uncertain(SETTINGS[self.setting](data)), order="C")
        return self.kind.build(z, data, self.risk, self.numbers, units)

    def outcomes(self, routes=ROUTES) -> dict[str, Outcome]:
        """By route; empty if the unit-free form is refused or has no accurate optimum."""
        try:
            free = self.model(Units())
            reference = problem_of(free)
            _named(reference)
            if reference.status != cp.OPTIMAL or _error(free, reference.value) > TOLERANCE / 10:
                return {}
        except (dro.DROError, cp.SolverError):
            return {}
        try:
            model = self.model(self.units)
        except dro.DROError as error:
            return dict.fromkeys(routes, Outcome("failed", f"not built: {error}"))
        return {name: _outcome(ROUTES[name], model, free, reference.value) for name in routes}


def problem_of(model):
    return cp.Problem(cp.Minimize(model.cost), model.constraints)


def _outcome(route, model, free, optimum):
    problem = problem_of(model)
    try:
        route(problem)
    except (dro.DROError, cp.SolverError, ValueError) as error:
        return Outcome("failed", f"{type(error).__name__}: {error}"[:60])
    solver = problem.solver_stats.solver_name if problem.solver_stats else ""
    if problem.status != cp.OPTIMAL:
        return Outcome("failed", f"{solver} {problem.status}")
    free.x.value = free.x.project(model.x.value / model.x_unit)
    reported = abs(problem.value / model.cost_unit - optimum) / (1 + abs(optimum))
    error = max(reported, _error(free, optimum))
    return Outcome("right" if error <= TOLERANCE else "wrong", f"{solver} off by {error:.1e}")


def _error(free, optimum):
    """How far the present decision of the unit-free model is from feasible and optimal."""
    broken = [np.max(constraint.violation()) for constraint in free.constraints]
    return max([abs(free.cost.value - optimum) / (1 + abs(optimum)), *broken])


def tally(cases, routes=ROUTES, report=print) -> dict[str, Counter]:
    """The verdicts of each route. Every one that is not right is reported."""
    counts = {name: Counter() for name in routes}
    for case in cases:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outcomes = case.outcomes(routes)
        for name, outcome in outcomes.items():
            counts[name][outcome.verdict] += 1
            if outcome.verdict != "right":
                report(f"{case}: {name} {outcome.verdict}, {outcome.detail}")
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--units", choices=["natural", "extreme"], default="natural")
    parser.add_argument("--routes", nargs="+", choices=list(ROUTES), default=list(ROUTES))
    parser.add_argument("--only", nargs="+", help="seeds, settings, models or operators")
    parser.add_argument("--check", action="store_true", help="fail below a floor")
    args = parser.parse_args()
    cases = (Case(seed, args.units) for seed in range(args.first, args.first + args.count))
    chosen = (case for case in cases if not args.only or {*args.only} & {*str(case).split()})
    sys.stdout.reconfigure(line_buffering=True)
    counts = tally(chosen, args.routes)
    print("| route | problems | right | failed | `optimal` and wrong |\n|---|--:|--:|--:|--:|")
    for name, count in counts.items():
        share = count["right"] / max(count.total(), 1)
        print(f"| {name} | {count.total()} | {share:.1%} | {count['failed']} | {count['wrong']} |")
    missed = (
        count["wrong"] > MOST_WRONG or count["right"] < FLOORS[name] * count.total()
        for name, count in counts.items()
    )
    sys.exit(args.check and any(missed))


if __name__ == "__main__":
    main()
