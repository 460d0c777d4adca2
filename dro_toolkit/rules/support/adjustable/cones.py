"""Nonlinear decision rules for the multipliers of a Euclidean norm or a sum of squares.

``norm(y)`` is the largest ``y @ w`` on the unit ball. The copy ``y_j`` of a linear rule needs a
height ``t_j >= y_j @ w`` on that ball. These rules add a term in ``w`` to each copy, such that the
terms cancel once they are weighted with the slacks. All functions take the copies of ``y`` as
rows of a flat matrix, and return the heights.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.rules.support.adjustable.programme import Programme

if TYPE_CHECKING:
    from dro_toolkit.rules.support.adjustable.certificate import Certificate


def lifted_norm(certificate: Certificate, y: Vector, sheet: Ints) -> Vector:
    """Rule (2.11): ``t >= y @ w + c @ w**2`` on the ball, by one small cone an entry."""
    programme, count = certificate.programme, int(certificate.sheets.counts[sheet].sum())
    width = y.size // count
    curvature = _copies(certificate, Vector.zeros(len(sheet)), sheet, np.ones(width))
    copy = np.repeat(np.arange(count), width)
    level, share = programme.variable(count), programme.variable(y.size)
    room = level.take(copy) - curvature
    programme.nonneg(level)
    # y**2 <= 4 * share * room
    legs = cp.vstack([y.expr(), (share - room).expr()])
    programme.constraints.append(cp.SOC((share + room).expr(), legs, axis=0))
    return level + share.add_up(copy, count)


def quadratic_norm(certificate: Certificate, y: Vector, sheet: Ints) -> Vector:
    """Rule (2.32): ``t >= y @ w + w @ C @ w`` on the ball, by the S-lemma."""
    programme, count = certificate.programme, int(certificate.sheets.counts[sheet].sum())
    diagonal = _diagonal(y.size // count)
    curvature = _copies(certificate, Vector.zeros(len(sheet)), sheet, diagonal)
    level = programme.variable(count)
    programme.nonneg(level)
    identity = level.take(np.repeat(np.arange(count), len(diagonal))) * np.tile(diagonal, count)
    return level + _fraction(programme, y * 0.5, identity - curvature, count)


def quadratic_squares(certificate: Certificate, y: Vector, sheet: Ints, scale: Vector) -> Vector:
    """The same for ``y @ y``: ``t >= y @ inv(R) @ y``, with copies ``R`` of the identity."""
    count = int(certificate.sheets.counts[sheet].sum())
    matrices = _copies(certificate, scale, sheet, _diagonal(y.size // count))
    return _fraction(certificate.programme, y, matrices, count)


def _diagonal(width: int) -> Floats:
    """The upper triangle of the identity."""
    return np.eye(width)[np.triu_indices(width)]


def _copies(certificate: Certificate, scale: Vector, sheet: Ints, pattern: Floats) -> Vector:
    """Free copies of the constant vectors ``scale[i] * pattern``, facets first."""
    entry = np.repeat(np.arange(len(sheet)), len(pattern))
    target = certificate.constant(scale.take(entry) * np.tile(pattern, len(sheet)))
    copies = certificate.split(target, sheet[entry], wanted=np.ones(len(entry), dtype=bool))
    return copies.take(certificate.sheets.side_by_side(sheet, len(pattern)))


def _fraction(programme: Programme, y: Vector, triangles: Vector, count: int) -> Vector:
    """Bounds ``t >= y @ inv(R) @ y`` for ``count`` vectors ``y`` and upper triangles ``R``."""
    width, heights = y.size // count, programme.variable(count)
    inner = triangles.size // count
    place = np.zeros((width + 1, width + 1), dtype=np.int64)
    place[np.triu_indices(width)] = np.arange(inner)
    place[:, width] = inner + np.arange(width + 1)
    place = np.triu(place) + np.triu(place, 1).T
    columns = np.hstack([np.arange(v.size).reshape(count, -1) for v in (triangles, y, heights)])
    columns += np.repeat([0, triangles.size, triangles.size + y.size], [inner, width, 1])
    entries = Vector.stack([triangles, y, heights])
    for row in columns:
        programme.constraints.append(entries.take(row[place.ravel()]).expr(place.shape) >> 0)
    return heights
