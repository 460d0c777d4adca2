"""A feasible set without its integrality, on variables of its own. It serves the starts only."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.variables import marked, read
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import ConicForm, Kind, conic_form, stack
from dro_toolkit.conic.solvers import solve
from dro_toolkit.errors import SolveError


class Relaxation:
    """The continuous relaxation. A question that its solver cannot settle is answered None."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        others: Sequence[cp.Variable],
        constraints: Sequence[cp.Constraint],
    ) -> None:
        self._copies: dict[int, cp.Variable] = {}
        self.constraints: list[cp.Constraint] = []
        for variable in [*variables, *others]:
            self._relax(variable)
        self.variables = [self._copies.get(id(v), v) for v in variables]
        for constraint in constraints:
            if isinstance(constraint, cp.FiniteSet):
                entries, allowed = (self._copy(arg) for arg in constraint.args)
                self.constraints += [entries >= cp.min(allowed), entries <= cp.max(allowed)]
            else:
                self.constraints.append(self._copy(constraint))

    @cached_property
    def form(self) -> ConicForm:
        return conic_form(self.variables, self.constraints)

    def box(self) -> tuple[Floats, Floats] | None:
        """The bounds, if the constraints are bounds on single entries and nothing else."""
        form, size = self.form, len(self.form.columns)
        only_bounds = np.all(np.diff(form.matrix.indptr) == 1)
        if not only_bounds or form.matrix.shape != (form.cones.rows_of(Kind.NONNEG).sum(), size):
            return None
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        columns, above = form.matrix.indices, form.matrix.data > 0
        limits = form.offset / form.matrix.data + 0.0
        np.minimum.at(upper, columns[above], limits[above])
        np.maximum.at(lower, columns[~above], limits[~above])
        return lower[form.columns], upper[form.columns]

    def minimizer(self, expr: cp.Expression, constrained: bool, clock: Clock) -> Floats | None:
        """Where ``expr`` is least, over the set or over all of its domain."""
        objective = cp.Minimize(self._copy(expr) + 0 * cp.sum(stack(self.variables)))
        problem = cp.Problem(objective, self.constraints if constrained else [])
        return read(self.variables) if _attained(problem, clock, ignore_dpp=True) else None

    def far_crossing(self, origin: Floats, through: Floats, clock: Clock) -> Floats | None:
        """Where the line through two points leaves the set, at the end further from ``origin``."""
        problem, base, heading = self._line
        length = np.linalg.norm(through - origin)
        if not length > 0:
            return None
        base.value, ends = origin, []
        for sign in (1, -1):
            heading.value = sign * (through - origin) / length
            if _attained(problem, clock):
                ends.append(read(self.variables))
        return max(ends, key=lambda end: float(np.linalg.norm(end - origin)), default=None)

    @cached_property
    def _line(self) -> tuple[cp.Problem, cp.Parameter, cp.Parameter]:
        entries, distance = stack(self.variables), cp.Variable()
        base, heading = cp.Parameter(entries.size), cp.Parameter(entries.size)
        on_line = entries == base + heading * distance
        return cp.Problem(cp.Maximize(distance), [*self.constraints, on_line]), base, heading

    def _relax(self, variable: cp.Variable) -> None:
        boolean = np.flatnonzero(marked(variable, "boolean"))
        if boolean.size or marked(variable, "integer").any():
            attributes = {**variable.attributes, "integer": False, "boolean": False}
            copy = self._copies[id(variable)] = cp.Variable(variable.shape, **attributes)
            if boolean.size:
                self.constraints += [stack([copy])[boolean] >= 0, stack([copy])[boolean] <= 1]

    def _copy(self, node: Any) -> Any:
        return node.tree_copy(self._copies) if self._copies else node


def _attained(problem: cp.Problem, clock: Clock, **settings: Any) -> bool:
    clock.check()
    try:
        value = solve(problem, "a start", cp.CLARABEL, time_limit=clock.remaining, **settings)
    except SolveError:
        return False
    return problem.status == cp.OPTIMAL and not np.isnan(value)
