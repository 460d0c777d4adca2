"""Affine rows over any support, by conic duality."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.conic import support, supports
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.duality import support_function
from dro_toolkit.rules.support.affine import AffineRule
from dro_toolkit.rules.support.base import point_mass, tied, unbounded


class AffineByDuality(AffineRule):
    """``sup {c @ v : d - D v in K} = inf {d @ y : D.T y = c, y in K*}``. Exact.

    See Ben-Tal, El Ghaoui and Nemirovski (2009, Theorem 1.3.4). Duality is strong for a support
    that is polyhedral, bounded or strictly feasible. Each row gets one multiplier for each row of
    the support's conic form that is linked to its coordinates; a row of numbers is solved at once.
    """

    name = "duality"
    reference = "Ben-Tal, El Ghaoui and Nemirovski (2009), Theorem 1.3.4"
    needs = "an affine expression"

    def largest(self, linear: Matrix, task: Task) -> Counterpart:
        known, rest = np.flatnonzero(linear.numeric), np.flatnonzero(~linear.numeric)
        counterparts = []
        if known.size:
            counterparts.append((known, Counterpart.of(_numbers(linear.take(known), task.space))))
        if rest.size:
            counterparts.append((rest, _through_dual(linear.take(rest), task.space)))
        return replace(Counterpart.gather(linear.size, counterparts), why=unbounded(task.space))

    def law(self, task: Task) -> Law:
        coordinates = tied(task.space, task.form.linear.cols)
        slopes = task.form.linear.value[:, coordinates].toarray()
        return point_mass(coordinates, support(task.space, coordinates).maximizers(slopes)[0])


def _through_dual(linear: Matrix, space: Space) -> Counterpart:
    rows, cols, values = linear.entries
    counterpart = support_function(supports(space, rows, cols), rows, values, linear.size)
    endless = np.isinf(space.upper - space.lower)[linear.cols]
    suspects = np.flatnonzero(linear.rows_with(endless))
    infinite = np.zeros(linear.size, dtype=bool)
    if suspects.size:
        infinite[suspects] = _never_finite(linear.take(suspects), space)
    return replace(counterpart, infinite=infinite)


def _never_finite(linear: Matrix, space: Space) -> Mask:
    """The rows whose dual has no solution even if each open coefficient is chosen freely."""
    rows, cols, values = linear.entries
    slopes = values * values.numeric + Vector.of(cp.Variable(values.size)) * ~values.numeric
    constraints = support_function(
        supports(space, rows, cols), rows, slopes, linear.size
    ).constraints
    if solvers.solve(cp.Problem(cp.Minimize(0), constraints), "an unbounded support") < np.inf:
        return np.zeros(linear.size, dtype=bool)
    if linear.size == 1:
        return np.ones(1, dtype=bool)
    halves = np.array_split(np.arange(linear.size), 2)
    return np.concatenate([_never_finite(linear.take(half), space) for half in halves])


def _numbers(linear: Matrix, space: Space) -> Floats:
    """One solve serves all rows that are positive multiples of each other."""
    first, factor = linear.representatives()
    distinct, position = np.unique(2 * first + (factor < 0), return_inverse=True)
    used = np.unique(linear.cols)
    slopes = linear.take(distinct // 2).value[:, used].toarray() * (-1.0) ** distinct[:, None]
    largest = (slopes * support(space, used).maximizers(slopes)).sum(axis=1)
    return np.where(np.isnan(largest), np.inf, largest)[position] * np.abs(factor)
