"""Tune the scaling of a joint chance constraint (Chen et al. 2010; Zymler et al. 2013)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, as_floats, count
from dro_toolkit.atoms.atom import make_atom, operators_in
from dro_toolkit.atoms.chance import JointRequest
from dro_toolkit.errors import InvalidArgumentError, SolveError, UnsupportedError
from dro_toolkit.rules.reductions.quantile import comparable_units
from dro_toolkit.solving.solve import optimum

_LEAST_FACTOR = 1e-2
"""One step shrinks no factor by more than this, beside the others."""
_CHANGES = (1.25, 0.8, 1.04, 0.96)
_MOST_POLLED = 8
"""Up to this many rows, a search that stalls tries these changes to one factor at a time."""
_WIDEST = 1e4
"""No factor moves further than this from the row's own units, which keeps the solves accurate."""
_LEAST_GAIN = 1e-8
"""A longer step has to lower the cost by this share."""


@dataclass(frozen=True, eq=False)
class TunedScaling:
    """The result of `tune_scaling`. The variables hold the solution of ``problem``."""

    scaling: Floats
    """One positive factor for each row, to be passed to `chance` as ``scaling``."""
    value: float
    problem: cp.Problem
    """The solved problem, with ``constraint`` in place of the joint chance constraint."""
    constraint: cp.Constraint
    history: tuple[float, ...]
    """The objective at the first feasible scaling and after each improvement."""


def tune_scaling(
    problem: cp.Problem,
    constraint: cp.Constraint | None = None,
    *,
    max_iterations: int = 20,
    tolerance: float = 1e-5,
    solver: str | None = None,
) -> TunedScaling:
    """Solve ``problem`` with a joint chance constraint as a scaled CVaR, and improve the scaling.

    Every positive scaling is safe. The search alternates between the best decision for a scaling,
    and the scaling that leaves that decision most slack. It starts from the best of the given
    scaling, no scaling, comparable units and the solution under Bonferroni's rule. The objective
    never gets worse, but the optimum that it reaches is a local one.

    Parameters
    ----------
    problem
        It is left as it is, apart from the values of its variables.
    constraint
        The result of ``chance(..., joint=True)`` to tune, if the problem has several.
    max_iterations, tolerance
        The search stops after this many rounds, or when one gains less than this share of the
        objective. A round takes a few solves.
    solver
        For the problem, as in `solve`.
    """
    rounds, gain = count("max_iterations", max_iterations, 0), as_floats("tolerance", tolerance)
    if gain.shape or not 0 <= gain < 1:
        raise InvalidArgumentError(f"tolerance is {tolerance!r}, but must be a number in [0, 1).")
    search = _Search(problem, _joint_constraint(problem, constraint), solver)
    best = min(map(search.solve, search.starts()), key=lambda trial: trial.cost)
    for _ in range(rounds):
        if best.cost < np.inf:
            break
        best = search.solve(search.towards_feasibility(best.scaling))
    if not np.isfinite(best.cost):
        raise SolveError(
            "The problem is unbounded; bound its variables."
            if best.cost < 0
            else "No scaling was found with which the problem is feasible. Raise eps, or relax "
            "the other constraints."
        )
    history = [best.cost]
    for _ in range(rounds):
        better = search.improved(best, float(gain) * abs(best.cost))
        if better is None:
            break
        best = better
        history.append(best.cost)
    best.restore()
    values = tuple(search.sense * cost for cost in history)
    return TunedScaling(best.scaling, values[-1], best.problem, best.constraint, values)


@dataclass(frozen=True, eq=False)
class _Trial:
    scaling: Floats
    problem: cp.Problem
    constraint: cp.Constraint
    cost: float
    """The objective, negated if it is maximised; inf if no solution was found."""

    def restore(self) -> None:
        self.problem.unpack(self.problem.solution)


