"""Where the 1-norm lets a sample go: each coordinate stays, or moves to an end of its range."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import grid, grid_sizes
from dro_toolkit.rules.reductions.splitting import linked
from dro_toolkit.set_data.samples import WassersteinData


def is_separable(task: Task) -> Mask:
    """Which rows see a distance that is a sum over their coordinates."""
    return (task.form.dimension == 1) | (task.set.norm == 1)


def parts_of(task: Task) -> tuple[Form, Ints]:
    """Rows without their offsets, split by coordinates if the distance is; and their origins."""
    summands, owner = task.form.summands(with_linear=True)
    labels = linked(summands, owner, np.arange(task.space.size)) * is_separable(task)[owner]
    row, _, part = pairs(owner, labels)
    return summands.add_up(part, len(row)), row


def options_per_sample(task: Task, parts: Form, row: Ints) -> tuple[Floats, Mask, Mask]:
    """For each part: its pieces or moves, whether pieces, and whether they grow exponentially."""
    counts = piece_counts(parts)
    moves = np.where(is_separable(task)[row], grid_sizes(parts, _table(task.set)[1]), np.inf)
    written = np.isfinite(counts) & ~multiplies_out(parts)
    by_pieces = written | (counts <= moves)
    options = np.where(by_pieces, counts, moves)
    return options, by_pieces, ~written & (options > 9)


class Moves:
    """Every move of every sample for every row; ``cell`` is ``row * samples + sample``, sorted."""

    def __init__(self, form: Form, own: WassersteinData) -> None:
        self.form, self.own, n = form, own, len(own.samples)
        ends, allowed = _table(own)
        guard(grid_sizes(form, allowed) @ form.dimension * n)
        moves = grid(form.take(np.repeat(np.arange(form.size), n)), ends, allowed)
        self.cell, self.points = moves.row, moves.points
        move = owners(np.diff(self.points.indptr))
        seen = own.samples[self.cell[move] % n, self.points.indices]
        self.points.data = np.where(moves.option == 1, seen, self.points.data)
        self.distance = np.bincount(move, np.abs(self.points.data - seen), len(self.cell))

    def values(self) -> Vector:
        return at(self.form, self.cell // len(self.own.samples), self.points)

    def rays(self) -> tuple[Ints, Ints, Floats, Vector, Mask, list[cp.Constraint]]:
        """For each infinite end: row, coordinate, sign, slope, if that is infinite; constraints."""
        coordinates = self.form.touches.indices
        item, side = np.nonzero(_table(self.own)[1][coordinates][:, ::2] == 0)
        row, signs, slopes = owners(self.form.dimension)[item], 2.0 * side - 1, Slopes()
        axes = sp.csr_array(
            (signs, coordinates[item], np.arange(len(row) + 1)), (len(row), self.own.size)
        )
        return (
            row,
            coordinates[item],
            signs,
            *slopes.along(self.form, row, axes),
            slopes.constraints,
        )


def _table(own: WassersteinData) -> tuple[Floats, Floats]:
    ends = np.column_stack([own.lower, np.zeros(own.size), own.upper])
    return ends, np.isfinite(ends).astype(float)
