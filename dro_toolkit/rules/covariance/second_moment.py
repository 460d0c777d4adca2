"""One square, or one squared positive part, over one or several sets of second moments."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Square
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Mask
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation
from dro_toolkit.set_data.second_moments import ChebyshevData


class SecondMoment(Rule):
    """``sup E pos(y)^2 = pos(E y)^2 + var y`` for affine ``y`` (Chen, He and Zhang 2011).

    Likewise ``E y^2 = (E y)^2 + var y``. Across several sets the standard deviations add up, since
    the parts of ``y`` may be perfectly correlated. Exact on free support; safe on a half-line,
    which it ignores.
    """

    name = "second-moment"
    reference = "Chen, He and Zhang (2011)"
    needs = "the square of an affine expression or of its positive part, over Chebyshev sets"
    exact_when = "on an unbounded support"

    def applies(self, task: Task) -> Rows:
        form, space = task.form, task.space
        if not all(isinstance(moments, ChebyshevData) for moments in space.sets):
            return False
        rows = (form.summand_counts == 1) & (form.linear.counts == 0) & form.convex
        return rows & form.touching(np.isinf(space.upper - space.lower)) & form.every(_is_usable)

    def is_exact(self, task: Task) -> Rows:
        confined = [
            moments.confined
            if moments.cov is None
            else np.full(moments.size, moments.confined.any())
            for moments in _sets(task)
        ]
        return ~task.form.touching(np.concatenate(confined))

    def build(self, task: Task) -> Counterpart:
        space, ((weights, term),) = task.space, task.form.terms
        _, entries, factors = weights.entries
        inner = term.args[0].take(entries)
        slopes = inner.linear
        for scale, hinge in inner.terms:
            pieces = hinge.args[0].linear
            both = pieces.take(2 * scale.cols) + pieces.take(2 * scale.cols + 1)
            slopes += (both * scale.vals).add_up(scale.rows, task.size)
        row, cols, values = slopes.entries
        spreads = [Vector.zeros(task.size)]
        for block, at in groups(space.block[cols]):
            moments, first = _sets(task)[block], space.starts[block]
            linear = Matrix.of(
                (task.size, moments.size), row[at], cols[at] - first, values.take(at)
            )
            spreads.append(deviation(linear, moments))
        variance = at_point(
            Form.call(Square(), [Form.free(space, Vector.sum(spreads))]), space.mean
        )
        return Counterpart.of(at_point(task.form, space.mean) + variance.times(factors))


def _sets(task: Task) -> list[ChebyshevData]:
    return [moments for moments in task.space.sets if isinstance(moments, ChebyshevData)]


def _is_usable(term: Term) -> Mask:
    if not isinstance(term.function, Square):
        return np.zeros(term.size, dtype=bool)
    (inner,) = term.args
    alone = (inner.summand_counts == 1) & (inner.linear.counts == 0) & (inner.offset.counts == 0)
    for weights, _ in inner.terms:
        alone &= weights.numeric
    return inner.is_affine | alone & inner.every(_is_positive_part)


def _is_positive_part(term: Term) -> Mask:
    if not isinstance(term.function, Max) or term.function.widths != (2,):
        return np.zeros(term.size, dtype=bool)
    (pieces,) = term.args
    zero = (pieces.offset.counts == 0) & (pieces.dimension == 0)
    return zero.reshape(-1, 2).any(axis=1) & term.every(lambda arg: arg.is_affine)
