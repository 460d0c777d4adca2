"""Sums of independent mean-MAD terms, through their moment-generating function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.log_mgf import entropic_bound
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.independent.exposure import Exposure, SumBound
from dro_toolkit.rules.independent.log_mgf import entropic_counterpart
from dro_toolkit.rules.mean_mad.grid import grid, is_bounded, is_independent, is_separable
from dro_toolkit.tolerances import TINY
from dro_toolkit.units.rows import largest_by_row

_CAPPED = "Rare outcomes may count with their CVaR instead, where that is less."


class Bernstein(SumBound):
    """The least ``alpha log(1/eps) + alpha sum_j log E exp(m_j y_j / alpha)``. Safe.

    The sizes ``m_j`` and the terms ``y_j`` are those of `Exposure`. It is never above the ball-box
    bound. Three exponential cones a coefficient, or none if the coefficients hold no variables. If
    ``capped`` it has the excess of `entropic_bound`, and is never above the bound for any
    dependence either.
    """

    name = "bernstein"
    reference = "Postek et al. (2018), Theorem 2"

    def __init__(self, capped: bool = False) -> None:
        self.capped, self.note = capped, _CAPPED * capped

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        values = terms.values * sizes[:, None]
        return entropic_bound(values, terms.weights, terms.row, terms.eps, capped=self.capped).bound

    def counterpart(self, terms: Exposure, sizes: Vector) -> Counterpart:
        values = sizes.take(np.repeat(np.arange(sizes.size), 3)) * terms.values.ravel()
        tails = np.cumsum(terms.weights[:, ::-1], axis=1)[:, ::-1]
        cut = self.capped & (terms.weights > 0) & (tails < terms.eps[terms.row, None])
        present = (terms.source, lambda now: terms.values * terms.sizes(now)[:, None])
        return entropic_counterpart(values, terms.weights, terms.row, terms.eps, cut, present)


class SeparableBernstein(Rule):
    """The same bound for ``sum_j f_j(z_j)`` with convex ``f_j``, on a bounded support. Safe.

    ``exp(f_j / alpha)`` is convex, so the three-point laws are still the worst.
    """

    name = Bernstein.name
    reference = "Nemirovski and Shapiro (2006), on the three-point laws"
    needs = "a sum of convex terms, each in one independent coordinate with a bounded range"
    exact = False
    limit = SizeLimit(150, "terms that hold variables")

    def applies(self, task: Task) -> Rows:
        form = task.form
        if not form.terms or (task.method == "auto" and task.has_integers):
            return False
        rows = ~form.is_affine & is_separable(form) & form.convex
        return rows & is_bounded(task) & is_independent(task)

    def size(self, task: Task) -> Floats:
        return task.form.dimension * ~_by_coordinate(task.form)[2]

    def build(self, task: Task) -> Counterpart:
        terms, row, numeric = _by_coordinate(task.form)
        points, weights, _ = task.set.three_point
        scenarios = grid(terms, points, weights)
        values = scenarios.values(terms).add_up(3 * scenarios.row + scenarios.option, 3 * len(row))
        weights, eps = weights[terms.touches.indices], task.eps
        if not np.isfinite(values.vals).all():
            raise UnsupportedError("A term is infinite on part of the support; narrow it.")
        if numeric.all():
            optimum = entropic_bound(values.constant.reshape(-1, 3), weights, row, eps, capped=True)
            return Counterpart.of(optimum.bound, note=_CAPPED) + task.form.offset
        scale = largest_by_row(row[values.rows // 3], values.vals, task.size, otherwise=TINY)
        values = values * np.repeat(1 / scale[row], 3)
        cut = (weights > 0) & (weights < eps[row, None])
        counterpart = entropic_counterpart(values, weights, row, eps, cut, (values, np.asarray))
        return replace(counterpart * scale + task.form.offset, note=_CAPPED)


def _by_coordinate(form: Form) -> tuple[Form, Ints, Mask]:
    """Write each row as ``sum_j f_j(z_j)``: all ``f_j``, the row of each, and the numeric rows."""
    summands, owner = form.summands(with_linear=True)
    row, _, term = pairs(owner, summands.touches.indices)
    numeric = np.bincount(owner, ~summands.numeric, form.size) == 0
    return summands.add_up(term, len(row)), row, numeric
