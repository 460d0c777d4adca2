"""The expectation of a maximum of affine pieces that depend on the decisions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.leaves import Named
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.shape import assignments
from dro_toolkit.bounds.shape.cells import Atoms, cells_for, spread
from dro_toolkit.bounds.shape.facets import quadratic_part
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.bounds.shape.scalar import Scalar
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation, whitened
from dro_toolkit.rules.shape import lines
from dro_toolkit.rules.shape.affine import DEFAULT_ACCURACY, skew_angle
from dro_toolkit.rules.shape.scalar import PAPER
from dro_toolkit.rules.shape.whitening import WhitenedRows
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.units.rows import row_units

_FEWEST_CELLS, _MOST_CELLS = 6, 2000
_MOST_PIECES = 16
_FEWEST_HINGE_CELLS = 32
_LEAST_FLOOR = 1e-6
"""A hinge of ``T`` that is smaller than this need not keep its relative accuracy."""
MAX_ORDER = 80
"""The most rows in the matrix inequality: one a coordinate and one a piece."""


class Discretised(Rule):
    """Replace ``T`` in the loss by a discrete law that is more spread. Safe, and convergent.

    The moments of ``Z`` keep their true values. The loss averaged over the atoms is a maximum of
    affine functions of ``Z``, one for each way to share the atoms among the pieces, whose worst
    case over a mean and a covariance is known. If ``E (T - t)^+`` rises by at most ``gap``, the
    bound is too high by at most ``gap * E (max_k - min_k) a_k @ (z - mode)``.
    """

    name = "discretised"
    reference = f"{PAPER}, Theorem 1; Edmundson (1956) and Madansky (1959)"
    exact = False
    limit = SizeLimit(200_000, "assignments of atoms to pieces", free=200)

    ordered: ClassVar[bool]
    """Whether the pieces differ along one direction, and so take the atoms in order of slope."""
    usual: ClassVar[int]
    """The most assignments for one row, unless the user asks for an accuracy or a size."""

    def size(self, task: Task) -> Floats:
        sizes = np.empty(task.size)
        for count, rows, atoms in self._groups(task):
            sizes[rows] = assignments.count(len(atoms.mass) - 1, count, self.ordered)
        return sizes

    def build(self, task: Task) -> Counterpart:
        by_count, gap = [], 0.0
        for count, rows, atoms in self._groups(task):
            shares = assignments.shares(atoms, count, self.ordered)
            by_count.append((rows, self._bound(task.take(rows), *shares)))
            gap = max(gap, atoms.gap)
        note = (
            f"The expectation exceeds its worst case by at most {gap:.1e} times the mean distance "
            "between the highest and the lowest piece, each measured from its value at the mode; "
            "set accuracy to change that."
        )
        return replace(Counterpart.gather(task.size, by_count), note=note)

    def _bound(self, task: Task, mass: Floats, moment: Floats) -> Counterpart:
        """The counterpart of rows with equally many pieces.

        Under assignment ``j``, piece ``k`` gets the probability ``mass[j, k]`` and the partial
        mean ``moment[j, k]`` of ``T``.
        """
        raise NotImplementedError

    def _is_small(self, task: Task) -> Rows:
        """The rows with so few pieces that they can afford the fewest cells."""
        counts = piece_counts(task.form)
        small = [k for k in range(2, _MOST_PIECES + 1) if self._fits(task, _FEWEST_CELLS, k)]
        return np.isin(counts, [2, *small])

    def _fits(self, task: Task, cells: int, count: int) -> bool:
        """Whether ``count`` pieces have few enough assignments of the atoms of these cells."""
        asked = task.options.accuracy or task.options.max_size
        most = self.limit.of(task) / task.size
        budget = most if asked else min(self.usual, max(most, 200))
        return assignments.count(cells + 2, count, self.ordered) <= budget

    def _groups(self, task: Task) -> Iterator[tuple[int, Ints, Atoms]]:
        """Each number of pieces, its rows, and the atoms that they can afford."""
        generator, accuracy = task.set.generator, (task.options.accuracy or DEFAULT_ACCURACY)
        angle = skew_angle(task.set, np.unique(task.form.touches.indices))
        # A narrow T gains little on Chebyshev, and the gap must not eat that up.
        narrow = cells_for(generator, generator.variance / 4, 32)
        for count, rows in groups(piece_counts(task.form).astype(np.int64)):
            share, floor = _target_gap(generator, angle, count)
            cells = max(cells_for(generator, share * accuracy, _MOST_CELLS, floor), narrow)
            fewest = _FEWEST_HINGE_CELLS if count == 2 else _FEWEST_CELLS
            while cells > fewest and not self._fits(task, cells, count):
                cells -= 1
            yield count, rows, spread(generator, cells, floor)


class DiscretisedCones(Discretised):
    """For pieces that differ along one direction: a small second-order cone an assignment. Safe.

    With ``u`` standardised along that direction, an assignment is a line ``c + g u``. The parabola
    ``y0 + y1 u + y2 u^2`` has the mean ``y0 + y2``, and is above the line if
    ``(g - y1)^2 <= 4 y2 (y0 - c)``.
    """

    needs = "a maximum of a few affine pieces that differ along one direction"
    ordered, usual = True, 4800

    def applies(self, task: Task) -> Rows:
        rows = np.asarray(self._is_small(task))
        return rows.any() and rows & lines.differ_along_one_direction(task)

    def _bound(self, task: Task, mass: Floats, moment: Floats) -> Counterpart:
        ambiguity, size, (cones, count) = task.set, task.size, mass.shape
        affine_pieces, bounds = pieces(task.form), UpperBounds()
        owner, leader = affine_pieces.owner, affine_pieces.first[affine_pieces.owner]
        gaps = affine_pieces.form.linear - affine_pieces.form.linear.take(leader)
        lead, filled = affine_pieces.first, np.flatnonzero(gaps.counts)
        lead[owner[filled]] = filled
        direction, slopes = gaps.take(lead), gaps.multiples(lead[owner])
        if np.isnan(slopes).any():
            raise UnsupportedError("The pieces differ along more than one direction.")
        order = np.lexsort((slopes, owner))
        unit = _cone_units(gaps, owner, size, ambiguity)

        offsets = bounds.affine(at_point(affine_pieces.form, ambiguity.mode))
        first = offsets.take(affine_pieces.first) + affine_pieces.form.linear.take(
            affine_pieces.first
        ).dot(ambiguity.steps.mean)
        heights = _with_variables((offsets - offsets.take(leader)).take(order) * (1 / unit[owner]))
        mean = _with_variables(direction.dot(ambiguity.steps.mean) * (1 / unit))
        std = _with_variables(bounds.affine(deviation(direction * (1 / unit), ambiguity.steps)))

        row, rates = np.repeat(np.arange(size), cones), slopes[order].reshape(size, count)
        rate = (rates @ moment.T).ravel()
        level = heights.apply(sp.csr_array(sp.kron(sp.eye_array(size), sp.csr_array(mass))))
        y0, y1, y2 = (Vector.of(cp.Variable(size)) for _ in range(3))
        slack, bend = y0.take(row) - level - mean.take(row) * rate, y2.take(row)
        legs = Vector.stack([std.take(row) * rate - y1.take(row), slack - bend])
        cone = cp.SOC((slack + bend).expr(), legs.expr((2, len(row))), axis=0)
        return bounds.attach(first + (y0 + y2) * unit).subject_to([cone])


class DiscretisedSemidefinite(Discretised):
    """For any pieces: one matrix inequality, and a linear row an assignment. Safe.

    A quadratic ``(Y, y, y0)`` is above ``c + m @ A u`` if ``y0 >= c + m @ G @ m``, where the shares
    ``m`` sum to 1 and ``G`` is at least ``(A - y) inv(Y) (A - y)' / 4``.
    """

    needs = "a maximum of a few affine pieces"
    ordered, usual = False, 10_000

    def applies(self, task: Task) -> Rows:
        reducible = task.form.numeric & (task.set.cov is not None)
        order = piece_counts(task.form) + np.where(reducible, 0, task.form.dimension)
        return self._is_small(task) & (order <= MAX_ORDER)

    def _bound(self, task: Task, mass: Floats, moment: Floats) -> Counterpart:
        rows = [self._row(row, mass, moment) for row in task.single_rows()]
        return Counterpart.gather(task.size, [(np.array([i]), row) for i, row in enumerate(rows)])

    def _row(self, task: Task, mass: Floats, moment: Floats) -> Counterpart:
        ambiguity, count = task.set, mass.shape[1]
        affine_pieces, bounds, leader = (
            pieces(task.form).form,
            UpperBounds(),
            np.zeros(count, np.int64),
        )
        gaps = affine_pieces.linear - affine_pieces.linear.take(leader)
        (unit,) = _cone_units(gaps, leader, 1, ambiguity)
        offsets = bounds.affine(at_point(affine_pieces, ambiguity.mode))
        first = (offsets + affine_pieces.linear.dot(ambiguity.steps.mean)).take(leader[:1])
        heights = _with_variables((offsets - offsets.take(leader)) * (1 / unit)).expr()
        means = _with_variables(gaps.dot(ambiguity.steps.mean) * (1 / unit)).expr()
        slopes = _whitened_slopes(gaps * (1 / unit), task)

        order = slopes.shape[1]
        bend, tilt = quadratic_part(order, ambiguity.cov is None), cp.Variable((1, order))
        level, gram = cp.Variable(), cp.Variable((count, count), symmetric=True)
        sides = (slopes - np.ones((count, 1)) @ tilt) / 2
        squares = (moment[:, :, None] * moment[:, None, :]).reshape(len(moment), -1)
        above = mass @ heights + moment @ means + squares @ cp.vec(gram, order="C") - level
        matrix = cp.bmat([[bend, sides.T], [sides, gram]])
        # Many rows are nearly tight. Smaller residuals let a solver finish before that stalls it.
        constraints = [0.03 * matrix >> 0, 0.02 * above <= 0]
        value = first + Vector.of(cp.trace(bend) + level) * unit
        return bounds.attach(value).subject_to(constraints)


def has_few_pieces(task: Task) -> Rows:
    """The rows whose excess over a threshold is best bounded whole, and not term by term."""
    return piece_counts(task.form) <= 4 * _MOST_PIECES


def _target_gap(generator: Generator, angle: float, count: int) -> tuple[float, float | None]:
    """The gap to aim for, in units of the accuracy, and the floor if it is a relative one.

    Far from the mode Z varies little, so a hinge is small beside the gap times the mean of Z: about
    ``std^2 / (4 k)`` at a distance ``k``. The gap is then measured against the hinge itself. Three
    pieces are the excess of two over a threshold, and more cannot afford the cells.
    """
    mean, std = np.sin(angle), np.cos(angle)
    if angle <= np.pi / 6 or count > 3:
        return max(std**3, 0.5) / 4, None
    distance = (8 if count == 2 else 1.5) * Scalar(generator, mean, std).spread
    return 0.9, max(std**2 / (4 * distance), _LEAST_FLOOR)


def _cone_units(gaps: Matrix, owner: Ints, size: int, ambiguity: ShapeData) -> Floats:
    """The unit of each row's cones: halfway, in digits, between 1 and its uncertain part.

    A decision may be of order 1 (a weight) or of the order of the data (a quantity). With this
    unit solvers keep their accuracy for both.
    """
    return np.sqrt(row_units(gaps, ambiguity.spread, owner, size))


def _with_variables(vector: Vector) -> Vector:
    """Give long entries a variable of their own, since every assignment repeats them."""
    rows = np.flatnonzero((vector.counts > 2) & vector.decided & vector.affine)
    if not rows.size:
        return vector
    names = Vector.of(Named(vector.take(rows).expr())).add_up(rows, vector.size)
    return vector * ~np.isin(np.arange(vector.size), rows) + names


def _whitened_slopes(linear: Matrix, task: Task) -> cp.Expression:
    """The matrix ``A`` with ``linear @ (Z - E Z) = A @ u``, for ``u`` with unit variances."""
    steps, used = task.set.steps, np.unique(linear.cols)
    if linear.numeric.all() or not steps.std[used].any():
        rows = Form(task.space, Vector.zeros(linear.size), linear * linear.numeric)
        return cp.Constant(WhitenedRows.of(rows, task.set).slopes)
    if steps.cov is None:
        return linear.expr(used) @ np.diag(steps.std[used])
    return whitened(linear, steps)
