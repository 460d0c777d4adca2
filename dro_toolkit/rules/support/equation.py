"""Equations that hold on a whole support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dro_toolkit.analysis.conic import ConicRegion, Kind, product, support
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import boxed
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData
from dro_toolkit.units.rows import row_units

_FLAT = 1e-6
"""A set thinner than this, in its standard units, has no extent in that direction."""
_FLAT_ELLIPSOID = 1e-12
"""The same for an ellipsoid, whose axes are given and need no solve."""
_DEPENDENT = 1e-10
"""Relative to the largest, a singular value of a set's equations this small is zero."""
_CANCELLED = 1e-9
"""In the unit of its row, a slope along a computed direction this small is zero."""
_STEP = Step("affine-hull", True, "Gorissen, Yanikoglu and den Hertog (2015)")


def constant_value(task: Task) -> Counterpart:
    """The value at one point, subject to a zero slope along the support's affine hull. Exact.

    An affine function is constant on a set exactly if it is constant on the set's affine hull.
    """
    form = task.form
    task.on(Form.free(task.space, 0.0)).plan()  # checks the name of the method
    if not (form.is_affine & form.offset.affine & form.linear.affine).all():
        raise UnsupportedError(
            "A robust equation must be affine both in the uncertain data and in the variables. "
            "Write it as two inequalities, or keep the one that matters."
        )
    used = np.unique(form.linear.cols)
    center = np.zeros(task.space.size)
    center[used] = support(task.space, used).center
    rows, _, slopes = along_hull(form.linear, task.space).entries
    open_rows = np.flatnonzero(~slopes.numeric)
    return Counterpart(
        form.offset + form.linear.dot(center),
        [slopes.take(open_rows).expr() == 0] if open_rows.size else [],
        infinite=np.bincount(rows[slopes.numeric], minlength=task.size) > 0,
        why="the two sides differ by uncertain data that no variable can cancel. Use an "
        "inequality, or let a DecisionRule follow the data.",
        steps=(_STEP,),
    )


def along_hull(linear: Matrix, space: Space) -> Matrix:
    """The slope of each row along each direction of a basis of the affine hull."""
    used = np.unique(linear.cols)
    if not used.size:
        return linear
    blocks = list(groups(space.block[used]))
    bases = sp.block_diag([_directions(space, block, used[at]) for block, at in blocks], "csr")
    position = np.zeros(space.size, dtype=np.int64)
    position[used] = np.arange(len(used))
    linear, bases = linear.moved(position, len(used)), sp.csr_array(bases)
    slopes = product(linear, bases)
    # The basis is computed, so terms that should cancel leave a small remainder.
    sizes = row_units(linear, abs(bases).sum(axis=1))
    mixed = np.diff(bases.tocsc().indptr)[slopes.cols] > 1
    vals = slopes.vals * ~(mixed & (np.abs(slopes.vals) < _CANCELLED * sizes[slopes.rows]))
    rows, cols, shape = slopes.rows, slopes.cols, (slopes.size, slopes.width)
    return Matrix.collect(shape, rows, cols, slopes.keys, vals, slopes.leaves)


def _directions(space: Space, block: int, coordinates: Ints) -> sp.csr_array:
    """Columns that span the directions in which these coordinates of one set can move."""
    eye = sp.eye_array(len(coordinates), format="csr")
    if boxed(space)[coordinates[0]] or isinstance(space.sets[block], BudgetData):
        return eye
    region = support(space, coordinates)
    spanning = region.basis.toarray()
    scale = np.abs(spanning).max(axis=1, initial=0, keepdims=True)
    scale[scale == 0] = 1
    spanning, least = spanning / scale, _FLAT_ELLIPSOID
    if not isinstance(space.sets[block], EllipsoidData):
        spanning, least = _spanning(replace(region, basis=sp.csr_array(spanning))), _FLAT / 10
    vectors, lengths, _ = np.linalg.svd(spanning, full_matrices=False)
    vectors = vectors[:, lengths > least]
    return eye if vectors.shape[1] == len(coordinates) else sp.csr_array(scale * vectors)


def _spanning(region: ConicRegion) -> Floats:
    """Directions of the set from its center, one a column."""
    cones, matrix = region.cones, region.matrix.toarray()
    equations = cones.rows_of(Kind.ZERO)
    if cones.polyhedral and (region.offset[~equations] > 100 * _FLAT).all():
        return region.basis @ scipy.linalg.null_space(matrix[equations], rcond=_DEPENDENT)
    # Probe the part of the set near its center, each time across all directions seen so far.
    size = len(region.center)
    near = replace(region, center=np.zeros(size)).near_center(1.0)
    rng, seen, across = np.random.default_rng(0), np.empty((size, 0)), np.eye(size)
    while across.shape[1]:
        probes = (across @ np.linalg.qr(rng.standard_normal((across.shape[1],) * 2))[0]).T
        points = near.maximizers(np.vstack([probes, -probes]))
        if np.abs(points @ across).max() <= _FLAT:
            break
        vectors, lengths, _ = np.linalg.svd(np.hstack([seen, points.T]))
        rank = max(int((lengths > _FLAT).sum()), seen.shape[1] + 1)
        seen, across = vectors[:, :rank], vectors[:, rank:]
    return seen
