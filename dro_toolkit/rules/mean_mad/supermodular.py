"""Nested hinges of mean-MAD coordinates with unknown dependence, such as waiting times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.indexing import incidence, ranges
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import multiplies_out
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Mask
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.comonotone import coupled
from dro_toolkit.rules.mean_mad.grid import is_independent, ray_term

_RAREST = 1e-8
"""A smaller probability would lose its digits in the sums that order the points."""


class Supermodular(Rule):
    """Sums and nests of hinges that all rise, or all fall, with each coordinate. Exact.

    Turn the coordinates so that all rise. A rising convex function of a rising function that is
    convex and supermodular is so again, and so is a sum of such. The comonotone coupling is worst
    for every supermodular function (Tchen 1980), which leaves at most ``2 n + 1`` points.
    """

    name = "comonotone"
    reference = "Tchen (1980), on the three-point laws"
    needs = "a sum of nested hinges in which each coordinate has one sign"

    def applies(self, task: Task) -> Rows:
        form, weights = task.form, task.set.three_point.weights
        rows = form.convex & ~is_independent(task) & multiplies_out(form)
        if not rows.any():
            return False
        slopes, rare = _slopes(form.nonlinear_part), (weights > 0) & (weights < _RAREST)
        mixed = slopes.rises.multiply(slopes.falls).sum(axis=1) > 0
        return rows & slopes.nested & ~mixed & ~form.touching(rare.any(axis=1))

    def build(self, task: Task) -> Counterpart:
        points, weights, rays = task.set.three_point
        falls, touches, means = _slopes(task.form.nonlinear_part).falls, task.form.touches, []
        for row in np.arange(task.size)[:, None]:
            cols = touches[row].indices.astype(np.int64)
            laws = [Discrete(j[None], points[j, :, None], weights[j]) for j in cols]
            law = coupled(laws, falls[row].indices)
            rows = np.repeat(row, len(law.weights))
            means.append((at(task.form, rows, law.embedded(task.space.size)) * law.weights).total())
        return Counterpart.of(Vector.stack(means)) + ray_term(task.form, rays)

    def law(self, task: Task) -> Law:
        laws = task.set.marginals(task.form.touches.indices.astype(np.int64))
        return coupled(laws, _slopes(task.form.nonlinear_part).falls.indices).listed()


class _Slopes(NamedTuple):
    """For each row, the coordinates with which a summand at some depth may rise, and may fall."""

    rises: sp.csr_array
    falls: sp.csr_array
    nested: Mask
    """Whether each term is a rising convex function of one uncertain number, with a plus sign."""


def _slopes(form: Form) -> _Slopes:
    rows, cols, values = form.linear.entries
    shape, (nonneg, nonpos) = (form.size, form.space.size), values.signs
    rises, falls = (incidence(rows[~sure], cols[~sure], shape) for sure in (nonpos, nonneg))
    nested = np.ones(form.size, dtype=bool)
    for weights, term in form.terms:
        (rows, entries, values), function = weights.entries, term.function
        inner, width, traits = (
            _slopes(term.args[0]),
            function.widths[0],
            function.traits([0] * len(term.args)),
        )
        rising = isinstance(function, Max) or (
            function.widths == (1,) and traits.convex and traits.increasing[0]
        )
        single = (term.args[0].dimension > 0).reshape(-1, width).sum(axis=1) <= 1
        usable = rising & single & inner.nested.reshape(-1, width).all(axis=1)
        nested[rows[~usable[entries] | ~values.signs[0]]] = False
        reads = ranges(entries * width, np.full(len(entries), width))
        uses = incidence(np.repeat(rows, width), reads, (form.size, term.size * width))
        rises, falls = rises + uses @ inner.rises, falls + uses @ inner.falls
    return _Slopes(rises, falls, nested)
