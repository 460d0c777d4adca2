"""The search of `bracket`: a model as written, and rounds that close in on its true optimum."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import clear_solution
from dro_toolkit.algorithms.bracket.conflict import conflict
from dro_toolkit.algorithms.bracket.decomposition import is_continuous
from dro_toolkit.algorithms.bracket.display import Display
from dro_toolkit.algorithms.bracket.inner import InnerApproximation
from dro_toolkit.algorithms.bracket.l_shaped import Accuracy
from dro_toolkit.algorithms.bracket.model import (
    Model,
    holds_recourse,
    is_large,
    short_name,
    variable_count,
)
from dro_toolkit.algorithms.bracket.relaxations import WHAT, Relaxations, complete_decision
from dro_toolkit.algorithms.bracket.result import Bracket, relative_gap
from dro_toolkit.algorithms.bracket.sampling import Sampling
from dro_toolkit.algorithms.bracket.table import inner_for
from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.scenario.worst import Scenario, is_worst_value
from dro_toolkit.algorithms.solving import Decision, Solver
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import Operator, operators_in
from dro_toolkit.atoms.decision_rule import BEST_AMONG_RULES, holds_rule
from dro_toolkit.errors import SolveError, TooLargeError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.solving.scales import Scales
from dro_toolkit.solving.solve import LimitReached, optimum

_FOR_WRITTEN = 1 / 3
"""The share of the time that a model with recourse gets as written, if rounds are to follow."""
_VARIABLES_A_SECOND = 2_000
"""A model that is larger for its time is not begun, since compiling cannot be interrupted."""
_UNFINISHED = "The model as written is too large for its share of time_limit."
_FAILED = "The solver failed on the model as written."
_OPEN = ("stalled", "time limit", "solver failed")
_CLOSED_GAP = 1e-9
"""An absolute gap this small counts as closed once no bound rises."""
_FURTHEST = 1e7
"""An unbounded relaxation is followed up to this multiple of the safe optimum."""
_CROSSING = 1e-5
"""The two sides may cross by this share before the solves are taken to have failed."""
_SAME_SUPREMUM = 1e-8
"""Relative to its terms, a supremum this near the one that the relaxation assumed equals it."""


class Settings(NamedTuple):
    """The checked arguments of `bracket`."""

    tolerance: float
    confidence: float | None
    rng: np.random.Generator
    executor: Executor | None
    solve: Solver


class _Anchor(NamedTuple):
    """The optimum of the model as written, with its true cost and its true room."""

    decision: Decision
    cost: float
    excess: Floats


class Search:
    """Bounds on the least cost. ``best`` is a safe decision whose cost is at most ``upper``."""

    def __init__(
        self, problem: cp.Problem, settings: Settings, clock: Clock, display: Display
    ) -> None:
        self.problem, self.settings, self.clock, self.display = problem, settings, clock, display
        self.model, self.sampling, self.notes = Model(problem), None, []
        wanted = settings.confidence is not None and bool(self.model.atoms)
        if wanted and (obstacle := Sampling.obstacle(self.model)):
            self.notes.append(f"Nothing was sampled, because {obstacle}. The ends are certain.")
        sampled = wanted and not self.notes
        if self.model.has_recourse and not sampled:
            self.model = Model(problem, lambda atom: is_large(atom) and _closes(atom))
        self.inners = [] if sampled else [self._inner(atom) for atom in self.model.atoms]
        many_stages = sampled or any(inner.many_stages for inner in self.inners)
        decompose = many_stages and not self.model.has_guards
        self.relaxations = Relaxations(settings.solve, settings.executor, decompose)
        if sampled and settings.confidence is not None:
            self.sampling = Sampling(
                problem,
                self.model,
                self.relaxations,
                settings.confidence,
                settings.rng,
                display.tick,
            )
        self.lower, self.upper, self.reach = -np.inf, np.inf, 1.0
        self.anchor: _Anchor | None = None
        self.infeasible_as_written = False
        self.history: list[tuple[float, float]] = []
        clear_solution(problem)
        self.best = self.no_decision = Decision(problem)

    def run(self) -> Bracket:
        """The model as written comes first, unless the rounds can do without a large one."""
        atoms, clock = self.model.atoms, self.clock
        dispensable = any(map(is_large, atoms)) and all(map(_closes, atoms))
        if not (self.sampling or dispensable):
            self._solve_as_written(clock.share(_FOR_WRITTEN) if atoms else clock)
        self._record()
        if dispensable and not self.sampling:
            status = self._rounds(clock.share(1 - _FOR_WRITTEN))
            if status in _OPEN and (status != "time limit" or self.upper == np.inf):
                self._solve_as_written(clock.share(1 / 2))
                self._record()
            status = self._rounds(clock) if status in _OPEN else status
        else:
            status = self._rounds(clock)
        scenarios = self._conflict(status)
        return self._result("infeasible" if self.lower == np.inf else status, scenarios)

    def _solve_as_written(self, clock: Clock) -> None:
        """With recourse, the rounds go on without this solve if it fails or takes too long."""
        model, solve, what = self.model, self.settings.solve, "the model as written"
        exact = all(atom.plan.counterpart.exact for atom in model.atoms)
        hopeless = variable_count(self.problem) > _VARIABLES_A_SECOND * clock.remaining
        if model.has_recourse and model.atoms and hopeless:
            self.notes.append(_UNFINISHED)
            return
        try:
            if not model.has_recourse:
                solve(self.problem, what)
            elif clock.remaining > 0:
                solve(self.problem, what, clock.remaining, timed=is_large(self.problem))
            else:
                return
        except (SolveError, TooLargeError) as error:
            if not model.has_recourse or not (model.atoms or clock.remaining == 0):
                raise
            self.notes.append(_UNFINISHED if isinstance(error, LimitReached) else _FAILED)
            if not isinstance(error, LimitReached) or error.incumbent is None:
                return
            error.incumbent.compiled.unpack(error.incumbent.result._replace(status=cp.USER_LIMIT))
            exact = False
        value = model.sign * float(self.problem.value)
        self.infeasible_as_written = value == np.inf
        self.lower = value if exact else self.lower
        if value <= self.upper:
            self.upper, self.best = value, Decision(self.problem)
        if not exact and np.isfinite(value):
            self._refine(self.clock, thorough=False)
            self._offer(None)

    def _rounds(self, clock: Clock) -> str:
        """Go round until there is a reason to stop, and give that reason."""
        risen = True
        while True:
            if self.lower == self.upper and np.isinf(self.upper):
                return "infeasible" if self.upper > 0 else "unbounded"
            if relative_gap(self.lower, self.upper) <= self.settings.tolerance:
                return "converged"
            if self.upper - self.lower <= _CLOSED_GAP and not risen:
                return "converged"
            if clock.remaining == 0:
                return "time limit"
            if not risen:
                return "time limit" if self.sampling and self.sampling.hurried else "stalled"
            try:
                risen = self._sample(self.sampling) if self.sampling else self._round(clock)
            except (SolveError, TooLargeError, OutOfTime):
                return "time limit" if clock.remaining == 0 else "solver failed"
            self._record()

    def _conflict(self, status: str) -> tuple[Scenario, ...]:
        """The scenarios behind an infeasible model with recourse. They may be the first proof."""
        suspected = status == "infeasible" or (self.infeasible_as_written and self.upper == np.inf)
        if self.model.has_recourse and suspected:
            with suppress(SolveError, TooLargeError):
                scenarios = conflict(
                    self.problem, self.settings.solve, self.clock, self.settings.rng
                )
                if scenarios is not None:
                    self.lower = np.inf
                    self.notes += ["The first stage alone is infeasible."] * (not scenarios)
                    return scenarios
        return ()

    def _result(self, status: str, scenarios: tuple[Scenario, ...]) -> Bracket:
        notes = [
            f"{short_name(atom)} is {inner.note}."
            for atom, inner in zip(self.model.atoms, self.inners, strict=False)
            if inner.note and status in _OPEN
            if status == "stalled" or (holds_recourse(atom) and not _closes(atom))
        ]
        operators = operators_in(self.problem.objective, *self.problem.constraints)
        notes += [BEST_AMONG_RULES] * any(holds_rule(a.plan.request.expr) for a in operators)
        sampled = self.sampling is not None and status != "infeasible"
        return Bracket(
            *self._as_stated(self.lower, self.upper),
            status,
            tuple(self._as_stated(*ends) for ends in self.history),
            tuple(dict.fromkeys([*self.notes, *notes])),
            self.settings.confidence if sampled else None,
            scenarios,
        )

    def _as_stated(self, lower: float, upper: float) -> tuple[float, float]:
        """Bounds on the cost, as bounds on the user's objective."""
        return (lower, upper) if self.model.sign > 0 else (-upper, -lower)

    def _sample(self, sampling: Sampling) -> bool:
        """A round of samples. False if it is the last."""
        required = sampling.requirements
        lower, upper, last = sampling.round(self.clock, self.settings.tolerance)
        if sampling.requirements > required:  # The best decision so far may fail at a new point.
            self.upper, self.best = np.inf, self.no_decision
        if upper < self.upper:
            self.upper, self.best = upper, Decision(self.problem)
        # Sampled ends may cross, with no more than the risk that was allowed.
        self.lower, self.upper = sorted([max(self.lower, lower), self.upper])
        if lower == np.inf:
            self.lower, self.best = lower, self.no_decision
        return not last

    def _round(self, clock: Clock) -> bool:
        """Solve the relaxation and refine it at its optimum. False if it could not be refined."""
        bounds = [inner.bound() for inner in self.inners]
        cost, constraints = self.model.relaxed(bounds)
        value, endless = -np.inf, False
        if self.lower > -np.inf or self.model.has_recourse:
            value = self._least(cost, constraints, clock)
        if value == -np.inf < self.lower:
            raise SolveError("A relaxation that had a bound was called unbounded.")
        if value == self.lower == -np.inf:
            # The relaxation may be unbounded. A decision on a floor shows what it lacks, and an
            # optimum above the floor is its true one.
            level = self.upper if np.isfinite(self.upper) else 0.0
            depth = self.reach * (1 + abs(level))
            value = self._least(cp.maximum(cost, level - depth), constraints, clock)
            endless = value < level - 0.999 * depth
        if not endless:
            self.lower = max(self.lower, value)
        if value == np.inf or relative_gap(self.lower, self.upper) <= self.settings.tolerance:
            return False
        complete_decision(self.problem)
        assumed = self._assumed(bounds)
        risen = self._refine(clock, thorough=False) or self._refine(clock, thorough=True)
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
            if np.isinf(optimum(nearest, WHAT)):
                return
        except SolveError:
            return
        assumed = self._assumed(bounds)
        self._refine(self.clock, thorough=False)
        self._offer(assumed)

    def _least(self, cost: cp.Expression, constraints: list[cp.Constraint], clock: Clock) -> float:
        relaxation = cp.Problem(cp.Minimize(cost), constraints)
        if not self.model.has_recourse:
            return self.settings.solve(relaxation, WHAT, clock.remaining)
        return self.relaxations.least(relaxation, Accuracy(self.settings.tolerance / 4), clock)

    def _assumed(self, bounds: list[Counterpart]) -> list[Floats]:
        """The suprema in the relaxation, which matter only where they are in constraints."""
        return [bound.value.value for bound in bounds] if self.model.has_guards else []

    def _refine(self, clock: Clock, thorough: bool) -> bool:
        return sum(inner.refine(clock, thorough) for inner in self.inners) > 0

    def _offer(self, assumed: list[Floats] | None) -> None:
        """Keep the present decision if it is safe and the best so far.

        It solves a model in which the suprema were ``assumed``; None for the model as written.
        """
        suprema = self._guaranteed()
        if suprema is None:
            return
        cost, share = self.model.cost_with(suprema), 0.0
        if assumed is None:
            self.anchor = _Anchor(Decision(self.problem), cost, self.model.excess_with(suprema))
        elif assumed:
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
        return is_continuous(self.problem) and all(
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
                if holds_recourse(atom) and is_large(
                    atom
                ):  # Its own value is as hard as the model.
                    return None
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
        self.display.round(*self._as_stated(self.lower, self.upper))

    def _inner(self, atom: Operator) -> InnerApproximation:
        task = atom.plan.request.task()
        inner = inner_for(task)(task, self.settings.rng)
        inner.executor = self.settings.executor
        return inner


def _closes(atom: Operator) -> bool:
    """Whether it holds a second stage whose true worst case the rounds expect to find."""
    if not holds_recourse(atom):
        return False
    task = atom.plan.request.task()
    return task.size == atom.size and inner_for(task).closes(task)
