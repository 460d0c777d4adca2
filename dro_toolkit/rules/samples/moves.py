"""Where the 1-norm lets a sample go: each coordinate stays, or moves to an end of its range."""

from __future__ import annotations

from typing import NamedTuple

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
from dro_toolkit.set_data.transport import WassersteinData


class Choices(NamedTuple):
    """What each sample chooses among, for each summand: affine pieces, or else moves."""

    number: Floats
    by_pieces: Mask
    exponential: Mask
    """Whether the number grows exponentially with what the user wrote."""


class RecessionSlopes(NamedTuple):
    """The slope of ``row`` far along the direction ``sign`` times the axis of ``coordinate``."""

    row: Ints
    coordinate: Ints
    sign: Floats
    slopes: Vector
    infinite: Mask
    constraints: list[cp.Constraint]
    """Those on the decisions under which the other slopes are finite."""


def is_separable(task: Task) -> Mask:
    """Which rows see a distance that is a sum over their coordinates."""
    return (task.form.dimension == 1) | (task.set.norm == 1)


def separable_summands(task: Task) -> tuple[Form, Ints]:
    """Rows without their offsets, split by coordinates if the distance is; and their origins."""
    terms, owner = task.form.summands(with_linear=True)
    labels = linked(terms, owner, np.arange(task.space.size)) * is_separable(task)[owner]
    row, _, group = pairs(owner, labels)
    return terms.add_up(group, len(row)), row


def options_per_sample(task: Task, summands: Form, row: Ints) -> Choices:
    """Whichever are fewer, unless the user wrote the pieces out."""
    counts = piece_counts(summands)
    moves = np.where(is_separable(task)[row], grid_sizes(summands, _table(task.set)[1]), np.inf)
    written = np.isfinite(counts) & ~multiplies_out(summands)
    by_pieces = written | (counts <= moves)
    options = np.where(by_pieces, counts, moves)
    return Choices(options, by_pieces, ~written & (options > 9))


class Moves:
    """Every move of every sample for every row; ``cell`` is ``row * samples + sample``, sorted."""

    def __init__(self, form: Form, ball: WassersteinData) -> None:
        self.form, self.ball, n = form, ball, len(ball.samples)
        ends, allowed = _table(ball)
        guard(grid_sizes(form, allowed) @ form.dimension * n)
        moves = grid(form.take(np.repeat(np.arange(form.size), n)), ends, allowed)
        self.cell, self.points = moves.row, moves.points
        move = owners(np.diff(self.points.indptr))
        seen = ball.samples[self.cell[move] % n, self.points.indices]
        self.points.data = np.where(moves.option == 1, seen, self.points.data)
        self.distance = np.bincount(move, np.abs(self.points.data - seen), len(self.cell))

    def values(self) -> Vector:
        return at(self.form, self.cell // len(self.ball.samples), self.points)

    def recession_slopes(self) -> RecessionSlopes:
        """Return ``lim f(z + t d) / t`` as ``t`` grows, for each unbounded direction ``d``."""
        coordinates = self.form.touches.indices
        item, side = np.nonzero(_table(self.ball)[1][coordinates][:, ::2] == 0)
        row, signs, slopes = owners(self.form.dimension)[item], 2.0 * side - 1, Slopes()
        shape = (len(row), self.ball.size)
        axes = sp.csr_array((signs, coordinates[item], np.arange(len(row) + 1)), shape)
        values, infinite = slopes.along(self.form, row, axes)
        return RecessionSlopes(row, coordinates[item], signs, values, infinite, slopes.constraints)


def _table(ball: WassersteinData) -> tuple[Floats, Floats]:
    ends = np.column_stack([ball.lower, np.zeros(ball.size), ball.upper])
    return ends, np.isfinite(ends).astype(float)
