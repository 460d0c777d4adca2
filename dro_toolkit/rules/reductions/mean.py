"""What follows from a known mean."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Mask
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task


def _mean_is_known(task: Task) -> Mask:
    return ~task.form.touching(np.isnan(task.space.mean))


class Mean(Rule):
    """``E (a @ z + b) = a @ mean + b`` for every law of a set that fixes the mean. Exact."""

    name = "mean"
    reference = "linearity of expectation"
    needs = "an affine expression"

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine & _mean_is_known(task)

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(task.form.offset + task.form.linear.dot(task.space.mean))

    def law(self, task: Task) -> Law:
        return Product([])


class AffinePart(Rule):
    """The affine part of a row has one expectation under all laws, so it splits off. Exact."""

    name = "affine-part"
    reference = Mean.reference
    needs = "a set that fixes the mean"
    structural = True

    def applies(self, task: Task) -> Rows:
        linear = task.form.linear
        return (linear.counts > 0) & ~linear.rows_with(np.isnan(task.space.mean)[linear.cols])

    def build(self, task: Task) -> Counterpart:
        rest = task.on(task.form.nonlinear_part).counterpart()
        return rest + Mean().build(task.on(task.form.affine_part))

    def law(self, task: Task) -> Law:
        return task.on(task.form.nonlinear_part).law()


class Jensen(Rule):
    """``E f(z) <= f(mean)`` for concave ``f`` (Jensen 1906).

    Exact if the dispersion is only bounded from above, since the mean alone is then a law of the
    set, or if ``f`` is also convex, as a quadratic form is in its matrix. Safe otherwise.
    """

    name = "jensen"
    reference = "Jensen's inequality"
    needs = "an expression that is concave in z"
    exact_when = "if the dispersion is an upper bound"

    def applies(self, task: Task) -> Rows:
        return task.form.concave & _mean_is_known(task)

    def is_exact(self, task: Task) -> Rows:
        may_be_constant = np.array([ambiguity.may_be_constant for ambiguity in task.space.sets])
        return task.form.convex | ~task.form.touching(~may_be_constant[task.space.block])

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(at_point(task.form, np.nan_to_num(task.space.mean)))

    def law(self, task: Task) -> Law:
        return Product([])
