"""What the rules for all Wasserstein balls share: rows by sample, and the lengths of slopes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.reductions import dual_norms
from dro_toolkit.analysis.rewriting import holding, in_scenarios
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.decision_rules.events import by_event
from dro_toolkit.rules.samples.empirical import require_defined
from dro_toolkit.set_data.transport import TransportData


class SampleCases(NamedTuple):
    """Row ``i * total + case[j]`` of ``form`` is row ``i`` of a task wherever ``points[j]`` goes.

    A point keeps its labels and its event when it moves. With those put in, a product with a label
    is affine, and a rule with events is a plain one.
    """

    form: Form
    total: int
    points: Floats
    case: Ints

    @classmethod
    def of(cls, task: Task, every_label: bool = False) -> SampleCases:
        """Labels stay coordinates if all rows are convex with them, unless ``every_label``.

        The points are the samples, and for a worst value also those of weight 0.
        """
        ball, form, total = task.set, task.form, 1
        listed = np.flatnonzero((ball.point_weights > 0) | (task.operator == "value"))
        keys = np.zeros((len(listed), 1))
        if holding(form, Select).any():
            form, total, _, _, event = by_event(form)
            keys = event[listed, None]
        labels = ball.labels & np.isin(np.arange(ball.size), form.touches.indices)
        labels &= every_label or not form.convex.all()
        points = ball.points[listed]
        keys = np.hstack([keys, points[:, labels]])
        _, first, case = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        guard(len(first) * task.form.dimension.sum())
        row, point = np.divmod(np.arange(task.size * len(first)), len(first))
        rows = row * total + keys[first[point], 0].astype(np.int64)
        if labels.any():
            form = in_scenarios(form, rows, first[point], labels, points[:, labels])
        elif total > 1:
            form = form.take(rows)
        return cls(form, len(first), points, case.ravel())

    def in_all(self, holds: Mask) -> Mask:
        """Which rows of the task pass a test in all their cases."""
        return np.asarray(holds.reshape(-1, self.total).all(axis=1))

    def cells(self, rows: Ints | None = None) -> tuple[Ints, Ints]:
        """Each of these ``rows`` of the form with each point of its case, as two lists.

        The first has positions in ``rows``. By default each row of the task meets each point in
        turn, and the first list has rows of the form.
        """
        if rows is None:
            size = self.form.size // self.total * len(self.case)
            row, point = np.divmod(np.arange(size), len(self.case))
            return row * self.total + self.case[point], point
        counts, case = np.bincount(self.case), rows % self.total
        members = ranges(starts(counts)[case], counts[case])
        return owners(counts[case]), np.argsort(self.case, kind="stable")[members]

    def average(self, weights: Floats) -> Vector:
        """The weighted mean of each row of the task over the points."""
        rows, point = self.cells()
        values = at(self.form, rows, self.points, point)
        require_defined(values)
        return (values * weights[point]).add_up(rows // self.total, self.form.size // self.total)


class Steepness(NamedTuple):
    """Row ``i`` rises by at most ``factor[i] * distinct[which[i]]`` on a move of length 1."""

    distinct: Vector
    which: Ints
    factor: Floats

    @classmethod
    def of(cls, linear: Matrix, ball: TransportData) -> Steepness:
        """Rows share a norm if they are proportional up to the order and signs of their entries."""
        rows, _, slopes = scaled_slopes(linear, ball).entries
        first, ratio = slopes.representatives()
        order = np.lexsort((np.abs(ratio), first, rows))
        place = np.arange(len(rows)) - np.searchsorted(rows, rows)
        sizes = slopes.take(first[order]) * np.abs(ratio[order])
        ordered = Matrix.of((linear.size, linear.width), rows, place, sizes)
        first, factor = ordered.representatives()
        kept, which = np.unique(first, return_inverse=True)
        rows, _, slopes = ordered.take(kept).entries
        factor = np.abs(factor) * (ordered.counts > 0)
        return cls(dual_norms(slopes, rows, len(kept), ball.norm), which, factor)

    @property
    def by_row(self) -> Vector:
        return self.distinct.take(self.which) * self.factor


def scaled_slopes(linear: Matrix, ball: TransportData) -> Matrix:
    """The slopes along ``z / scale``; those of labels drop out."""
    rows, cols, slopes = linear.entries
    return Matrix.of((linear.size, linear.width), rows, cols, slopes * ball.scale[cols])


def steepest_moves(slopes: Floats, ball: TransportData) -> Floats:
    """For each row of slopes, a move of length at most 1 that gains the most, without the box."""
    slopes = slopes * ball.scale
    if ball.norm == 2:
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        return slopes / np.where(sizes > 0, sizes, 1) * ball.scale
    moved = np.arange(ball.size) == np.abs(slopes).argmax(axis=1)[:, None]
    return np.sign(slopes) * (moved | (ball.norm > 1)) * ball.scale
