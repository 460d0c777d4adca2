"""The expectation of a Euclidean norm, through its second moment."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.reductions import norms
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import deviation
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData


class RootMeanSquare(Rule):
    """``E |y| <= sqrt(|E y|^2 + sum var y_i)`` for affine ``y``, by Jensen's inequality. Safe.

    Independent mean-MAD coordinates have variances of at most ``d_i (b_i - a_i) / 2``. Where those
    are large beside the MADs, ``auto`` leaves the row to the rules for any dependence.
    """

    name = "root-mean-square"
    reference = "Jensen's inequality"
    needs = (
        "the Euclidean norm of an affine expression, with second moments or bounded independence"
    )
    exact = False

    def applies(self, task: Task) -> Rows:
        form, moments = task.form, task.set
        rows = (form.summand_counts == 1) & (form.linear.counts == 0) & form.convex
        rows &= form.every(
            lambda term: term.every(lambda arg: arg.is_affine) & isinstance(term.function, Norm)
        )
        if isinstance(moments, ChebyshevData) or not rows.any():
            return rows
        spread = np.sqrt(form.touches @ _variances(moments))
        useful = (spread <= form.touches @ moments.mad) | (task.method == self.name)
        return rows & moments.independent & np.isfinite(spread) & useful

    def build(self, task: Task) -> Counterpart:
        moments, total = task.set, task.form.offset
        for weights, term in task.form.terms:
            row, entries, factors = weights.entries
            (inner,), size = term.take(entries).args, len(entries)
            owner = owners(np.full(size, term.function.widths[0]))
            if isinstance(moments, ChebyshevData):
                spread = norms(deviation(inner.linear, moments), owner, size, 2)
            else:
                leg, cols, values = inner.linear.entries
                spread = norms(values * np.sqrt(_variances(moments)[cols]), owner[leg], size, 2)
            centre = norms(at_point(inner, moments.mean), owner, size, 2)
            both = Vector.stack([centre, spread]).take(np.arange(2 * size).reshape(2, -1).T.ravel())
            bound = norms(both, owners(np.full(size, 2)), size, 2)
            total += bound.times(factors).add_up(row, task.size)
        return Counterpart.of(total)


def _variances(moments: MeanMADData) -> Floats:
    return moments.mad * (moments.upper - moments.lower) / 2
