"""A concave piecewise-linear function of a few mean-MAD coordinates with unknown dependence."""

from __future__ import annotations

import itertools

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_independent


class Orthants(Rule):
    """One point in each orthant around the mean, found by a linear programme. Exact.

    The MADs are linear inside an orthant, so by Jensen's inequality the mass there may be moved to
    its mean. The result is not convex in the decisions, so the expression must not hold variables.
    """

    name = "orthants"
    reference = "Jensen's inequality in each orthant"
    needs = "a concave piecewise-linear expression without variables"
    limit = SizeLimit(10_000, "pairs of an orthant and a piece")

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = form.concave & ~is_independent(task) & (form.fixed | task.value_only)
        return rows.any() and not task.set.at_most and rows & np.isfinite(piece_counts(-form))

    def size(self, task: Task) -> Floats:
        return 2.0 ** np.minimum(task.form.dimension, 500) * piece_counts(-task.form)

    def build(self, task: Task) -> Counterpart:
        return computed(_values, task)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        return _solve(task)[1]


def _values(task: Task) -> Floats:
    return np.array([_solve(row)[0] for row in task.single_rows()])


def _solve(task: Task) -> tuple[float, Law]:
    """Work in units of half a MAD from the mean, and of the largest slope."""
    own, touched = task.set, task.form.touches.indices.astype(np.int64)
    affine = -pieces(-task.form).form
    offsets = affine.offset.value + affine.linear.value @ own.mean
    if not touched.size:
        return offsets.min(), Discrete(touched, np.empty((1, 0)), np.ones(1))
    mean, unit = own.mean[touched], own.mad[touched] / 2
    slopes = affine.linear.value[:, touched].toarray() * unit
    base, scale = offsets.min(), np.abs(slopes).max()
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(touched))))
    reach = np.where(signs > 0, own.upper[touched] - mean, mean - own.lower[touched]) / unit

    mass, value = cp.Variable((len(signs), 1), nonneg=True), cp.Variable((len(signs), 1))
    moment = cp.Variable(signs.shape, nonneg=True)
    gains = mass @ (offsets - base)[None, :] + cp.multiply(signs, moment) @ slopes.T
    constraints = [
        value <= gains / scale,
        cp.sum(mass) == 1,
        cp.multiply(moment, 1 / reach) <= mass,
        *(cp.sum(cp.multiply(signs == side, moment), axis=0) == 1 for side in (-1, 1)),
    ]
    if own.beta is not None:
        constraints.append((signs > 0).T @ mass[:, 0] == own.beta[touched])
    best = solvers.solve(cp.Problem(cp.Maximize(cp.sum(value)), constraints), "a best case")

    # Moment without mass lies at infinity, and beta needs points strictly below the mean.
    weights = np.maximum(mass.value[:, 0], 1e-9 * (moment.value.max(axis=1) > 1e-9))
    distance = moment.value / np.maximum(weights, 1e-300)[:, None]
    nudged = np.maximum(distance, 1e-7 * (signs < 0) * (own.beta is not None))
    used = weights > 1e-12
    attained = np.allclose(weights, mass.value[:, 0], 0, 1e-12) and (nudged == distance)[used].all()
    points = np.clip(mean + signs * nudged * unit, own.lower[touched], own.upper[touched])
    return base + scale * best, Discrete(touched, points[used], weights[used], bool(attained))
