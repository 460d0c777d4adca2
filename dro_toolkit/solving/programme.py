"""A problem as one solver takes it, and one run of that solver in chosen units."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import INFEASIBLE_OR_UNBOUNDED, CompiledProblem, ConeData, SolverResult
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.highs import threads_left_open
from dro_toolkit.conic.rescaling import Rescaler, Rescaling
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.solving.optimality import Gap, cost_at, duality_gap, escapes

_CHECKED_DUALS = (cp.HIGHS, cp.CLARABEL, cp.ECOS, cp.SCS, cp.OSQP)
"""The solvers whose optimum is checked by its duals. Any other has only its decision checked."""
_ZOOM_IN = 1e-2
"""From one run to the next, the unit of a variable shrinks by at most this factor."""
_ZOOM_OUT = 1e4
"""After a verdict without a certificate, the next run looks this much further out."""
_FURTHEST = 1e8
"""After a certificate, it looks at most this much further."""
_VERDICTS = {
    cp.INFEASIBLE: cp.INFEASIBLE,
    cp.INFEASIBLE_INACCURATE: cp.INFEASIBLE,
    cp.UNBOUNDED: cp.UNBOUNDED,
    cp.UNBOUNDED_INACCURATE: cp.UNBOUNDED,
    INFEASIBLE_OR_UNBOUNDED: cp.UNBOUNDED,
}
_NONSYMMETRIC = {"min_switch_step_length": 1e-3, "max_step_fraction": 0.9}
"""On many exponential or power cones these cure Clarabel's stalls, in several times the steps."""
_FAILED = SolverResult(cp.SOLVER_ERROR, None, None, {})


class Refusal(Exception):
    """The solver lacks a licence, or refuses the size or a setting."""


class Run(NamedTuple):
    """What a solver gave, in the units of the problem."""

    result: SolverResult
    gap: Gap | None
    """None if there is no point, or nothing to say that it is optimal."""
    units: Floats | None
    """The sizes of the point; after a verdict, the sizes at which a solution could have hidden."""

    @property
    def verdict(self) -> str | None:
        """Infeasible, or unbounded if it is feasible at all; else None."""
        return _VERDICTS.get(self.result.status)


class Programme:
    """``balanced`` is the rescaling that the data suggest, before any solution is known."""

    def __init__(self, problem: cp.Problem, solver: Any, **options: Any) -> None:
        self.compiled = compiled = CompiledProblem(problem, solver, **options)
        data = compiled.data
        coefficients = np.concatenate([data.c, data.A.data, data.P.data])
        if np.isnan(data.b).any() or not np.isfinite(coefficients).all():
            raise InvalidArgumentError(
                "problem holds NaN, or an infinite coefficient. Check its constants and parameters."
            )
        self.rescaler = Rescaler(data, compiled.layout, compiled.integer)
        self.balanced = self.rescaler.with_units(self.rescaler.balanced_units())
        self._has_run = False

    def run(
        self, rescaling: Rescaling, settings: dict[str, Any], verbose: bool, costless: bool = False
    ) -> Run:
        """Solve in these units. If ``costless``, look for any feasible point."""
        data = rescaling.applied_to(self.compiled.data)
        if costless:
            data = data._replace(P=0 * data.P, c=0 * data.c)
        result = self._result(data, settings, verbose)
        gap, growth = self._gap(data, result), None
        if result.x is not None:
            growth = np.maximum(np.abs(result.x), _ZOOM_IN)
        elif _VERDICTS.get(result.status) == cp.INFEASIBLE and result.prices is not None:
            growth = np.clip(np.nan_to_num(escapes(data, result.prices)), 1, _FURTHEST)
        elif result.status in _VERDICTS:
            growth = np.full(len(data.c), _ZOOM_OUT)
        return Run(
            rescaling.undone(result),
            None if gap is None else Gap(*(number / rescaling.cost for number in gap)),
            None if growth is None else growth * rescaling.units,
        )

    def _result(self, data: ConeData, settings: dict[str, Any], verbose: bool) -> SolverResult:
        layout = self.compiled.layout
        nonsymmetric = layout.exponential or layout.power
        if self._has_run and nonsymmetric and self.compiled.solver == cp.CLARABEL:
            settings = _NONSYMMETRIC | settings
        self._has_run = True
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with threads_left_open():
                    result = self.compiled.run(data, settings, verbose)
        except Exception as failure:  # Each solver has exceptions of its own.
            raise Refusal(" ".join(f"{type(failure).__name__}: {failure}".split())) from None
        except BaseException as failure:
            if type(failure).__name__ != "PanicException":  # How Clarabel fails to factorise.
                raise
            return _FAILED
        if result.x is None:
            return result
        x = np.where(self.compiled.integer, np.round(result.x) + 0.0, result.x)
        return result._replace(x=x) if np.isfinite(x).all() else _FAILED

    def _gap(self, data: ConeData, result: SolverResult) -> Gap | None:
        compiled, x = self.compiled, result.x
        if x is None:
            return None
        if not (data.c.any() or data.P.count_nonzero()):
            return cost_at(data, x)
        checked = compiled.solver in _CHECKED_DUALS and not compiled.integer.any()
        if checked and result.prices is not None:
            return duality_gap(data, compiled.layout, self.rescaler.cone, x, result.prices)
        return cost_at(data, x) if result.status == cp.OPTIMAL else None
