"""Curved events that are the same sets as piecewise-linear ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rewriting import holding, terms_of
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.marginals import TIE
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.monotone import directions
from dro_toolkit.rules.scalar.reading import is_piecewise_linear
from dro_toolkit.second_stage.function import SecondStage

_FARTHEST = 1e100
"""Stands in for an infinite end, in the search for a root."""
_FARTHEST_SOLVED = 1e9
"""The same in spreads from the mean, for a function whose values come from a solver."""
_FLAT = 1e-9
"""For how many spreads beside a root rounding may leave a function at zero."""


class SameEvent(Rule):
    """Base class: hand on rows that have the same sign everywhere."""

    name = "same-event"
    reference = "an equivalent event"
    structural = True

    def rewritten(self, task: Task) -> Form:
        raise NotImplementedError

    def build(self, task: Task) -> Counterpart:
        return task.on(self.rewritten(task)).counterpart()

    def law(self, task: Task) -> Law:
        return task.on(self.rewritten(task)).law()


class SquareEvent(SameEvent):
    """``g^2 >= c`` is ``|g| >= sqrt(c)``. Exact."""

    needs = "a bound on the square of an affine expression"

    def applies(self, task: Task) -> Rows:
        form = task.form
        squares = form.every(
            lambda t: t.every(lambda g: g.is_affine) & isinstance(t.function, Square)
        )
        return squares & form.numeric & (form.summand_counts == 1) & (form.linear.counts == 0)

    def rewritten(self, task: Task) -> Form:
        ((weights, term),) = task.form.terms
        inner, level = term.take(weights.cols).args[0], -task.form.offset.constant / weights.vals
        both = np.arange(task.size).repeat(2)
        size = (inner.take(both) * np.tile([1.0, -1.0], task.size)).largest(np.full(task.size, 2))
        return (size - Vector.of(np.sign(level) * np.sqrt(np.abs(level)))) * np.sign(weights.vals)


class MonotoneEvent(SameEvent):
    """A monotone function of one coordinate is nonnegative beyond a root. Exact.

    The root is found to the last digit, by bisection on the floating-point numbers. A cone
    solver's noise would hide where a flat stretch ends, so a second stage must be linear.
    """

    needs = "an event that is monotone in one coordinate"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = form.numeric & (form.dimension == 1) & ~is_piecewise_linear(form)
        stages = (getattr(term.function, "stage", None) for term in terms_of(form, SecondStage))
        rows &= all(stage and stage.system.cones.polyhedral for stage in stages)
        return rows.any() and rows & np.logical_or(*directions(form)) & (form.convex | form.concave)

    def rewritten(self, task: Task) -> Form:
        form, space, strict = task.form, task.space, task.options.strict
        cols, rows = form.touches.indices.astype(np.int64), np.arange(task.size)
        sign = np.where(directions(form)[0], 1.0, -1.0)

        def height(points: Floats) -> Floats:
            where = sp.csr_array(
                (sign * points, cols, np.arange(task.size + 1)), form.touches.shape
            )
            with np.errstate(all="ignore"):
                return at(form, rows, where).value

        def holds(points: Floats) -> Floats:
            return height(points) > 0 if strict else height(points) >= 0

        marks = sign * np.array([space.lower, space.mean, space.upper])[:, cols]
        spread = space.spread[cols]
        reach = np.where(holding(form, SecondStage), _FARTHEST_SOLVED * spread, np.inf)
        marks = np.clip(marks, marks[1] - reach, marks[1] + reach)
        first, mean, last = np.sort(np.clip(marks, -_FARTHEST, _FARTHEST), axis=0)
        low, high = _rank(first), _rank(last)
        for _ in range(64):
            middle = low // 2 + high // 2 + (low % 2 & high % 2)
            inside = holds(_number(middle))
            low, high = np.where(inside, low, middle), np.where(inside, middle, high)
        root = _number(low if strict else high)
        # Rounding makes the function flat beside a root, and the bounds jump at these points.
        for point in (first, mean, last):
            near = np.abs(root - point) <= TIE * np.abs(point) + _FLAT * spread
            root = np.where(near & (height(point) == 0), point, root)
        always, varies = holds(first), holds(last) & ~holds(first)
        linear = Matrix.selector(cols, space.size) * (sign * varies)
        return Form(space, Vector.of(np.where(varies, -root, 2.0 * always - 1)), linear)


def _rank(numbers: Floats) -> Ints:
    """The place of each number among all floating-point numbers."""
    return np.abs(numbers).view(np.int64) * np.sign(numbers).astype(np.int64)


def _number(rank: Ints) -> Floats:
    """The inverse of `_rank`."""
    return np.abs(rank).view(np.float64) * np.sign(rank)
