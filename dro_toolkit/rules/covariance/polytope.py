"""The probability of a polytope, or of its outside, from a mean and a covariance.

Both rules work in whitened coordinates ``u``, with mean 0 and the identity as covariance. There a
part of a law can be completed exactly if its moment matrix is below the identity.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import NOISE
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.planning.rule import Rows, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.faces import deepest_point, faces, is_intersection, is_union
from dro_toolkit.rules.scalar.numeric import NumericRule
from dro_toolkit.rules.scalar.projection import is_correlated
from dro_toolkit.set_data.second_moments import ChebyshevData

_INSIDE = 1e-7
"""How far inside the event, in standard deviations, the points of a law are put."""
_SMALLEST_COST = 10_000
"""What one matrix inequality costs at least, since each is a constraint of its own to compile."""


class _Faces(NamedTuple):
    """Face ``k`` holds where ``normals[k] @ u >= distances[k]``, with unit normals."""

    normals: Floats
    distances: Floats


class _Part(NamedTuple):
    """The worst probability, and the points in the event that carry it."""

    value: float
    points: Floats
    weights: Floats


class _Polytope(NumericRule):
    needs = "a polytope or its outside, with a known covariance on an unbounded support"
    union: ClassVar[bool]

    def applies(self, task: Task) -> Rows:
        if not is_correlated(task.set) or task.set.confined.any():
            return False
        return is_union(task.form) if self.union else is_intersection(task.form)

    def part(self, found: _Faces, strict: bool) -> _Part:
        raise NotImplementedError

    def values(self, task: Task) -> Floats:
        return np.array([self._solved(row).value for row in task.single_rows()])

    def law(self, task: Task) -> Law:
        self.require_size(task)
        part = self._solved(task)
        if not len(part.weights):
            return Product([])
        return _completed(task.set, part, part.value < 1 and not task.options.strict)

    def _solved(self, task: Task) -> _Part:
        own, strict = task.set, task.options.strict
        affine = faces(task.form, self.union).form
        slopes = affine.linear.value
        white, at_mean = slopes @ own.factor, slopes @ own.mean + affine.offset.constant
        sizes, singular = np.linalg.norm(white, axis=1), own.factor.shape[1] < own.size
        varies = sizes > 1e-7 * singular * (abs(slopes) @ own.std)
        noise = NOISE * (abs(slopes) @ np.abs(own.mean))
        settled = (at_mean > noise if strict else at_mean >= -noise)[~varies]
        if (settled.any() if self.union else not settled.all()) or not varies.any():
            return _nowhere(float(settled.any() if self.union else settled.all()))
        sizes = sizes[varies]
        found = _Faces(white[varies] / sizes[:, None], -at_mean[varies] / sizes)
        return self.part(found, strict)


class InsidePolytope(_Polytope):
    """``1 / (1 + d^2)``, with ``d`` the Mahalanobis distance of the mean to the event. Exact."""

    name = "distance"
    reference = "Marshall and Olkin (1960)"
    union = False

    def part(self, found: _Faces, strict: bool) -> _Part:
        normals, distances = found
        free = np.full(normals.shape[1], np.inf)
        inner, depth = deepest_point(sp.csr_array(normals), -distances, -free, free)
        noise = 1e-12 * np.abs(distances).max()
        if depth <= noise if strict else depth < -noise:
            return _nowhere(0.0)
        nearest, unit = np.zeros(len(free)), distances.max()
        if unit > 0:
            point = cp.Variable(len(free))
            problem = cp.Problem(
                cp.Minimize(cp.sum_squares(point)), [normals @ point >= distances / unit]
            )
            if np.isinf(solvers.solve(problem, "the distance to an event")):
                return _nowhere(0.0)
            nearest = point.value * unit
        value = 1 / (1 + float(nearest @ nearest))
        moved = nearest + _INSIDE * (inner - nearest)
        return _Part(value, moved[None, :], np.array([value]))


class OutsidePolytope(_Polytope):
    """One point beyond each face, with as much mass as the moments allow: an SDP. Exact.

    It is one matrix inequality a face, or a larger one for all faces, whichever is cheaper, in the
    span of the normals.
    """

    name = "semidefinite"
    reference = "Vandenberghe, Boyd and Comanor (2007)"
    union = True
    limit = SizeLimit(30_000_000, "entries in the solver's linear system")

    def size(self, task: Task) -> Floats:
        count = piece_counts(task.form)
        return np.minimum(*_costs(np.minimum(task.form.dimension, count), count))

    def part(self, found: _Faces, strict: bool) -> _Part:
        normals, distances = found
        if distances.min() <= 0:
            return _Part(1.0, _INSIDE * normals[[distances.argmin()]], np.ones(1))
        _, sizes, basis = np.linalg.svd(normals, full_matrices=False)
        basis = basis[sizes > 1e-13 * sizes[0]]
        (count, _), order = normals.shape, len(basis)
        # A point at distance r with mass p is held as the pair (p r, p r^2), which is near 1.
        reach = np.maximum(distances, 1)
        mass, moment = cp.Variable(count, nonneg=True), cp.Variable((count, order))
        columns = cp.hstack([moment, cp.reshape(mass / reach, (count, 1), order="F")])
        beyond = cp.sum(cp.multiply(normals @ basis.T, moment), axis=1)
        constraints = [beyond >= cp.multiply(distances / reach, mass), *_fitting(columns, mass)]
        shares = (reach.min() / reach) ** 2
        total = solvers.solve(cp.Problem(cp.Maximize(shares @ mass), constraints), "a probability")
        used = mass.value > 1e-7
        points = (moment.value[used] * (reach / mass.value)[used, None]) @ basis
        short = distances[used] + _INSIDE - (points * normals[used]).sum(axis=1)
        points += np.maximum(short, 0)[:, None] * normals[used]
        return _Part(min(total / reach.min() ** 2, 1.0), points, (mass.value / reach**2)[used])


def _nowhere(value: float) -> _Part:
    return _Part(value, np.empty((0, 0)), np.empty(0))


def _costs(order: Floats, count: Floats) -> tuple[Floats, Floats]:
    """The squared sizes of the cones: with one inequality, and with one a face."""
    together, each = (order + count + 1.0) ** 4 / 4, (order + 2.0) ** 4 / 4
    return np.maximum(together, _SMALLEST_COST), (count + 1) * np.maximum(each, _SMALLEST_COST)


def _fitting(columns: cp.Expression, mass: cp.Variable) -> list[cp.Constraint]:
    """``sum of outer(columns[k], columns[k]) / mass[k]`` is at most the identity."""
    count, width = columns.shape
    together, apart = _costs(np.array(width - 1), np.array(count))
    if together <= apart:
        return [cp.bmat([[np.eye(width), columns.T], [columns, cp.diag(mass)]]) >> 0]
    blocks = [cp.Variable((width + 1, width + 1), PSD=True) for _ in range(count)]
    edges = cp.hstack([columns, cp.reshape(mass, (count, 1), order="F")])
    total = cp.sum([block[:width, :width] for block in blocks])
    return [cp.vstack([block[width] for block in blocks]) == edges, np.eye(width) - total >> 0]


def _completed(own: ChebyshevData, part: _Part, attained: bool) -> Law:
    """Add points that carry the rest of the mass, the mean and the covariance."""
    lifted = np.column_stack([part.points, np.ones(len(part.weights))])
    largest = np.linalg.eigvalsh((lifted.T * part.weights) @ lifted)[-1]
    weights = part.weights * (1 - 1e-9) / max(largest, 1)
    rest = 1 - weights.sum()
    centre = -weights @ part.points / rest
    spare = np.eye(len(centre)) - (part.points.T * weights) @ part.points
    sizes, axes = np.linalg.eigh(spare - rest * np.outer(centre, centre))
    steps = (axes * np.sqrt(np.maximum(sizes, 0) * len(sizes) / rest)).T
    points = np.vstack([part.points, centre + steps, centre - steps])
    weights = np.append(weights, np.full(2 * len(steps), rest / (2 * len(steps))))
    return Discrete(np.arange(own.size), own.mean + points @ own.factor.T, weights, attained)
