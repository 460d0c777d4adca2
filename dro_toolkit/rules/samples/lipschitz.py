"""A convex function over a Wasserstein ball whose support does not matter."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.reductions import dual_norms, largest
from dro_toolkit.arrays import Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.samples.empirical import by_radius, sample_average
from dro_toolkit.rules.samples.laws import law_of_slopes

_MOST_PIECES = 1024
TOO_STEEP = (
    "a Wasserstein ball of type 1 does not hold back a function that grows faster than linearly; "
    "give the set a finite support with lower and upper."
)


class Lipschitz(Rule):
    """The sample average plus the radius times the Lipschitz constant in the dual norm.

    For a maximum of affine pieces the constant is the largest dual norm of a slope. Otherwise it is
    at most the dual norm of the steepest slopes along the axes, with equality for the 1-norm and
    for separable functions. Exact in those cases on free support; else safe.

    A slope that is infinite unless a decision vanishes becomes a constraint on that decision. A
    range may make that needless, so such a row is declined there, unless ``restricts``.
    """

    name = "lipschitz"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 6.3"
    needs = "a convex expression that grows at most linearly"
    exact_when = "on an unbounded support, for the 1-norm or few affine pieces"

    def __init__(self, restricts: bool = False) -> None:
        self.restricts = restricts

    def applies(self, task: Task) -> Rows:
        return task.form.rebuilt(task.space.unbounded()).convex

    def is_exact(self, task: Task) -> Rows:
        form, space = task.form, task.space
        free = ~form.touching(np.isfinite(space.lower) | np.isfinite(space.upper))
        separable = form.every(lambda term: term.dimension == 1)
        return free & (separable | (task.set.norm == 1) | _has_few_pieces(task))

    def build(self, task: Task) -> Counterpart:
        ends = np.isfinite(task.space.lower) | np.isfinite(task.space.upper)
        confined = task.form.touching(ends).any()
        task = task.on(task.form.rebuilt(task.space.unbounded())) if _is_bounded(task) else task
        few = _has_few_pieces(task)
        builders = ((np.flatnonzero(few), _of_pieces), (np.flatnonzero(~few), _along_axes))
        constants = [(rows, build(task.take(rows))) for rows, build in builders if rows.size]
        constant = Counterpart.gather(task.size, constants)
        if constant.constraints and confined and not self.restricts:
            raise UnsupportedError("The expression grows faster than linearly for some decisions.")
        return by_radius(constant, task.set) + sample_average(task.form, task.set)

    def law(self, task: Task) -> Law | None:
        # The other cases have a primal programme, whose law attains the value where any does.
        if task.set.norm == 1 or task.form.dimension[0] == 1 or _has_few_pieces(task)[0]:
            return None
        return law_of_slopes(task.form, task.set)


def _is_bounded(task: Task) -> bool:
    return bool(np.isfinite(task.set.lower).any() or np.isfinite(task.set.upper).any())


def _has_few_pieces(task: Task) -> Mask:
    counts = piece_counts(task.form)
    most = _MOST_PIECES if task.set.norm > 1 else 0
    return np.isfinite(counts) & ((counts <= most) | ~multiplies_out(task.form))


def _of_pieces(task: Task) -> Counterpart:
    affine, norm = pieces(task.form), task.set.norm
    piece, _, slopes = affine.form.linear.entries
    if norm == 1:
        return Counterpart.of(dual_norms(slopes, affine.owner[piece], task.size, norm))
    sloped, position = np.unique(piece, return_inverse=True)
    sizes = dual_norms(slopes, position, len(sloped), norm)
    return Counterpart.of(largest(sizes, affine.owner[sloped], task.size))


def _along_axes(task: Task) -> Counterpart:
    form, slopes = task.form, Slopes()
    row, count = owners(form.dimension), 2 * int(form.dimension.sum())
    axes = (
        np.tile([-1.0, 1.0], len(row)),
        np.repeat(form.touches.indices, 2),
        np.arange(count + 1),
    )
    values, steep = slopes.along(
        form, np.repeat(row, 2), sp.csr_array(axes, (count, task.space.size))
    )
    if steep.any() and _is_bounded(task):
        raise UnsupportedError("The expression grows faster than linearly.")
    # The two slopes of a convex function sum to at least zero, so the larger is nonnegative.
    steepest = largest(values, np.arange(count) // 2, len(row)).nonnegative()
    return Counterpart.of(
        dual_norms(steepest, row, task.size, task.set.norm),
        slopes.constraints,
        infinite=np.bincount(np.repeat(row, 2)[steep], minlength=task.size) > 0,
        why=TOO_STEEP,
    )
