"""Whether an affine matrix ``S(z)`` is positive semidefinite on the whole support.

That is hard to decide in general, even on a box (Ben-Tal and Nemirovski 2002). Each function here
bounds the least eigenvalue from below in some case, and the best bound counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import support
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.errors import SolveError
from dro_toolkit.rules.support.corners import Corners
from dro_toolkit.rules.support.quadratic import ball_of
from dro_toolkit.set_data.samples import BallData

ALLOWED = 1e-8
"""Beside the diagonal, a negative eigenvalue of this size is the error of an inner solve."""
_MOST_ENTRIES = 2_000_000
"""The most entries in all the matrices at the vertices."""
_CANCELLED = 1e-10
"""Beside the slopes of ``S``, what is left of one after a cone is taken off counts as zero."""


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """The symmetric matrix with the flat entries ``constant + slopes @ z``."""

    space: Space
    constant: Floats
    slopes: sp.csr_array

    @classmethod
    def of(cls, entries: Form) -> AffineMatrix:
        """The symmetric part of a matrix of numbers that is affine in z."""
        order = isqrt(entries.size)
        mirror = np.arange(entries.size).reshape(order, order).T.ravel()
        constant, slopes = entries.offset.constant, entries.linear.value
        slopes = sp.csr_array(slopes + slopes[mirror]) / 2
        slopes.eliminate_zeros()
        return cls(entries.space, (constant + constant[mirror]) / 2, slopes)

    @property
    def order(self) -> int:
        return isqrt(len(self.constant))

    @property
    def used(self) -> Ints:
        return np.unique(self.slopes.indices).astype(np.int64)

    def at(self, z: Floats) -> Floats:
        return (self.constant + self.slopes @ z).reshape(self.order, self.order)

    @property
    def ranges(self) -> tuple[Floats, Floats]:
        """The least and the largest value of each entry on the box around the support."""
        space, entries, size = self.space, self.slopes.tocoo(), len(self.constant)
        ends = entries.data * np.array([space.lower, space.upper])[:, entries.col]
        low, high = (
            (self.constant + np.bincount(entries.row, end, size)).reshape(self.order, self.order)
            for end in np.sort(ends, axis=0)
        )
        return low, high

    @property
    def units(self) -> Floats:
        """The typical size of each diagonal entry; positive."""
        moves = (abs(self.slopes) @ self.space.spread).reshape(self.order, self.order)
        sizes = np.abs(self.at(self.space.center)) + moves
        return np.where(np.diag(sizes) > 0, np.diag(sizes), sizes.max() or 1.0)

    def in_units(self) -> AffineMatrix:
        """The matrix divided on both sides by the roots of its `units`."""
        factors = 1 / np.sqrt(np.outer(self.units, self.units)).ravel()
        slopes = sp.csr_array(sp.diags_array(factors) @ self.slopes)
        return AffineMatrix(self.space, factors * self.constant, slopes)


def shortfall(matrix: AffineMatrix) -> float:
    """A ``d >= 0`` such that ``S(z) + d diag(units)`` is positive semidefinite; inf if none."""
    standard, best = matrix.in_units(), -np.inf
    scale = 1 / np.sqrt(matrix.units)
    for bound in (_by_ranges, _by_ball, partial(_by_cones, scale=scale), _by_vertices):
        with suppress(SolveError):
            best = max(best, bound(standard))
        if best >= -ALLOWED:
            return 0.0
    return -best


def least_eigenvalue(matrices: Floats) -> float:
    """Of one symmetric matrix, or of several."""
    return float(np.linalg.eigvalsh(matrices)[..., 0].min())


def _by_ranges(matrix: AffineMatrix) -> float:
    """The diagonal at its least, and the rest within a radius of its middle (Rohn 1994)."""
    (low, high), diagonal = matrix.ranges, np.eye(matrix.order, dtype=bool)
    high = np.where(diagonal, low, high)
    if not np.isfinite([low, high]).all():
        return -np.inf
    return least_eigenvalue((low + high) / 2) + least_eigenvalue((low - high) / 2)


def _by_ball(matrix: AffineMatrix) -> float:
    """No move has a spectral norm above its Frobenius norm, which is largest along one axis."""
    if (ball := ball_of(matrix.space)) is None:
        return -np.inf
    moves = abs(matrix.slopes @ ball.basis)
    largest = np.sqrt(moves.sum(axis=0).max() * moves.sum(axis=1).max())
    if np.prod(moves.shape) <= _MOST_ENTRIES:
        largest = np.linalg.norm((matrix.slopes @ ball.basis).toarray(), 2)
    return least_eigenvalue(matrix.at(ball.center)) - largest


def _by_vertices(matrix: AffineMatrix) -> float:
    """The least eigenvalue is concave, so it is least at a vertex, if no ray lowers it."""
    space, used, order = matrix.space, matrix.used, matrix.order
    if len(space.sets) == 1 and isinstance(space.sets[0], BallData) and space.sets[0].on_samples:
        return min(least_eigenvalue(matrix.at(point)) for point in space.sets[0].points)
    touching = Form(
        space, Vector.zeros(1), Matrix.of((1, space.size), 0 * used, used, 1.0 + 0 * used)
    )
    corners = Corners(touching)
    if corners.totals[0] * order**2 > _MOST_ENTRIES:
        return -np.inf
    rays = (corners.rays()[1] @ matrix.slopes.T).toarray().reshape(-1, order, order)
    if any(least_eigenvalue(ray) < -_CANCELLED * np.abs(ray).max() for ray in rays):
        return -np.inf
    at_vertices = matrix.constant + (corners.points() @ matrix.slopes.T).toarray()
    return least_eigenvalue(at_vertices.reshape(-1, order, order))


def _by_cones(matrix: AffineMatrix, scale: Floats) -> float:
    """Write ``S`` as a multiple of what the set holds in a semidefinite cone, plus a remainder.

    The remainder must be constant but for a multiple of the identity. That covers ``S >> floor``
    and a bound on the spectral norm of ``S - center``. Both are as the user states them, before
    the rows and columns of ``matrix`` were multiplied by ``scale``.
    """
    region, best = support(matrix.space), -np.inf
    slopes = sp.csr_array(matrix.slopes @ region.basis)
    moving, identity = np.diff(slopes.tocsc().indptr) > 0, np.diag(scale**2).reshape(-1, 1)
    for constant, held in _held_matrices(region, scale):
        size = held.power(2).sum(axis=0) @ moving
        weight = slopes.multiply(held).sum() / size if size else 0.0
        rest = sp.csr_array(slopes - weight * held)
        shift = (rest.T @ identity).ravel() / np.sum(identity**2)
        left = rest - sp.csr_array(identity) @ sp.csr_array(shift[None, :])
        noise = _CANCELLED * abs(slopes).max()
        if weight > 0 and abs(left).max() <= noise:
            shift *= np.abs(shift) * identity.max() > noise
            along = replace(region, center=np.zeros(1), basis=sp.csr_array(shift[None, :]))
            least = along.maximizers(-np.ones((1, 1)))[0, 0]
            if not np.isnan(least):
                remainder = matrix.at(region.center) - weight * constant
                best = max(best, least_eigenvalue(remainder + least * np.diag(scale**2)))
    return best


def _held_matrices(region: ConicRegion, scale: Floats) -> Iterator[tuple[Floats, sp.csr_array]]:
    """Matrices ``constant + slopes @ v`` that are semidefinite in the region, times ``scale``."""
    cones, order, eye = region.cones, len(scale), sp.diags_array(scale, format="csr")
    for cone in np.flatnonzero(cones.kinds == Kind.SEMIDEFINITE):
        whole = isqrt(2 * int(cones.sizes[cone]))
        place = np.zeros((whole, whole), dtype=np.int64)
        place[np.tril_indices(whole)] = cones.first[cone] + np.arange(cones.sizes[cone])
        rows = np.maximum(place, place.T).ravel()
        factors = np.where(np.eye(whole, dtype=bool), 1.0, np.sqrt(0.5)).ravel()
        sides = {order: [eye], 2 * order: [sp.hstack([eye, sign * eye]) for sign in (1, -1)]}
        for side in sides.get(whole, []):
            both = sp.csr_array(sp.kron(side, side, format="csr") @ sp.diags_array(factors))
            constant = (both @ region.offset[rows]).reshape(order, order)
            yield constant, sp.csr_array(-both @ region.matrix[rows])
