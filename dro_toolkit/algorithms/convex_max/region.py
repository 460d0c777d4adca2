"""The feasible set, compiled once: it maximises linear functions and remembers its geometry."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import INFEASIBLE_OR_UNBOUNDED
from dro_toolkit.algorithms.clock import Clock, OutOfTime
from dro_toolkit.algorithms.convex_max.center import CenteredEllipsoid, analytic_center
from dro_toolkit.algorithms.convex_max.relaxation import Relaxation
from dro_toolkit.algorithms.variables import marked, read
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import stack
from dro_toolkit.conic.solvers import solve
from dro_toolkit.errors import InvalidSetError, SolveError

_WHAT = "a linear step of maximize_convex"
_LANDMARK_PAIRS = 3
_HIGHS_FEASIBLE = 2
_WHOLE = 1e-9
"""A bound this close to an integer is that integer."""
_MIP_GAP = 1e-7
"""The relative gap at which a mixed-integer step stops."""


class Region:
    """The values of ``variables`` that satisfy ``constraints``, whose parameters must not change.

    A *point* is the flat vector of `variables` (its first `size` entries, each variable in C
    order) followed by the other variables of the constraints. One region serves any number of
    searches: the linear problem, the bounding box and the analytic centre are computed once.
    Solves overwrite the values of the variables.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        constraints: Sequence[cp.Constraint],
        clock: Clock | None = None,
    ) -> None:
        self.clock = clock or Clock()
        self.variables = list(variables)
        self.size = sum(v.size for v in variables)
        self.solves = 0
        self.cut_short = False
        """Whether a mixed-integer solve ran out of time and gave its best point so far."""
        constraints = [_fix_parameters(constraint) for constraint in constraints]
        self._direction = cp.Parameter(self.size)
        self._problem = cp.Problem(cp.Maximize(self._direction @ stack(variables)), constraints)
        listed = {id(v) for v in variables}
        others = [v for v in self._problem.variables() if id(v) not in listed]
        self.all_variables = [*variables, *others]
        self._whole = np.concatenate(
            [marked(v, "integer") | marked(v, "boolean") for v in self.all_variables]
        )
        finite_sets = any(isinstance(constraint, cp.FiniteSet) for constraint in constraints)
        self.discrete = bool(self._whole.any()) or finite_sets
        self.relaxation = Relaxation(variables, others, constraints)
        self.curved = not self.relaxation.form.cones.polyhedral
        self._bounds = None if others or finite_sets else self._plain_bounds()
        self.feasible_point = self._find_feasible_point()
        self._extremes: list[Floats | None] = []

    def maximize(self, direction: Floats) -> Floats | None:
        """A point that maximises ``direction @ x``, or None if that has no upper limit."""
        self.clock.check()
        largest = np.abs(direction).max()
        if largest == 0:
            return self.feasible_point
        if self._bounds is not None:
            lower, upper = self._bounds
            point = np.select([direction > 0, direction < 0], [upper, lower], self.feasible_point)
            return point if np.isfinite(point).all() else None
        # The simplex method takes costs below 1e-7 for zero, so it gets large ones.
        return self._solve(direction / largest * (1.0 if self.curved else 1e4))

    @property
    def bounded(self) -> bool:
        """A ray of the set ascends along a random direction or along its opposite."""
        return len(self.landmarks) == 1 + 2 * _LANDMARK_PAIRS

    @cached_property
    def landmarks(self) -> list[Floats]:
        """A few feasible points that lie far apart."""
        pairs = np.random.default_rng(0).standard_normal((_LANDMARK_PAIRS, self.size))
        for direction in [*pairs, *-pairs][len(self._extremes) :]:
            self._extremes.append(self.maximize(direction))
        return self.points_at_hand

    @property
    def points_at_hand(self) -> list[Floats]:
        """The landmarks found so far."""
        return [self.feasible_point, *(point for point in self._extremes if point is not None)]

    @cached_property
    def anchor(self) -> Floats:
        """A point well inside the convex hull."""
        return np.mean(self.landmarks, axis=0)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The smallest box around the relaxation (Roos 2021, 4.4.3); sides may be infinite."""
        if self._bounds is not None:
            return self._bounds
        if self.discrete:
            return Region(self.relaxation.variables, self.relaxation.constraints, self.clock).box
        lower = [self._reach(i, -1.0) for i in range(self.size)]
        return np.array(lower), np.array([self._reach(i, 1.0) for i in range(self.size)])

    @cached_property
    def ellipsoid(self) -> CenteredEllipsoid | None:
        return analytic_center(self.relaxation.form, self.clock) if self.bounded else None

    def _reach(self, entry: int, sign: float) -> float:
        direction = np.zeros(self.size)
        direction[entry] = sign
        try:
            point = self.maximize(direction)
        except SolveError:  # as along the side of a parabola, which is unbounded without a ray
            point = None
        return sign * np.inf if point is None else float(point[entry])

    def _plain_bounds(self) -> tuple[Floats, Floats] | None:
        """The bounds of a set that is a box, over which no solver is needed."""
        bounds = self.relaxation.box()
        if bounds is None:
            return None
        lower = np.where(self._whole, np.ceil(bounds[0] - _WHOLE) + 0.0, bounds[0])
        upper = np.where(self._whole, np.floor(bounds[1] + _WHOLE), bounds[1])
        return (lower, upper) if np.all(lower <= upper) else None

    def _find_feasible_point(self) -> Floats:
        if self._bounds is not None:
            return np.clip(0.0, *self._bounds)
        try:
            point = self._solve(np.zeros(self.size))
        except OutOfTime:
            raise SolveError(
                "No feasible point was found within the time limit; raise time_limit."
            ) from None
        if point is None:
            raise InvalidSetError(
                "The constraints are infeasible: no point satisfies them all and lies in the "
                "domain of the expression. Remove or loosen a constraint."
            )
        return point

    def _solve(self, direction: Floats) -> Floats | None:
        self._direction.value = direction
        self.solves += 1
        if self.discrete and not self.curved:
            self._branch_and_bound(share=0.1 if direction.any() else 1.0)
        else:
            solve(self._problem, _WHAT)
        if self._problem.status == cp.INFEASIBLE and direction.any():
            raise SolveError(
                f"The solve for {_WHAT} called a feasible set empty. Rescale the constraints so "
                "that their numbers are closer to 1, and try again."
            )
        if self._problem.status not in (cp.OPTIMAL, cp.USER_LIMIT):
            return None
        point = read(self.all_variables)
        return np.where(self._whole, np.round(point), point) + 0.0

    def _branch_and_bound(self, share: float) -> None:
        """One such solve can take any time, so it gets a share of what is left.

        Its best point by then still serves as a step, though it proves no local maximum.
        """
        seconds = max(share * self.clock.remaining, 0.2)
        try:
            solve(self._problem, _WHAT, cp.HIGHS, time_limit=seconds, mip_rel_gap=_MIP_GAP)
        except SolveError:
            if self._problem.status == cp.USER_LIMIT and self._holds_a_point():
                self.cut_short = True
            elif self._problem.status != INFEASIBLE_OR_UNBOUNDED:
                self.clock.check()
                if share == 1.0:
                    raise
                self._branch_and_bound(share=1.0)

    def _holds_a_point(self) -> bool:
        report = self._problem.solver_stats.extra_stats
        return getattr(report, "primal_solution_status", None) == _HIGHS_FEASIBLE


def _fix_parameters(constraint: cp.Constraint) -> cp.Constraint:
    """Put in the values of parameters that would make CVXPY compile anew for every solve."""
    if constraint.is_dcp(dpp=True):
        return constraint
    return constraint.tree_copy({id(p): cp.Constant(p.value) for p in constraint.parameters()})
