"""The probability that an affine expression reaches a level, in closed form."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.marginals import Marginal
from dro_toolkit.bounds.piecewise import NOISE, Piecewise
from dro_toolkit.bounds.sums import independent_tail, sum_tail
from dro_toolkit.distributions.base import Discrete, Law, Product, comonotone
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.cells import event_cells
from dro_toolkit.rules.scalar.linear.laws import worst_laws
from dro_toolkit.rules.scalar.linear.rules import Event
from dro_toolkit.rules.scalar.numeric import NumericRule
from dro_toolkit.rules.scalar.projection import (
    MeanAndSpread,
    is_correlated,
    is_lone,
    is_uncoupled,
    marginals,
    summed,
)
from dro_toolkit.set_data.mean_mad import MeanMADData

_CHUNK = 60_000
"""The levels of a curve that are done together, so that the work stays in the cache."""
_SHORTFALL = 1e-8
"""The share of the bound that a law gives up, to stay on the near side of a jump."""


class Tail(NumericRule):
    """The sharp tail bounds of one coordinate, from `bounds.marginals`.

    Exact, unless covariances tie the coordinate to others that have a bounded range.
    """

    name = "tail"
    reference = "Roos et al. (2022), Theorems 1 to 4; De Schepper and Heijnen (1995)"
    needs = "an affine event in one coordinate"
    exact_when = "if no covariance ties the coordinate to bounded ones"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (task.form.dimension == 1)

    def is_exact(self, task: Task) -> Rows:
        return is_lone(task)

    def values(self, task: Task) -> Floats:
        return _coordinate_tail(task.set, task.form.linear, *_level(task))

    def law(self, task: Task) -> Law:
        return Event().law(task)


class Cantelli(NumericRule):
    """``sup P(a @ z >= a @ mu + t) = s^2 / (s^2 + t^2)`` for ``t > 0``, with ``s^2 = a @ cov @ a``.

    Exact on free support.
    """

    name = "cantelli"
    reference = "Cantelli (1928); Marshall and Olkin (1960)"
    needs = "an affine event with a known covariance, on an unbounded support"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & _projects(task.set)

    def values(self, task: Task) -> Floats:
        return _projected_tail(task.set, task.form.linear, *_level(task))

    def law(self, task: Task) -> Law:
        return Event().law(task)


class SumTail(NumericRule):
    """The tail of a sum under unknown dependence, from `bounds.sums`.

    It is never above Theorem 8 of Roos et al. (2022), which adds the terms up first. It is exact
    if the spreads are upper bounds. If they are equalities, it is exact while the probability is
    small enough for every term to have the same tail in both readings, and safe beyond.
    """

    name = "sum-tail"
    reference = "Roos et al. (2022), Theorem 8; Ghosal and Wiesemann (2020)"
    needs = "an affine event under unknown dependence"
    exact_when = "for a small probability, or spreads that are upper bounds"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & (task.form.dimension > 1) & is_uncoupled(task.set)

    def is_exact(self, task: Task) -> Rows:
        form, ambiguity = task.form, task.set
        if ambiguity.at_most:
            return True
        has_beta = isinstance(ambiguity, MeanMADData) and ambiguity.beta is not None
        free = np.isinf(ambiguity.lower) & np.isinf(ambiguity.upper) & (not has_beta)
        exact = ~form.touching(~free)
        if (rows := np.flatnonzero(form.numeric & ~exact)).size:
            undecided = task.take(rows)
            linear, (level, strict) = undecided.form.linear, _level(undecided)
            terms = marginals(ambiguity, linear.cols).times(linear.vals)
            bottom = np.bincount(linear.rows, terms.lower)
            switch = np.minimum.reduceat(terms.switch, linear.indptr[:-1])
            surely = bottom > level if strict else bottom >= level
            exact[rows] = surely | (self.values(undecided) <= switch)
        return exact

    def values(self, task: Task) -> Floats:
        return _by_direction(sum_tail, task)

    def law(self, task: Task) -> Law | None:
        """Every term reaches its own worst quantile at the same time."""
        linear, bound = task.form.linear, self.values(task)[0]
        terms, (level, strict) = _terms(task.set, linear), _level(task)
        if np.isinf(terms.spread).any():
            return None
        sure = terms.mean.sum() if terms.at_most else terms.lower.sum()
        if bound == 0 or sure > level[0] or (sure == level[0] and not strict):
            return Product([])
        targets = terms.loosened().quantile(np.full(len(linear.cols), bound * (1 - _SHORTFALL)))
        sets, sign = marginals(task.set, linear.cols), np.sign(linear.vals)
        ends = np.where(sign > 0, sets.upper, sets.lower)
        points = np.where(targets == terms.upper, ends, targets / linear.vals)
        laws = worst_laws(event_cells(Piecewise.lines(-sign * points, sign), sets, False), sets)
        ordered = [_falling(law, i, s) for law, i, s in zip(laws, linear.cols, sign, strict=True)]
        joint = comonotone(ordered).listed()
        return Discrete(
            joint.coordinates, joint.points, joint.weights, joint.attained and not strict
        )


class IndependentTail(NumericRule):
    """The tail of a sum of independent bounded terms, from `bounds.sums`. Safe.

    It is the best bound that a convex function of the sum gives, so it is below Chernoff's.
    """

    name = "independent-tail"
    reference = "Postek et al. (2018), equation 8; Nemirovski and Shapiro (2006)"
    needs = "an affine event in independent coordinates with bounded ranges"
    exact = False

    def applies(self, task: Task) -> Rows:
        endless = np.isinf(task.space.upper - task.space.lower)
        return task.set.independent and task.form.is_affine & ~task.form.touching(endless)

    def values(self, task: Task) -> Floats:
        return _by_direction(independent_tail, task)


def curve(row: Form, levels: Floats, strict: bool) -> Floats | None:
    """``sup P(row >= level)`` for one row and many levels, if a rule of this file takes the row.

    It equals what the rules give for one row a level, without the cost of writing those out.
    """
    sets = row.space.sets
    if len(sets) != 1 or not isinstance(sets[0], MeanAndSpread):
        return None
    if not (row.is_affine & row.numeric & (row.dimension > 0)).all():
        return None
    ambiguity, offset = sets[0], row.offset.constant
    levels = levels - offset if offset.any() else levels
    if row.dimension[0] == 1:
        chunks = np.array_split(levels, 1 + len(levels) // _CHUNK)
        return np.concatenate([_coordinate_tail(ambiguity, row.linear, c, strict) for c in chunks])
    if is_uncoupled(ambiguity):
        return sum_tail(_terms(ambiguity, row.linear), levels, strict)
    if isinstance(ambiguity, MeanMADData):
        terms = _terms(ambiguity, row.linear)
        bounded = np.isfinite(terms.upper - terms.lower).all()
        return independent_tail(terms, levels, strict) if bounded else None
    return _projected_tail(ambiguity, row.linear, levels, strict) if _projects(ambiguity) else None


def _by_direction(tail: Callable[[Marginal, Floats, bool], Floats], task: Task) -> Floats:
    """Apply a bound on a sum once for all the rows that differ in their level only."""
    linear, (level, strict) = task.form.linear, _level(task)
    first, factor = linear.representatives()
    values = np.empty(task.size)
    for _, rows in groups(2 * first + (factor < 0)):
        scaled = level[rows] * np.abs(factor[rows[0]] / factor[rows])
        values[rows] = tail(_terms(task.set, linear.take(rows[:1])), scaled, strict)
    return values


def _projects(ambiguity: MeanAndSpread) -> bool:
    """Whether each ``a @ z`` can have every law with its mean and variance (Popescu 2007)."""
    return is_correlated(ambiguity) and ambiguity.is_free


def _level(task: Task) -> tuple[Floats, bool]:
    """The level ``t`` of each event ``a @ z >= t``, and whether the inequality is strict."""
    return -task.form.offset.constant, task.options.strict


def _terms(ambiguity: MeanAndSpread, linear: Matrix) -> Marginal:
    """The sets of the terms ``a[j] * z[j]``, one for each entry of ``linear``."""
    return marginals(ambiguity, linear.cols).times(linear.vals)


def _coordinate_tail(
    ambiguity: MeanAndSpread, linear: Matrix, level: Floats, strict: bool
) -> Floats:
    sets = _terms(ambiguity, linear)
    rounded: Mask = np.abs(linear.vals) != 1
    if rounded.any():
        # The bounds jump at these points, and scaling can move a level off them.
        for point in (sets.lower, sets.mean, sets.upper):
            close = rounded & (np.abs(level - point) <= NOISE * np.abs(level))
            level = np.where(close, point, level)
    return sets.tail(level, strict)


def _projected_tail(
    ambiguity: MeanAndSpread, linear: Matrix, level: Floats, strict: bool
) -> Floats:
    sets = summed(ambiguity, linear)
    if (sets.spread > 0).all():
        return sets.tail(level, strict)
    noise = NOISE * (abs(linear.value) @ np.abs(ambiguity.mean))
    certain = sets.mean > level + noise if strict else sets.mean >= level - noise
    with np.errstate(invalid="ignore"):
        return np.where(sets.spread > 0, sets.tail(level, strict), certain)


def _falling(law: Discrete, coordinate: Ints, sign: float) -> Discrete:
    order = np.argsort(-sign * law.points[:, 0])
    return Discrete(np.array([coordinate]), law.points[order], law.weights[order], law.attained)
