"""`bracket`: solve a model as written, then close in on its true optimum from the other side."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit import arrays
from dro_toolkit._cvxpy import store_value
from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.bracket.model import Model, short_name
from dro_toolkit.algorithms.bracket.result import Bracket, relative_gap
from dro_toolkit.algorithms.bracket.table import INNER
from dro_toolkit.algorithms.clock import Clock, seconds
from dro_toolkit.algorithms.scenario.worst import is_worst_value
from dro_toolkit.algorithms.solving import Decision, Solver, checked_tolerance
from dro_toolkit.algorithms.substitution import checked_problem
from dro_toolkit.algorithms.variables import value_of
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.atoms.decision_rule import BEST_AMONG_RULES, holds_rule
from dro_toolkit.errors import SolveError, TooLargeError
from dro_toolkit.solving.scales import Scales
from dro_toolkit.solving.solve import optimum

_WHAT = "the other side of a bracket"
_CLOSED_GAP = 1e-9
"""An absolute gap this small counts as closed once no bound rises."""
_FURTHEST = 1e7
"""An unbounded relaxation is followed up to this multiple of the safe optimum."""
_CROSSING = 1e-5
"""The two sides may cross by this share before the solves are taken to have failed."""
_SAME_SUPREMUM = 1e-8
"""Relative to its terms, a supremum this near the one that the relaxation assumed equals it."""


def bracket(
    problem: cp.Problem,
    *,
    tolerance: float = 1e-4,
    time_limit: float | None = 60.0,
    rng: Any = 0,
    solver: str | None = None,
    **settings: Any,
) -> Bracket:
    """Solve a model that has safe atoms, and enclose its true optimum.

    The model as written gives one side. For the other, each safe atom is replaced by its worst
    case over a part of its set, which grows by the worst scenarios of each new decision (Roos 2021,
    sections 2.4.2 and 3.2.4). Where the true worst case of a decision can be computed, the safe
    side improves too.

    Afterwards the variables hold the best decision that is known to be safe. It can be better
    than ``problem.value``, which stays the optimum of the model as written.

    Parameters
    ----------
    tolerance
        The relative gap at which to stop.
    time_limit
        Seconds after which no new round starts; None for no limit. The first solve always ends.
    rng
        A seed or a NumPy generator for the search for scenarios.
    solver, settings
        A CVXPY solver and its options. Every solve is verified, as by `solve`.
    """
    clock, tolerance = Clock(seconds(time_limit)), checked_tolerance(tolerance)
    rng, solve = arrays.generator(rng), Solver(solver, settings)
    search = _Search(checked_problem(problem), solve, clock, rng)
    try:
        return search.result(search.run(tolerance))
    finally:
        search.best.restore()


class _Anchor(NamedTuple):
    """The optimum of the model as written, with its true cost and its true room."""

    decision: Decision
    cost: float
    excess: Floats


class _Search:
    """Bounds on the least cost. ``best`` is a safe decision whose cost is at most ``upper``."""

    def __init__(
        self, problem: cp.Problem, solve: Solver, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.problem, self.solve, self.clock = problem, solve, clock
        self.model = Model(problem)
        self.inners = [_inner(atom, rng) for atom in self.model.atoms]
        self.upper = self.model.sign * solve(problem, "the model as written")
        self.lower = -np.inf if self.inners else self.upper
        self.reach = 1.0
        self.anchor: _Anchor | None = None
        self.best, self.history = Decision(problem), [(self.lower, self.upper)]

    def run(self, tolerance: float) -> str:
        """Go round until there is a reason to stop, and give that reason."""
        if self.inners and np.isfinite(self.upper):
            self._refine(thorough=False)
            self._offer(None)
        risen = True
        while True:
            if self.lower == self.upper and np.isinf(self.upper):
                return "infeasible" if self.upper > 0 else "unbounded"
            if relative_gap(self.lower, self.upper) <= tolerance:
                return "converged"
            if self.upper - self.lower <= _CLOSED_GAP and not risen:
                return "converged"
            if self.clock.remaining == 0:
                return "time limit"
            if not risen:
                return "stalled"
            try:
                risen = self._round(tolerance)
            except (SolveError, TooLargeError):
                return "time limit" if self.clock.remaining == 0 else "solver failed"
            self._record()

    def result(self, status: str) -> Bracket:
        history = [ends if self.model.sign > 0 else (-ends[1], -ends[0]) for ends in self.history]
        notes = [
            f"{short_name(atom)} is {inner.note}."
            for atom, inner in zip(self.model.atoms, self.inners, strict=True)
            if inner.note and status == "stalled"
        ]
        operators = operators_in(self.problem.objective, *self.problem.constraints)
        notes += [BEST_AMONG_RULES] * any(holds_rule(a.plan.request.expr) for a in operators)
        ends = (self.lower, self.upper) if self.model.sign > 0 else (-self.upper, -self.lower)
        return Bracket(*ends, status, tuple(history), tuple(dict.fromkeys(notes)))

    def _round(self, tolerance: float) -> bool:
        """Solve the relaxation and refine it at its optimum. False if it could not be refined."""
        bounds = [inner.bound() for inner in self.inners]
        cost, constraints = self.model.relaxed(bounds)
        if self.lower > -np.inf:
            value, endless = self._least(cost, constraints), False
        else:
            # The relaxation may be unbounded. A decision on a floor shows what it lacks, and an
            # optimum above the floor is its true one.
            level = self.upper if np.isfinite(self.upper) else 0.0
            depth = self.reach * (1 + abs(level))
            value = self._least(cp.maximum(cost, level - depth), constraints)
            endless = value < level - 0.999 * depth
        if not endless:
            self.lower = max(self.lower, value)
        if value == np.inf or relative_gap(self.lower, self.upper) <= tolerance:
            return False
        for variable in self.problem.variables():
            if value_of(variable) is None:
                store_value(variable, variable.project(np.zeros(variable.shape)))
        assumed = [bound.value.value for bound in bounds]
        risen = self._refine(thorough=False) or self._refine(thorough=True)
        self._offer(assumed)
        if endless and not risen:
            self.reach *= 30
            return self.reach < _FURTHEST
        if risen and not endless and self._convex and any(inner.smooth for inner in self.inners):
            self._level_step()
        return risen

    def _level_step(self) -> None:
        """Refine also at the point nearest to the best decision that promises half the gap.

        The optima of the relaxation jump from corner to corner, and cuts there say little about a
        smooth function near its minimum (Lemarechal, Nemirovskii and Nesterov 1995).
        """
        movable = {id(v): v for atom in self.model.atoms for v in atom.plan.variables}.values()
        if not movable or np.isinf(self.upper) or self.clock.remaining == 0:
            return
        bounds = [inner.bound() for inner in self.inners]
        cost, constraints = self.model.relaxed(bounds)
        self.best.restore()
        steps = [cp.vec(v - v.value, order="F") / (np.abs(v.value).max() or 1) for v in movable]
        level = cost <= (self.lower + self.upper) / 2
        nearest = cp.Problem(cp.Minimize(cp.sum_squares(cp.hstack(steps))), [*constraints, level])
        try:
            if np.isinf(optimum(nearest, _WHAT)):
                return
        except SolveError:
            return
        assumed = [bound.value.value for bound in bounds]
        self._refine(thorough=False)
        self._offer(assumed)

    def _least(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> float:
        return self.solve(cp.Problem(cp.Minimize(cost), constraints), _WHAT, self.clock.remaining)

    def _refine(self, thorough: bool) -> bool:
        return sum(inner.refine(self.clock, thorough) for inner in self.inners) > 0

    def _offer(self, assumed: list[Floats] | None) -> None:
        """Keep the present decision if it is safe and the best so far.

        It solves a model in which the suprema were ``assumed``; None for the model as written.
        """
        suprema = self._guaranteed()
        if suprema is None:
            return
        cost, share = self.model.cost_with(suprema), 0.0
        if assumed is None:
            self.anchor = _Anchor(self.best, cost, self.model.excess_with(suprema))
        else:
            for atom, known, low in zip(self.model.atoms, suprema, assumed, strict=True):
                terms = Scales()(atom.plan.request.expr).reshape(atom.size, -1).min(axis=1)
                same = np.abs(known - low) <= _SAME_SUPREMUM * terms
                known[same] = low[same]
            excess = self.model.excess_with(suprema)
            broken = ~(excess <= np.maximum(self.model.excess_with(assumed), 0))
            if broken.any():
                # On the way to a decision that has room, a convex model becomes feasible.
                anchor = self.anchor
                if anchor is None or not self._convex or not (anchor.excess[broken] < 0).all():
                    return
                share = float(np.max(excess[broken] / (excess - anchor.excess)[broken]))
                cost = share * anchor.cost + (1 - share) * cost
        if cost < self.upper:
            if share and self.anchor is not None:
                self.anchor.decision.blend_in(share)
            self.upper, self.best = cost, Decision(self.problem)

    @property
    def _convex(self) -> bool:
        """Whether the true model is convex; a quantile need not be."""
        quantiles = (i for i in self.inners if i.task.operator == "quantile")
        finite_sets = any(isinstance(c, cp.FiniteSet) for c in self.problem.constraints)
        return not (self.problem.is_mixed_integer() or finite_sets) and all(
            inner.guaranteed() is None or is_worst_value(inner.task) for inner in quantiles
        )

    def _guaranteed(self) -> list[Floats] | None:
        """Bounds from above at the present decision; None if they are only the atoms' own."""
        offered = [inner.guaranteed() for inner in self.inners]
        if not any(values is not None and np.isfinite(values).any() for values in offered):
            return None
        suprema = []
        for atom, values in zip(self.model.atoms, offered, strict=True):
            known = np.full(atom.size, np.inf) if values is None else np.array(values, dtype=float)
            if np.isinf(known).any():
                try:
                    known = np.minimum(known, atom.plan.request.sense * np.ravel(atom.value))
                except SolveError:
                    return None
            suprema.append(known)
        return suprema if all(np.isfinite(known).all() for known in suprema) else None

    def _record(self) -> None:
        if self.lower > self.upper:
            if self.lower - self.upper > _CROSSING * (1 + abs(self.upper)):
                raise SolveError(
                    "The two sides of the bracket cross, so a solve was not accurate. Rescale the "
                    "data so that its numbers are closer to 1, or choose another solver."
                )
            self.lower = self.upper
        self.history.append((self.lower, self.upper))


def _inner(atom: Operator, rng: np.random.Generator) -> InnerApproximation:
    task = atom.plan.request.task()
    return next(kind for kind in INNER if kind.applies(task))(task, rng)
