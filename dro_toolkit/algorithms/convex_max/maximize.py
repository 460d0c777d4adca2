"""`maximize_convex`: check the arguments, run the search, and put the answer in the variables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit import arrays
from dro_toolkit._cvxpy import Inequality, store_value
from dro_toolkit.algorithms.clock import Clock, seconds
from dro_toolkit.algorithms.convex_max import checks
from dro_toolkit.algorithms.convex_max.edges import is_pole, value_inside
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.algorithms.convex_max.result import ConvexMaximum
from dro_toolkit.algorithms.convex_max.search import Candidate, search
from dro_toolkit.algorithms.convex_max.starts import FAMILIES
from dro_toolkit.algorithms.substitution import outermost
from dro_toolkit.algorithms.variables import dense, read, split, value_of
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.atom import operators_in
from dro_toolkit.errors import InvalidArgumentError, UnboundedError


def maximize_convex(
    expr: cp.Expression,
    constraints: Iterable[cp.Constraint] = (),
    *,
    starts: str | Sequence[str] = FAMILIES,
    random_starts: int = 20,
    initial: Any = None,
    keep: int = 1,
    rng: Any = 0,
    time_limit: float | None = 60.0,
) -> ConvexMaximum:
    """Find a **local** maximum of a convex expression, and leave the point in the variables.

    The problem is NP-hard, and the value is a lower bound on the global maximum: never use it as
    a safe bound on a worst case. This is Algorithm MCF of Roos (2021, chapter 4). From each start
    it repeats ``x <- argmax {g @ y : y feasible}``, with ``g`` a subgradient at ``x``, which
    never descends (Lemma 4.2), and it returns the best end point.

    Args:
        expr: A scalar that is convex by the DCP rules. As in CVXPY, its domain is a constraint.
        constraints: DCP constraints. With integer variables they should be linear.
        starts: The families of starts, in order: ``"center"`` (ellipsoids around the analytic
            centre), ``"random"`` and ``"box"`` (the bounding box, which takes two solves an entry).
        random_starts: The number of random directions.
        initial: A starting point, or a list of them, tried first. Each is a dict from variables
            to values, or just the value if ``expr`` has one variable. It need not be feasible.
        keep: The number of distinct local maxima wanted; all but the best are in ``.others``.
        rng: A seed or a NumPy generator; None takes fresh entropy.
        time_limit: Seconds after which the best point so far is returned; None for no limit.

    Raises:
        UnsupportedError: ``expr`` or a constraint is not convex.
        InvalidSetError: The constraints are infeasible.
        UnboundedError: ``expr`` is seen to have no finite maximum.
    """
    clock = Clock(seconds(time_limit))
    expr, constraints = checks.convex_scalar(expr), checks.convex_constraints(constraints)
    everything = cp.Problem(cp.Minimize(expr), constraints).variables()
    if not everything:
        raise InvalidArgumentError("expr and constraints have no variables; read expr.value.")
    variables = expr.variables() or everything
    families, points = checks.families(starts), checks.initial_points(initial, variables)
    random_starts = arrays.count("random_starts", random_starts, least=0)
    keep, rng = arrays.count("keep", keep), arrays.generator(rng)
    domain = [c for c in expr.domain if c.variables() and c.is_dcp() and not _is_vacuous(c)]
    hidden = _hidden(constraints)
    before = [value_of(variable) for variable in everything]
    try:
        region = Region(variables, [*constraints, *domain], clock)
        outcome = search(
            expr,
            region,
            rng=rng,
            initial=points,
            starts=families,
            random_starts=random_starts,
            keep=keep,
            clock=clock,
        )
        region.clock = Clock()
        # An interior-point solver stops just short of a pole, at a value that is merely large.
        suspect = domain and region.curved and not outcome.timed_out
        if suspect and is_pole(
            partial(_evaluate, expr, region), region, outcome.candidates[0].point
        ):
            raise _infinite()
        maxima = [_settle(expr, region, c, outcome.timed_out) for c in outcome.candidates]
    except BaseException:
        for variable, value in zip(everything, before, strict=True):
            store_value(variable, value)
        raise
    best, *others = sorted(maxima, key=lambda maximum: -maximum.value)
    for variable, value in best.point.items():
        store_value(variable, value.copy())
    best, *others = (
        replace(maximum, point={v: x for v, x in maximum.point.items() if id(v) not in hidden})
        for maximum in (best, *others)
    )
    return replace(best, others=tuple(others))


def _hidden(constraints: list[cp.Constraint]) -> set[int]:
    """The variables that the counterparts of operators have added."""
    return {
        number
        for atom in operators_in(*outermost(*constraints))
        for number in set(map(id, atom.variables())) - set(map(id, atom.plan.variables))
    }


def _is_vacuous(condition: cp.Constraint) -> bool:
    return isinstance(condition, Inequality) and condition.expr.is_nonpos()


def _settle(
    expr: cp.Expression, region: Region, candidate: Candidate, timed_out: bool
) -> ConvexMaximum:
    """Read the value from CVXPY itself, so that it equals ``expr.value`` at the point."""
    _, value = value_inside(partial(_evaluate, expr, region), region, candidate.point)
    if np.inf in (value, candidate.value):
        raise _infinite()
    point = split(read(region.all_variables), region.all_variables)
    status = "local maximum" if candidate.local else "feasible point"
    return ConvexMaximum(value, point, status, candidate.start, timed_out)


def _evaluate(expr: cp.Expression, region: Region, point: Floats) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for variable, value in split(point, region.all_variables).items():
            store_value(variable, dense(variable.project(value)).astype(float))
        return float(dense(expr.value).item())


def _infinite() -> UnboundedError:
    return UnboundedError(
        "The expression has no finite maximum: at a feasible point it is infinite, or too large "
        "for a floating-point number. Bound the variables away from its poles, or maximise its "
        "logarithm (cp.log_sum_exp for a sum of exponentials)."
    )
