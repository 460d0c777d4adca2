"""Order infinity: each sample is at its worst within a small ball of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.aggregate import walk
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import guard, linear_at
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnboundedError, UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import NeedsNumbersError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.members import largest
from dro_toolkit.rules.samples import counts
from dro_toolkit.rules.samples.cases import SampleCases
from dro_toolkit.rules.samples.highest import has_closed_form, highest, highest_points, small_boxes
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData, SupportData


class SampleWise(Rule):
    """Every operator rises with the loss, so each sample goes to its own worst point.

    What is left is the operator under the nominal weights. A sample's worst value is a closed form,
    or else comes from the rules for a box, a budget set or an ellipsoid; a second stage then has
    its own policy near each sample. Exact whenever those are, unless the ends of the ranges cut
    into a ball of the 1-norm or the 2-norm and there is no closed form. Then it ignores them.
    """

    name = "sample-wise"
    reference = "Bertsimas, Shtern and Sturt (2022)"
    needs = "a Wasserstein ball of order infinity; for a quantile, no variable in a term with z"
    exact_when = "for a closed form, for the inf-norm, or if no sample can reach lower or upper"

    def applies(self, task: Task) -> Rows:
        return task.operator != "quantile" or task.form.without_offset.fixed | task.value_only

    def is_exact(self, task: Task) -> Rows:
        cases = SampleCases.of(task)
        free = ~cases.form.touching(task.set.walled) | _is_box(task)
        return cases.in_all(free | has_closed_form(cases.form, task.set))

    def build(self, task: Task) -> Counterpart:
        if task.settings and not _follows_settings(task):
            raise NeedsNumbersError
        if task.operator in ("probability", "quantile"):
            quantile = task.operator == "quantile"
            random = task.on(task.form.without_offset) if quantile else task
            counted = computed(_counted, random, steps=worst_losses(random).steps)
            return counted + task.form.offset if quantile else counted
        losses = worst_losses(task)
        row = np.arange(losses.value.size) // (losses.value.size // task.size)
        if task.operator == "value":
            return largest(losses, row)
        weights = np.tile(task.set.weights, task.size)
        if task.operator == "cvar":
            return counts.mean_of_tail(losses, row, weights / task.eps[row], task.eps_setting)
        return (losses * weights).add_up(row, task.size)

    def law(self, task: Task) -> Law:
        ball, cases = task.set, SampleCases.of(task)
        chosen = np.arange(len(cases.points))
        if task.operator == "value":
            values = evaluate(worst_losses(task))
            if values is None or np.isinf(values).any():
                raise UnboundedError("The worst case is infinite, so no scenario attains it.")
            chosen = chosen[[values.argmax()]]
        elif holding(task.form, Select).any():
            raise UnsupportedError("A law of z alone does not tell the event of a moved sample.")
        if has_closed_form(cases.form, ball).all():
            points = highest_points(cases.form, cases.case[chosen], cases.points[chosen], ball)
        else:
            near, middle, reach = _near_samples(task)
            laws = (near.take(row).law().listed() for row in chosen[:, None])
            moves = np.array([law.embedded(ball.size)[0] for law in laws])
            points = np.clip(middle[chosen] + reach[chosen] * moves, ball.lower, ball.upper)
        weights = np.ones(1) if task.operator == "value" else ball.weights
        return Discrete(np.arange(ball.size), points, weights).listed()


class SampleWiseTail(SampleWise):
    """The bound of `SampleTail` on a quantile, with each sample at its worst. Safe."""

    name, reference = counts.SampleTail.name, counts.SampleTail.reference
    needs, exact_when = "a Wasserstein ball of order infinity", counts.SampleTail.exact_when

    def applies(self, task: Task) -> Rows:
        return True

    def is_exact(self, task: Task) -> Rows:
        return super().is_exact(task) & counts.SampleTail().is_exact(task)

    def build(self, task: Task) -> Counterpart:
        return counts.largest_samples(task, worst_losses(task))


def worst_losses(task: Task) -> Counterpart:
    """The worst value of each row near each sample in turn."""
    cases = SampleCases.of(task)
    closed, count = cases.in_all(has_closed_form(cases.form, task.set)), len(cases.points)
    parts = []
    if closed.any():
        rows, point = cases.cells()
        at = np.flatnonzero(np.repeat(closed, count))
        losses = highest(cases.form, rows[at], point[at], cases.points, task.set)
        parts.append((at, Counterpart.of(losses)))
    if not closed.all():
        near = _near_samples(task.take(np.flatnonzero(~closed)))[0]
        parts.append((np.flatnonzero(np.repeat(~closed, count)), near.counterpart()))
    return Counterpart.gather(task.size * count, parts)


def _follows_settings(task: Task) -> bool:
    """For the radius it takes a closed form, and a support that no radius fills."""
    ball, cases = task.set, SampleCases.of(task)
    bounded = (np.isfinite(ball.lower) | np.isfinite(ball.upper)) & ~ball.labels
    closed = has_closed_form(cases.form, ball).all() and not task.form.touching(bounded).any()
    return task.operator != "quantile" and (ball.setting is None or bool(closed))


def _is_box(task: Task) -> bool:
    return bool(task.set.norm == np.inf or np.count_nonzero(task.set.scale) == 1)


def _near_samples(task: Task) -> tuple[Task, Floats, Floats]:
    """Each row at each sample, as a function of ``u`` in a unit ball: ``z = middle + reach u``."""
    ball, cases = task.set, SampleCases.of(task, every_label=True)
    rows, point = cases.cells()
    guard(10 * cases.form.dimension[rows].sum())
    moving, origin = 1.0 * ~ball.labels, np.zeros(ball.size)
    middle, reach = cases.points, np.tile(ball.radius * ball.scale, (len(cases.points), 1))
    unit: SupportData
    if _is_box(task):
        (middle, reach), unit = small_boxes(cases.points, ball), SupportData.box(-moving, moving)
    elif ball.norm == 1:
        unit = BudgetData.of(origin, moving, 1.0)
    else:
        unit = EllipsoidData.of(origin, np.diag(moving)[:, ~ball.labels])

    def shifted(inner: Form, owner: Ints) -> tuple[Vector, Matrix]:
        row, cols, slopes = inner.linear.entries
        offset = inner.offset + linear_at(inner.linear, np.arange(inner.size), middle, point[owner])
        slopes = slopes * reach[point[owner[row]], cols]
        return offset, Matrix.of((inner.size, ball.size), row, cols, slopes)

    form = walk(cases.form.take(rows), np.arange(len(rows)), shifted)
    form = form.rebuilt(Space([replace(unit, name=ball.name)]))
    return task.on(form, operator="value").with_options(joint=False), middle, reach


def _counted(task: Task) -> Floats:
    """The probability or the quantile of rows that hold numbers only."""
    worst = worst_losses(task)
    losses = evaluate(worst)
    if losses is None:
        raise UnsupportedError("The expression is infinite near a sample; narrow the support.")
    losses = losses.reshape(task.size, -1).T
    if task.operator == "quantile":
        return counts.quantiles_of(task, losses)
    inside = counts.in_event(task, losses, solved=not worst.value.numeric.all())
    return np.where(inside.all(axis=0), 1.0, task.set.weights @ inside)
