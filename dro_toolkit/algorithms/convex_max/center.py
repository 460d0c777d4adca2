"""The analytic centre of a conic set and the ellipsoids around it (Roos 2021, section 4.4.2)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import isqrt

import clarabel
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import Cones, ConicForm, Kind
from dro_toolkit.tolerances import RANK

MAX_COLUMNS = 2_000
MAX_ENTRIES = 10_000_000
"""The centre takes dense algebra, and is left out for a conic form beyond these sizes."""

Barrier = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""Maps a slack ``s`` and a matrix ``B`` to the gradient and Hessian of ``F(s + B w)`` at 0."""
_TIGHT = 1e-8
"""An inequality is tight if its slack is below this share of its terms."""
_CENTRED = 1e-7
"""Newton's method stops at this decrement."""
_FLAT_AXIS = 1e-12
"""An axis of the ellipsoid below this share of the longest is dropped."""


class _NotInterior(Exception):
    """A slack is not strictly inside its cone."""


@dataclass(frozen=True, eq=False)
class CenteredEllipsoid:
    """``center + axes @ u`` lies in the set for ``|u| <= 1`` and covers it for ``|u| <= outer``."""

    center: Floats
    axes: Floats
    outer: float


def analytic_center(form: ConicForm, clock: Clock) -> CenteredEllipsoid | None:
    """Minimise the logarithmic barrier by damped Newton steps; None if there is no interior.

    Auxiliary variables take part, and the ellipsoid is projected on the form's own columns.
    """
    rows, columns = form.matrix.shape
    wide_power = (form.cones.sizes[form.cones.kinds == Kind.POWER] > 3).any()
    if columns > MAX_COLUMNS or rows * columns > MAX_ENTRIES or wide_power:
        return None
    clock.check()
    matrix, point = form.matrix.toarray(), _inner_point(form, clock.remaining)
    slack = form.offset - matrix @ point
    if np.isnan(slack).any():
        return None
    zero, linear = (np.flatnonzero(form.cones.rows_of(k)) for k in (Kind.ZERO, Kind.NONNEG))
    linear = linear[np.isfinite(slack[linear]) & matrix[linear].any(axis=1)]
    # An inequality that is tight at an inner point is an equality in disguise.
    tight = slack[linear] <= _TIGHT * (np.abs(matrix[linear]) @ np.abs(point) + 1)
    equalities = matrix[np.r_[zero, linear[tight]]]
    basis = la.null_space(equalities) if len(equalities) else np.eye(columns)
    moves = -matrix @ basis
    cones = [(linear[~tight], _orthant), *_curved_cones(form.cones)]
    try:
        for _ in range(60):
            clock.check()
            slack = form.offset - matrix @ point
            gradient, hessian = np.zeros(basis.shape[1]), np.zeros((basis.shape[1],) * 2)
            for cone_rows, barrier in cones:
                first, second = barrier(slack[cone_rows], moves[cone_rows])
                gradient, hessian = gradient + first, hessian + second
            root = _inverse_root(hessian)
            decrement = la.norm(root.T @ gradient)
            if decrement < _CENTRED:
                break
            point = point - basis @ (root @ (root.T @ gradient)) / (1 + decrement)
    except (_NotInterior, la.LinAlgError, ValueError):
        return None
    left, lengths, _ = np.linalg.svd((basis @ root)[form.columns], full_matrices=False)
    if not lengths.any():
        return None
    count = np.count_nonzero(~tight) + form.cones.sizes[form.cones.kinds > Kind.NONNEG].sum()
    axes = (left * lengths)[:, lengths > _FLAT_AXIS * lengths.max()]
    return CenteredEllipsoid(point[form.columns], axes, count + 2 * np.sqrt(count))


def _inverse_root(hessian: Floats) -> Floats:
    """``R`` with ``R @ R.T`` the inverse, on the directions that the barrier sees."""
    scale = np.sqrt(np.diag(hessian))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = la.eigh(hessian / np.outer(scale, scale))
    seen = values > RANK
    return vectors[:, seen] / np.sqrt(values[seen]) / scale[:, None]