class _Search:
    def __init__(self, problem: cp.Problem, constraint: cp.Constraint, solver: str | None) -> None:
        self.objective, self.solver = problem.objective, solver
        self.others = [c for c in problem.constraints if c is not constraint]
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self.request = _request(constraint)
        self.rows = self.request.rows()
        self.units = comparable_units(self.rows.form)

    def margin(self, method: str, scaling: Floats | None = None) -> cp.Expression:
        weights = self.request.weights if scaling is None else None
        return make_atom(replace(self.request, method=method, scaling=scaling, weights=weights))

    def solve(self, scaling: Floats) -> _Trial:
        constraint = self.margin("cvar", scaling) <= 0
        problem = cp.Problem(self.objective, [*self.others, constraint])
        return _Trial(scaling, problem, constraint, self.sense * self._optimum(problem))

    def starts(self) -> Iterator[Floats]:
        if self.request.scaling is not None:
            yield self.request.scaling
        yield np.ones(self.rows.size)
        if not np.allclose(self.units, 1):
            yield self.units
        try:
            problem = cp.Problem(self.objective, [*self.others, self.margin("bonferroni") <= 0])
            if np.isfinite(self._optimum(problem)):
                yield self.most_slack(self.units)
        except (UnsupportedError, SolveError):
            return  # The other starts remain.

    def improved(self, best: _Trial, gain: float) -> _Trial | None:
        """A trial that gains more than ``gain``, if one of the next scalings gives one."""
        best.restore()
        leader = self.along(best, self.most_slack(best.scaling) / best.scaling)
        # With a linear counterpart the alternation can stall at a kink; single factors get past it.
        risky = np.flatnonzero(self.rows.form.dimension)
        for change in _CHANGES if 1 < len(risky) <= _MOST_POLLED else ():
            if leader.cost < best.cost - gain:
                break
            for row in risky:
                leader = self.along(leader, np.where(np.arange(self.rows.size) == row, change, 1))
        return leader if leader.cost < best.cost - gain else None

    def along(self, start: _Trial, step: Floats) -> _Trial:
        """Multiply the scaling by ever larger powers of ``step``, while that pays."""
        leader = start
        for doublings in range(7):
            try:
                trial = self.solve(self._bounded(start.scaling * step ** (2**doublings)))
            except SolveError:
                break
            if trial.cost >= leader.cost - _LEAST_GAIN * abs(leader.cost):
                break
            leader = trial
        return leader

    def towards_feasibility(self, scaling: Floats) -> Floats:
        """The best scaling for the decision that comes closest to being feasible."""
        problem = cp.Problem(cp.Minimize(self.margin("cvar", scaling)), self.others)
        return self.most_slack(scaling) if np.isfinite(self._optimum(problem)) else scaling

    def most_slack(self, scaling: Floats) -> Floats:
        """The scaling with the least CVaR at the present decision; a convex programme."""
        risky = np.flatnonzero(self.rows.form.dimension)
        if len(risky) < 2:
            return scaling
        factors = cp.Variable(len(risky), nonneg=True)
        form = (self.rows.form.frozen() * scaling).take(risky).times(Vector.of(factors))
        form = form.largest(np.array([len(risky)]))
        task = self.rows.on(form, operator="cvar", eps=self.request.eps, method="auto")
        cvar = task.counterpart()
        normalised = [cp.mean(factors) == 1, factors >= _LEAST_FACTOR]
        problem = cp.Problem(cp.Minimize(cvar.value.expr()[0]), cvar.constraints + normalised)
        result = scaling.copy()
        if np.isfinite(optimum(problem, "the best scaling")):
            result[risky] *= factors.value
        return self._bounded(result)

    def _bounded(self, scaling: Floats) -> Floats:
        relative = scaling / self.units
        relative /= np.exp(np.log(relative).mean())
        return self.units * np.clip(relative, 1 / _WIDEST, _WIDEST)

    def _optimum(self, problem: cp.Problem) -> float:
        return optimum(problem, "the problem with a scaled CVaR", self.solver)


def _request(constraint: cp.Constraint) -> Any:
    """The request behind the result of ``chance(..., joint=True)``; None for anything else."""
    operators = operators_in(constraint)
    is_joint = operators and constraint.args[0] is operators[0]
    request = operators[0].plan.request if is_joint else None
    return request if isinstance(request, JointRequest) else None


def _joint_constraint(problem: Any, constraint: Any) -> cp.Constraint:
    if not isinstance(problem, cp.Problem):
        raise InvalidArgumentError(
            f"problem is of type {type(problem).__name__}, but must be a cvxpy.Problem."
        )
    joint = [c for c in problem.constraints if _request(c) is not None]
    if constraint is None and len(joint) != 1:
        way_out = "pass the one to tune as constraint" if joint else "use chance(..., joint=True)"
        raise InvalidArgumentError(
            f"problem has {len(joint)} joint chance constraints, but needs one; {way_out}."
        )
    if constraint is not None and not any(c is constraint for c in joint):
        raise InvalidArgumentError(
            "constraint must be a result of chance(..., joint=True) among problem.constraints."
        )
    return joint[0] if constraint is None else constraint
