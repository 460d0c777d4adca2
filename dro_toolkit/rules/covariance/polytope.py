"""The probability of a polytope, from a mean and a covariance."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import NOISE
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.rules.reductions.faces import deepest_point, faces, is_intersection
from dro_toolkit.rules.scalar.numeric import NumericRule

_CERTAIN = 1e-7
"""A row that varies this little, beside its terms, lies across a singular covariance."""
_THIN = 1e-12
"""Beside its distance from the mean, a polytope this thin has no interior."""


class InsidePolytope(NumericRule):
    """``1 / (1 + d^2)``, with ``d`` the Mahalanobis distance of the mean to the event. Exact."""

    name = "distance"
    reference = "Marshall and Olkin (1960)"
    needs = "a polytope or its outside, with a known covariance on an unbounded support"

    def applies(self, task: Task) -> Rows:
        return task.set.is_correlated and task.set.is_free and is_intersection(task.form)

    def values(self, task: Task) -> Floats:
        return np.array([1 / (1 + _squared_distance(row)) for row in task.single_rows()])

    def law(self, task: Task) -> Law:
        return worst_law(task)


def _squared_distance(task: Task) -> float:
    """From the origin to the event, in coordinates whose covariance is the identity."""
    moments, strict = task.set, task.options.strict
    affine = faces(task.form, False).form
    slopes = affine.linear.value
    white, at_mean = slopes @ moments.factor, slopes @ moments.mean + affine.offset.constant
    lengths, singular = np.linalg.norm(white, axis=1), moments.factor.shape[1] < moments.size
    varies = lengths > _CERTAIN * singular * (abs(slopes) @ moments.std)
    noise = NOISE * (abs(slopes) @ np.abs(moments.mean))
    if not (at_mean > noise if strict else at_mean >= -noise)[~varies].all():
        return np.inf
    if not varies.any():
        return 0.0
    # The event is normals @ u >= distances.
    normals, distances = white[varies] / lengths[varies, None], -at_mean[varies] / lengths[varies]
    free, thin = np.full(normals.shape[1], np.inf), _THIN * np.abs(distances).max()
    depth = deepest_point(sp.csr_array(normals), -distances, -free, free)[1]
    if depth <= thin if strict else depth < -thin:
        return np.inf
    if (unit := distances.max()) <= 0:
        return 0.0
    u = cp.Variable(len(free))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u)), [normals @ u >= distances / unit])
    return solvers.solve(problem, "the distance to an event") * unit**2
