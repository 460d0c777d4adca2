"""`maximize_convex`: check the arguments, run the search, and put the answer in the variables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit import arrays
from dro_toolkit.algorithms.convex_max import checks
from dro_toolkit.algorithms.convex_max.clock import Clock
from dro_toolkit.algorithms.convex_max.conic import dense, read, split, value_of
from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.algorithms.convex_max.result import ConvexMaximum
from dro_toolkit.algorithms.convex_max.search import Candidate, search
from dro_toolkit.algorithms.convex_max.starts import FAMILIES
from dro_toolkit.arrays import Floats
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
            centre), ``"box"`` (the bounding box) and ``"random"``.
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
    clock = Clock(checks.seconds(time_limit))
    expr, constraints = checks.convex_scalar(expr), checks.convex_constraints(constraints)
    everything = cp.Problem(cp.Minimize(expr), constraints).variables()
    if not everything:
        raise InvalidArgumentError("expr and constraints have no variables; read expr.value.")
    variables = expr.variables() or everything
    families, points = checks.families(starts), checks.initial_points(initial, variables)
    random_starts = arrays.count("random_starts", random_starts, least=0)
    keep, rng = arrays.count("keep", keep), arrays.generator(rng)
    domain = [c for c in expr.domain if c.variables() and c.is_dcp() and not _is_vacuous(c)]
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
        if domain and region.curved and not outcome.timed_out:
            _refuse_pole(expr, region, outcome.candidates[0].point)
        found = [_settle(expr, region, c, outcome.timed_out) for c in outcome.candidates]
    except BaseException:
        for variable, value in zip(everything, before, strict=True):
            variable.save_value(value)
        raise
    best, *others = sorted(found, key=lambda maximum: -maximum.value)
    for variable, value in best.point.items():
        variable.save_value(value.copy())
    return replace(best, others=tuple(others))


def _is_vacuous(condition: cp.Constraint) -> bool:
    return isinstance(condition, cp.constraints.Inequality) and condition.expr.is_nonpos()


def _settle(
    expr: cp.Expression, region: Region, candidate: Candidate, timed_out: bool
) -> ConvexMaximum:
    """Read the value from CVXPY, a hair inside the set if rounding left the domain."""
    if candidate.value == np.inf:
        raise _infinite()
    for share in (0.0, *np.logspace(-14, -5, 10)):
        inward = share * (region.anchor - candidate.point) if share else 0.0
        value = _evaluate(expr, region, candidate.point + inward)
        if np.isfinite(value):
            point = split(read(region.all_variables), region.all_variables)
            status = "local maximum" if candidate.local else "feasible point"
            return ConvexMaximum(value, point, status, candidate.start, timed_out)
    raise _infinite()


def _refuse_pole(expr: cp.Expression, region: Region, point: Floats) -> None:
    """An interior-point solver stops just short of a pole, such as that of ``1 / x`` at 0.

    Towards a finite maximum, each tenfold approach gains less than the one before.
    """
    near, middle, far = (
        _evaluate(expr, region, point + share * (region.anchor - point))
        for share in (1e-6, 1e-5, 1e-4)
    )
    if near - middle > 0.98 * (middle - far) > 1e-3 * max(abs(far), 1e-6):
        raise _infinite()


def _evaluate(expr: cp.Expression, region: Region, point: Floats) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for variable, value in split(point, region.all_variables).items():
            variable.save_value(dense(variable.project(value)).astype(float))
        return float(dense(expr.value).item())


def _infinite() -> UnboundedError:
    return UnboundedError(
        "The expression has no finite maximum: at a feasible point it is infinite, or too large "
        "for a floating-point number. Bound the variables away from its poles, or maximise its "
        "logarithm (cp.log_sum_exp for a sum of exponentials)."
    )