def _inner_point(form: ConicForm, seconds: float) -> Floats:
    """Where an interior-point method ends without an objective. The caller must check it."""
    cones = form.cones
    makers = {
        Kind.ZERO: lambda k: clarabel.ZeroConeT(1),
        Kind.NONNEG: lambda k: clarabel.NonnegativeConeT(1),
        Kind.SECOND_ORDER: lambda k: clarabel.SecondOrderConeT(cones.sizes[k]),
        Kind.SEMIDEFINITE: lambda k: clarabel.PSDTriangleConeT(isqrt(2 * cones.sizes[k])),
        Kind.EXPONENTIAL: lambda k: clarabel.ExponentialConeT(),
        Kind.POWER: lambda k: clarabel.PowerConeT(cones.exponents[cones.first[k]]),
    }
    settings, width = clarabel.DefaultSettings(), form.matrix.shape[1]
    settings.verbose, settings.time_limit = False, seconds
    listed = [makers[Kind(kind)](k) for k, kind in enumerate(cones.kinds)]
    no_cost = sp.csc_array((width, width)), np.zeros(width)
    solver = clarabel.DefaultSolver(*no_cost, form.matrix.tocsc(), form.offset, listed, settings)
    return np.array(solver.solve().x)


def _curved_cones(cones: Cones) -> Iterator[tuple[slice, Barrier]]:
    for k in np.flatnonzero(cones.kinds > Kind.NONNEG):
        first, size = cones.first[k], cones.sizes[k]
        barriers: dict[Kind, Barrier] = {
            Kind.SECOND_ORDER: _second_order,
            Kind.SEMIDEFINITE: partial(_semidefinite, isqrt(2 * size)),
            Kind.EXPONENTIAL: _exponential,
            Kind.POWER: partial(_power, cones.exponents[first]),
        }
        yield slice(first, first + size), barriers[Kind(cones.kinds[k])]


def _orthant(s: Floats, moves: Floats) -> tuple[Floats, Floats]:
    if np.any(s <= 0):
        raise _NotInterior
    scaled = moves / s[:, None]
    return -scaled.sum(axis=0), scaled.T @ scaled


def _minus_log(gap: float, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The derivatives of ``-log(gap)`` from those of ``gap``."""
    if not gap > 0:
        raise _NotInterior
    return -first / gap, np.outer(first, first) / gap**2 - second / gap


def _second_order(s: Floats, moves: Floats) -> tuple[Floats, Floats]:
    signs = np.r_[1.0, -np.ones(len(s) - 1)]
    return _minus_log(signs @ s**2, 2 * (signs * s) @ moves, 2 * (moves.T * signs) @ moves)


def _semidefinite(n: int, s: Floats, moves: Floats) -> tuple[Floats, Floats]:
    i, j = np.tril_indices(n)
    packed = np.column_stack([s, moves]).T * np.where(i == j, 1.0, np.sqrt(0.5))
    matrices = np.zeros((len(packed), n, n))
    matrices[:, i, j] = matrices[:, j, i] = packed
    inverse = la.inv(la.cholesky(matrices[0], lower=True))
    scaled = inverse @ matrices[1:] @ inverse.T
    flat = scaled.reshape(len(scaled), n * n)
    return -np.trace(scaled, axis1=1, axis2=2), flat @ flat.T


def _exponential(s: Floats, moves: Floats) -> tuple[Floats, Floats]:
    x, y, z = s
    gradient, hessian = _orthant(s[1:], moves[1:])
    bend = np.array([0, 1, -y / z]) @ moves
    slope = np.array([-1, np.log(z / y) - 1, y / z]) @ moves
    first, second = _minus_log(y * np.log(z / y) - x, slope, -np.outer(bend, bend) / y)
    return gradient + first, hessian + second


def _power(alpha: float, s: Floats, moves: Floats) -> tuple[Floats, Floats]:
    x, y, z = s
    gradient, hessian = _orthant(s[:2], moves[:2])
    mean = x**alpha * y ** (1 - alpha)
    rise = mean * np.array([alpha / x, (1 - alpha) / y, 0])
    bend = np.array([1 / x, -1 / y, 0]) @ moves
    curvature = -alpha * (1 - alpha) * mean * np.outer(bend, bend)
    for sign in (1, -1):
        first, second = _minus_log(mean + sign * z, rise @ moves + sign * moves[2], curvature)
        gradient, hessian = gradient + first, hessian + second
    return gradient, hessian
