"""Laws on a few points, as a convex programme in their masses and first moments.

Replacing part of a law by its mean keeps it in either set. So one point for each affine piece, or
for each convex part of an event, is enough for a worst case.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.pieces import pieces
from dro_toolkit.arrays import Floats
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.second_moments import DelageYeData

_NO_MASS, _FAR_MASS = 1e-8, 1e-6


class Points:
    """Point ``k`` is ``center + basis @ moments[k] / masses[k]``, for the rows of ``affine``.

    In those coordinates the rows are ``offsets + slopes @ u``.
    """

    def __init__(self, own: Any, affine: Form, count: int) -> None:
        self.own, linear = own, affine.linear.value
        self.offsets = affine.offset.value + linear @ own.center
        if isinstance(own, DelageYeData):
            self.coordinates, self.basis = np.arange(own.size), own.factor
            if own.is_free:
                self.basis = self.basis @ row_space(linear @ self.basis).T
        else:
            self.coordinates = np.unique(affine.linear.cols)
            self.basis = np.diag(own.mad[self.coordinates])
        self.slopes = linear[:, self.coordinates] @ self.basis
        self.masses = cp.Variable(count, nonneg=True)
        self.moments = cp.Variable((count, self.basis.shape[1]))

    def faces(self) -> tuple[Floats, Floats]:
        """The support as ``room + normals @ u >= 0``."""
        own, at = self.own, self.coordinates
        room = np.concatenate([(own.center - own.lower)[at], (own.upper - own.center)[at]])
        normals = np.vstack([self.basis, -self.basis])
        sizes = np.linalg.norm(normals, axis=1)
        kept = np.isfinite(room) & (sizes > 0)
        return room[kept] / sizes[kept], normals[kept] / sizes[kept, None]

    def maximise(self, gain: cp.Expression, constraints: list[cp.Constraint]) -> float:
        """The largest ``gain`` over the laws of the set, or limits of them."""
        self.gain, self.extra = gain, constraints
        problem = cp.Problem(cp.Maximize(gain), [*self._in_set(), *constraints])
        value = solvers.solve(problem, "a worst-case law")
        if not np.isfinite(value):
            raise SolveError("No worst-case law was found; rescale the data and try again.")
        return value

    def law(self, attained: bool = True) -> Discrete:
        """The law that the last solve found. What it sent to infinity is given a little mass."""
        escaped = (self.masses.value < _NO_MASS) & (np.abs(self.moments.value).max(axis=1) > 1e-7)
        if escaped.any() and not isinstance(self.own, DelageYeData):
            attained = False
            self.maximise(self.gain, [*self.extra, self.masses[escaped] >= _FAR_MASS])
        kept, own, at = self.masses.value >= _NO_MASS, self.own, self.coordinates
        masses = self.masses.value[kept]
        points = own.center[at] + self.moments.value[kept] / masses[:, None] @ self.basis.T
        points = np.clip(points, own.lower[at], own.upper[at])
        return Discrete(at, points, masses / masses.sum(), attained)

    def _in_set(self) -> list[cp.Constraint]:
        own, masses, moments = self.own, self.masses, self.moments
        room, normals = self.faces()
        constraints, mean = [cp.sum(masses) == 1], cp.sum(moments, axis=0)
        if room.size:
            constraints.append(cp.outer(masses, room) + moments @ normals.T >= 0)
        if not isinstance(own, DelageYeData):
            at = self.coordinates
            low, high = ((end - own.center)[at] / own.mad[at] for end in own.means)
            return [*constraints, mean >= low, mean <= high, cp.sum(cp.abs(moments), axis=0) <= 1]
        identity = np.eye(moments.shape[1])
        second = cp.bmat([[identity, moments.T], [moments, cp.diag(masses)]]) >> 0
        return [*constraints, second, cp.norm(mean) <= own.drift if own.drift else mean == 0]


def row_space(matrix: Floats) -> Floats:
    """Orthonormal rows that span those of ``matrix``; at least one."""
    _, sizes, basis = np.linalg.svd(matrix, full_matrices=False)
    return basis[: max(1, int(np.count_nonzero(sizes > 1e-13 * sizes[0])))]


def pieces_law(task: Task) -> Discrete:
    """The worst law for the expectation of a maximum of affine pieces."""
    affine = pieces(task.form).form
    found = Points(task.set, affine, affine.size)
    offsets, scale = found.offsets - found.offsets.max(), np.abs(found.slopes).max() or 1.0
    found.maximise((offsets @ found.masses + cp.vdot(found.slopes, found.moments)) / scale, [])
    return found.law()


def tail_law(task: Task) -> Discrete:
    """The worst law for the CVaR of an affine row; a quantile needs a little more in the tail."""
    reached, eps = task.operator == "cvar", float(task.eps[0])
    found = Points(task.set, task.form, 2)
    share = eps if reached else eps + 1e-6 * min(eps, 1 - eps)
    slopes = found.slopes[0] / (np.abs(found.slopes).max() or 1.0)
    found.maximise(slopes @ found.moments[0] / np.sqrt(eps), [found.masses[0] == share])
    return found.law(reached)
