"""Exact worst cases of fixed pieces in several directions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.crossing import crossing
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.bounds.shape import facets, tangents
from dro_toolkit.bounds.shape.scalar import (
    Averaged,
    Scalar,
    Worst,
    averaged_bends,
    averaged_event,
)
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.numeric import offset_of, without_offset
from dro_toolkit.rules.shape import lines
from dro_toolkit.rules.shape.scalar import PAPER
from dro_toolkit.rules.shape.whitening import WhitenedRows

_EQUAL_AT_MODE = 1e-10
"""Relative to the size of the pieces, values at the mode this close are equal."""
_ABOVE_MODE = 1e-7
"""In steps of the search, how far a quantile must lie above the value at the mode."""
_START_BELOW = 1e-4
"""In steps of the search, how far below the largest quantile of one piece it starts."""
_QUANTILE_ACCURACY = 1e-6
"""The tolerance of the search for a quantile, each step of which is a semidefinite programme."""


class FixedPieces(Rule):
    """Base class: a maximum of affine pieces that holds numbers only, solved row by row."""

    fewest_pieces = 2

    def applies(self, task: Task) -> Rows:
        task = without_offset(task)
        single = task.form.is_affine & (self.fewest_pieces == 1)
        rows = (lines.has_pieces(task.form) | single) & task.form.numeric
        if (candidates := np.flatnonzero(rows)).size:
            singles = task.take(candidates).single_rows()
            rows[candidates] = [self.admits(row, whitened_pieces(row)[0]) for row in singles]
        return rows

    def admits(self, task: Task, whitened: WhitenedRows) -> bool:
        """Whether `solve` can take this row."""
        raise NotImplementedError

    def solve(self, task: Task, whitened: WhitenedRows) -> Worst:
        """The worst case of one row, and a law whose last point can take up more covariance."""
        raise NotImplementedError

    def build(self, task: Task) -> Counterpart:
        values = [self._solved(row)[1].value for row in without_offset(task).single_rows()]
        return Counterpart.of(values) + offset_of(task)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        whitened, worst = self._solved(task)
        spare = None if task.operator in ("expectation", "cvar") else -1
        return whitened.law(worst.points, worst.weights, spare)

    def _solved(self, task: Task) -> tuple[WhitenedRows, Worst]:
        whitened, shift = whitened_pieces(task)
        worst = self.solve(task, whitened)
        return whitened, worst._replace(value=worst.value + shift)


class Gauge(FixedPieces):
    """Leaving a polytope around the mode, and the expected excess of its gauge. Exact.

    Along any ray the facet that is met first stays the most violated, so the loss averaged over
    ``T`` is a maximum of functions of one aggregate each. That takes one matrix inequality a facet.
    For an expectation, all pieces but the highest must have the same value at the mode. A quantile
    is the level at which the probability of leaving is ``eps``.
    """

    name = "gauge"
    reference = f"{PAPER}, Theorem 4 and Corollaries 1 to 4"
    needs = "a fixed polytope with the mode inside, or the excess of its gauge"
    limit = SizeLimit(500_000, "entries in the solver's linear system", free=100_000)

    def size(self, task: Task) -> Floats:
        counts = piece_counts(task.form)
        order = task.form.dimension if task.set.cov is None else counts
        order = np.minimum(order, task.form.dimension) + 1.0
        solves = 5 if task.operator == "quantile" else 1
        return solves * counts * np.maximum((order * (order + 1) / 2) ** 2, 5000)

    def admits(self, task: Task, whitened: WhitenedRows) -> bool:
        if task.operator == "expectation":
            others = np.sort(whitened.offsets)[:-1]
            size = np.abs(whitened.offsets).max() + whitened.stds.max()
            return others.size > 0 and bool(np.ptp(others) <= _EQUAL_AT_MODE * size)
        return task.operator == "quantile" or bool((whitened.offsets < 0).all())

    def solve(self, task: Task, whitened: WhitenedRows) -> Worst:
        generator = task.set.generator
        if task.operator == "expectation":
            return _by_facet(whitened, 0, lambda f: averaged_bends(generator, f.positive_part()))
        event = partial(averaged_event, generator, strict=True)
        if task.operator == "probability":
            worst = _by_facet(whitened, 0, event)
            return worst._replace(value=float(np.clip(worst.value, 0, 1)))
        return _quantile(
            whitened, float(task.eps[0]), lambda level: _by_facet(whitened, level, event)
        )


class Tangents(FixedPieces):
    """Any few pieces in at most three directions, by cutting planes with a global check. Exact."""

    name = "tangents"
    reference = f"{PAPER}, Theorem 1 and Proposition 2"
    needs = "a fixed maximum of affine pieces that vary in at most three directions"
    limit = SizeLimit(50, "searches")

    def size(self, task: Task) -> float:
        return 1.0

    def admits(self, task: Task, whitened: WhitenedRows) -> bool:
        count, order = whitened.slopes.shape
        return count <= tangents.MAX_PIECES and order <= tangents.MAX_DIRECTIONS

    def solve(self, task: Task, whitened: WhitenedRows) -> Worst:
        unit, top = (
            whitened.stds.max() or np.abs(whitened.means).max() or 1.0,
            whitened.offsets.max(),
        )
        arrays = (whitened.offsets - top, whitened.means, whitened.slopes)
        loss = tangents.Loss(task.set.generator, *(array / unit for array in arrays))
        eps = float(task.eps[0]) if task.operator == "cvar" else None
        worst = tangents.maximise(loss, whitened.correlated, eps)
        return worst._replace(value=top + unit * worst.value)


def whitened_pieces(task: Task) -> tuple[WhitenedRows, float]:
    """The pieces of one row, and what to add to their worst case.

    For an expectation they are taken relative to the piece that is highest at the mode.
    """
    rows, ambiguity = pieces(task.form).form, task.set
    if task.operator != "expectation":
        return WhitenedRows.of(rows, ambiguity), 0.0
    offsets = (rows.offset + rows.linear.dot(ambiguity.mode)).constant
    top = rows.take(np.full(rows.size, offsets.argmax()))
    return WhitenedRows.of(rows - top, ambiguity), float(
        (top.offset + top.linear.dot(ambiguity.mean)).constant[0]
    )


def _by_facet(
    whitened: WhitenedRows, level: float, average: Callable[[Piecewise], Averaged]
) -> Worst:
    """``sup E max_k g_k(W_k)``, where piece ``k`` is ``offset + T W_k``.

    ``average`` turns the line ``offset - level + y`` into ``g_k(w)``, the mean over ``T`` of a
    loss at ``y = T w``.
    """
    by_facet, landmarks = [], whitened.ambiguity.generator.landmarks
    offsets = whitened.offsets - level
    for offset, mean, std in zip(offsets, whitened.means, whitened.stds, strict=True):
        function = partial(_standardised, average(Piecewise.lines(offset, 1)), mean, std)
        by_facet.append(facets.Facet(function, (-offset / landmarks - mean) / (std or 1)))
    normals = whitened.slopes / np.where(whitened.stds > 0, whitened.stds, 1)[:, None]
    return facets.maximise(normals, by_facet, whitened.correlated)


def _standardised(function: Averaged, mean: float, std: float, q: Floats) -> Floats:
    return function(mean + std * q)


def _quantile(whitened: WhitenedRows, eps: float, leaving: Callable[[float], Worst]) -> Worst:
    """The level at which ``leaving(level)``, the worst ``P(max of pieces > level)``, is ``eps``.

    The search goes upwards from the largest quantile of a single piece.
    """
    generator, singles = whitened.ambiguity.generator, []
    for offset, mean, std in zip(whitened.offsets, whitened.means, whitened.stds, strict=True):
        singles.append(Scalar(generator, mean, std).quantile(Piecewise.lines(offset, 1), eps).value)
    step = (whitened.stds.max() or np.abs(whitened.means).max()) / np.sqrt(eps) / 4
    floor = whitened.offsets.max() + _ABOVE_MODE * step

    def tail(level: float) -> tuple[float, Worst]:
        if level < floor:
            raise UnsupportedError("The quantile is not above the value at the mode.")
        worst = leaving(level)
        return worst.value, worst

    start = max(max(singles) - _START_BELOW * step, floor)
    (_, _, worst), (level, _, _) = crossing(tail, eps, start, step, _QUANTILE_ACCURACY)
    return worst._replace(value=level)
