"""Functions whose expectation factors over independent coordinates, so that no grid is needed."""

from __future__ import annotations

import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import LogSumExp, Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_mad.grid import is_bounded, is_separable


class IndependentQuadratic(Rule):
    """``E (a @ z + b)^2 = (a @ mu + b)^2 + sum a_i^2 E (z_i - mu_i)^2`` under independence. Exact.

    What is left is separable, also for a quadratic that is not convex.
    """

    name = "independent-quadratic"
    reference = "independent coordinates are uncorrelated"
    needs = "a quadratic in independent coordinates"
    structural = True

    def applies(self, task: Task) -> Rows:
        if not task.set.independent:
            return False
        coupled = ~is_separable(task.form)
        return coupled & task.form.every(
            lambda term: _of_affine(term, isinstance(term.function, Square))
        )

    def build(self, task: Task) -> Counterpart:
        return self._separated(task).counterpart()

    def law(self, task: Task) -> Law:
        return self._separated(task).law()

    @staticmethod
    def _separated(task: Task) -> Task:
        """The task for ``f(mu) + sum_i c_i (z_i - mu_i)^2``, which has the same expectation."""
        space, ((weights, term),) = task.space, task.form.terms
        row, entries, factors = weights.entries
        use, cols, slopes = term.args[0].linear.take(entries).entries
        squares = at_point(Form.call(Square(), [Form.free(space, slopes)]), space.mean)
        deviation = Form(
            space, Vector.of(-space.mean), Matrix.selector(np.arange(space.size), space.size)
        )
        variances = Form.call(Square(), [deviation], term.sources[0]).take(cols)
        spread = variances.times(squares.times(factors.take(use))).add_up(row[use], task.size)
        return task.on(spread + at_point(task.form, space.mean))


class Exponential(Rule):
    """``E exp(a @ z + b) = exp(b + sum log E exp(a_i z_i))`` under the three-point laws. Exact."""

    name = "independent-exponential"
    reference = "Postek et al. (2018), section 3.1"
    needs = "the exponential of an affine expression in bounded independent coordinates"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = (form.summand_counts == 1) & (form.linear.counts == 0) & (form.dimension > 2)
        if not task.set.independent or not rows.any():
            return False
        exponential = form.every(lambda term: _of_affine(term, term.function.kind is AtomKind.EXP))
        return rows & is_bounded(task) & form.convex & exponential

    def build(self, task: Task) -> Counterpart:
        space, law, ((weights, term),) = task.space, task.set.three_point, task.form.terms
        _, entries, factors = weights.entries
        exponent = term.args[0].take(entries)
        row, cols, slopes = exponent.linear.entries
        # A point without weight shares that of its neighbour, since log(0) is not allowed.
        empty = law.weights[:, 1] == 0
        points, shares = law.points.copy(), law.weights.copy()
        points[empty, 1], shares[empty, :2] = points[empty, 0], shares[empty, :1] / 2
        centred = (points - space.mean[:, None])[cols].ravel()
        logs = slopes.take(np.repeat(np.arange(len(cols)), 3)) * centred
        logs += Vector.of(np.log(shares[cols]))
        moments = Form.call(LogSumExp(3), [Form.free(space, logs)]).add_up(row, task.size)
        total = Form.call(
            term.function, [moments + at_point(exponent, space.mean)], term.sources[0]
        )
        return Counterpart.of(at_point(total.times(factors), space.mean) + task.form.offset)


def _of_affine(term: Term, wanted: bool) -> Mask:
    """The entries of the term whose arguments are affine, if its function is ``wanted``."""
    return term.every(lambda arg: arg.is_affine) & wanted
