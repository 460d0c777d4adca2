"""Exact worst cases of piecewise-linear rows that reduce to one scalar."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.shape.profile import risk
from dro_toolkit.bounds.shape.scalar import Scalar, Worst
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.numeric import offset_of, without_offset
from dro_toolkit.rules.scalar.reading import along, is_piecewise_linear
from dro_toolkit.rules.shape import lines
from dro_toolkit.rules.shape.whitening import WhitenedRows

PAPER = "Van Parys, Goulart and Morari (2017)"
_DISTANT_MASS = 1e-12
"""The probability of the rare, distant step that carries the variance."""


class OneAggregate(Rule):
    """``a @ z = a @ mode + T W``, where ``W`` is any scalar with a known mean and variance. Exact.

    The loss averaged over ``T`` is a function of ``W``, and its worst case is a moment problem in
    one dimension, solved to about nine digits. The loss need not be convex, so it may be capped.
    With unknown correlations ``W`` takes its largest variance: a loss that grows only linearly can
    always shed variance far away. Variables may shift a CVaR or a quantile.
    """

    name = "radial"
    reference = f"{PAPER}, Theorem 1"
    needs = "a piecewise-linear function of one aggregate, without variables"

    def applies(self, task: Task) -> Rows:
        rows = _computable(task) & is_piecewise_linear(task.form)
        return rows.any() and rows & Aggregate(task.form).holds

    def build(self, task: Task) -> Counterpart:
        counterpart = computed(_values, without_offset(task)) + offset_of(task)
        if counterpart.refusal:
            refusal = (
                "its exact worst case over a set with a shape has no finite conic form. Read its "
                ".value after the solve, or use method='auto' with a convex loss for a safe bound."
            )
            counterpart = replace(counterpart, refusal=refusal)
        return counterpart

    def law(self, task: Task) -> Law:
        whitened, worst = _solve(task)
        return whitened.law(worst.points, worst.weights)


class OneDirection(OneAggregate):
    """The same for pieces that differ along one direction: the first has a known mean. Exact."""

    def applies(self, task: Task) -> Rows:
        rows = _computable(task)
        return rows.any() and rows & lines.differ_along_one_direction(task)

    def build(self, task: Task) -> Counterpart:
        gaps, first = lines.relative_pieces(task)
        return super().build(task.on(gaps.form.largest(gaps.counts))) + first

    def law(self, task: Task) -> Law:
        gaps, _ = lines.relative_pieces(task)
        return super().law(task.on(gaps.form.largest(gaps.counts)))


class ConcaveOnRay(Rule):
    """``sup E f(z) = E f(mode + T (mean - mode))`` for concave piecewise-linear ``f``. Exact.

    Jensen's inequality in ``Z`` gives the bound, and a rare, distant ``Z`` carries the variance at
    no cost. If the mode is the mean this is ``f(mean)``, which may hold variables.
    """

    name = "jensen"
    reference = f"Jensen's inequality; {PAPER}, Theorem 1"
    needs = "a concave piecewise-linear expression"

    def applies(self, task: Task) -> Rows:
        rows = task.form.concave & is_piecewise_linear(task.form)
        return rows & (task.form.fixed | ~task.form.touching(task.set.skewed))

    def build(self, task: Task) -> Counterpart:
        skewed, counterparts = task.form.touching(task.set.skewed), []
        if (rows := np.flatnonzero(skewed)).size:
            counterparts.append((rows, computed(_on_ray, task.take(rows))))
        if (rows := np.flatnonzero(~skewed)).size:
            counterparts.append(
                (rows, Counterpart.of(at_point(task.form.take(rows), task.space.mean)))
            )
        return Counterpart.gather(task.size, counterparts)

    def law(self, task: Task) -> Law:
        whitened = WhitenedRows.of(Form.free(task.space, Vector.zeros(1)), task.set)
        return whitened.law(np.zeros(2), np.array([1, _DISTANT_MASS]), spare=1)


def _computable(task: Task) -> Mask:
    """Which rows are numbers but for a shift, or are wanted for their value only."""
    # A convex expectation has a counterpart, and its variables may be another rule's own.
    bounded = task.form.convex & (task.operator == "expectation" and task.method == "auto")
    return without_offset(task).form.fixed | (task.value_only & ~bounded)


def _values(task: Task) -> Floats:
    return np.array([_value(row) for row in task.single_rows()])


def _value(task: Task) -> float:
    if task.operator in ("cvar", "quantile") and task.form.is_affine[0]:
        whitened = WhitenedRows.of(task.form, task.set)
        moments = whitened.means[0], whitened.stds[0]
        return whitened.offsets[0] + risk(task.set.generator, task.operator, task.eps[0], *moments)
    return _solve(task)[1].value


def _solve(task: Task) -> tuple[WhitenedRows, Worst]:
    """The worst case of one row, with the points as values of the whitened ``u``."""
    ambiguity, direction = task.set, Aggregate(task.form).direction
    whitened = WhitenedRows.of(Form(task.space, Vector.zeros(1), direction), ambiguity)
    normal = direction.value.toarray()[0]
    loss = along(task.form, ambiguity.mode, normal / (normal @ normal or 1))
    scalar = Scalar(ambiguity.generator, whitened.means[0], whitened.stds[0])
    if task.operator == "expectation":
        worst = scalar.expectation(loss)
    elif task.operator == "probability":
        worst = scalar.probability(loss, task.options.strict)
    else:
        worst = (scalar.cvar if task.operator == "cvar" else scalar.quantile)(loss, task.eps[0])
    return whitened, worst._replace(points=worst.points * np.sign(whitened.slopes[0, 0]))


def _on_ray(task: Task) -> Floats:
    ambiguity = task.set
    ray, losses = (
        Scalar(ambiguity.generator, 1, 0),
        along(task.form, ambiguity.mode, ambiguity.steps.mean),
    )
    return np.array(
        [ray.expectation(losses.take(row)).value for row in np.arange(task.size)[:, None]]
    )
