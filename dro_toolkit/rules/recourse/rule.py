"""Put the cost of a feasible policy in the place of each second stage of a row."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.reductions import dual_norms
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import MOST_COPIED, Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.recourse.bent import Bent, Requirements, variable_slopes
from dro_toolkit.rules.recourse.policy import Call, policy_cost
from dro_toolkit.rules.recourse.substitution import substituted
from dro_toolkit.rules.samples.priced_moves import squares_over
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.set_data.supports import SupportData
from dro_toolkit.set_data.transport import OrderTwoData, WassersteinData


class LiftedRecourse(Rule):
    """``Q(z) <= cost @ y(z)`` for ``y(z) = y0 + Y d + K pos(d)``, with ``d = z - center``. Safe.

    The solver chooses ``y0``, ``Y`` and ``K`` such that ``y(z)`` is feasible on the whole support.
    ``K = 0`` gives an affine rule, so for a linear second stage the bound is never worse than the
    best of those. Over a Wasserstein ball each sample has a rule of its own, which bends at that
    sample (Chen, Sim and Xiong 2020). The scenarios of an `EventWise` arrive as rows of their own.

    Past `MOST_COPIED` coefficients the samples share one rule, and then that rule is affine.
    """

    name = "lifted-recourse"
    reference = "Georghiou, Wiesemann and Kuhn (2015)"
    needs = "an expression that is convex in the value of a convex second stage"
    exact = False

    def applies(self, task: Task) -> Rows:
        if not task.form.coefficients_per_point:
            return False
        summands, owner = task.form.summands()
        holds = holding(summands, SecondStage)
        stages = np.bincount(owner[holds], minlength=task.size)
        nonconvex = np.bincount(owner[holds & ~summands.convex], minlength=task.size)
        return (stages > 0) & (nonconvex == 0)

    def build(self, task: Task) -> Counterpart:
        return _bound(task)


def _bound(task: Task) -> Counterpart:
    """The counterpart with the richest rule that fits each row; rows that fit go together."""
    calls: list[Call] = []

    def listed(call: Call) -> Form:
        calls.append(call)
        return Form.free(task.space, np.zeros(call.uses))

    substituted(task.form, task.space, listed)
    size, most = sum(call.size for call in calls), max(MOST_COPIED, task.options.max_size or 0)
    sets, bends = task.space.sets, 2 * size <= most
    priced = len(sets) == 1 and isinstance(task.set, WassersteinData | OrderTwoData)
    around_samples = priced and not task.space.labels.any() and task.operator != "value"
    if task.size > 1 and (around_samples or not bends):
        return _by_halves(task)
    guard(size)
    if around_samples and 2 * size * len(task.set.samples) <= most:
        uses = [call.take(use) for call in calls for use in np.arange(call.uses)[:, None]]
        if by_sample := _by_sample(task, uses, most):
            return replace(by_sample, note="Each sample has its own rule for the second stage.")
    cost, required = _shared(task, bends)
    if task.size > 1 and required.endless.any():
        return _by_halves(task)
    kind = "bends at the center of each coordinate" if bends else "is affine, because of its size"
    bound = cost + required.add_up(np.zeros(1, dtype=np.int64), task.size)
    return replace(bound, note=f"The rule for the second stage {kind}.")


def _by_halves(task: Task) -> Counterpart:
    halves = np.array_split(np.arange(task.size), 2)
    return Counterpart.gather(task.size, [(rows, _bound(task.take(rows))) for rows in halves])


def _shared(task: Task, bends: bool) -> tuple[Counterpart, Counterpart]:
    """One policy for each second stage: its cost, as for a `DecisionRule`, and its feasibility."""
    space, required = task.space, Requirements(task)
    knot = np.clip(space.center, space.lower, space.upper)

    def cost(call: Call) -> Form:
        knots = np.broadcast_to(knot, (call.uses, space.size))
        return policy_cost(call, knots, bends, required).form

    return task.on(substituted(task.form, space, cost)).counterpart(), required.counterpart


def _by_sample(task: Task, calls: list[Call], most: float) -> Counterpart | None:
    """``min radius p + E s_i`` with ``f(z) <= s_i + p |z - z_i|``, by the policies of sample ``i``.

    The row ``f`` must be a maximum of pieces that are affine in z and in the second stages; None if
    it is not. Each piece lies below ``s_i + h @ abs(z - z_i)`` for an ``h`` of dual norm at most
    ``p`` (Mohajerin Esfahani and Kuhn 2018, Theorem 4.2). For order 2 ``h`` is free, and adds
    ``radius |h|^2 / 4p`` to ``s_i``.
    """
    space, ball, form, extra = task.space, task.set, task.form, Vector.zeros(1)
    if task.operator == "cvar":
        extra = Vector.of(cp.Variable(1)) * calls[0].unit
        form = (form - extra).positive_part() * (1 / task.eps)
    # Each second stage is one more coordinate, so that the pieces say what they take of it.
    wider = Space(
        [ball, SupportData.box(np.full(len(calls), -np.inf), np.full(len(calls), np.inf))]
    )
    places = iter(range(space.size, wider.size))

    def coordinate(call: Call) -> Form:
        taken = np.fromiter(places, np.int64, call.uses)
        return Form(wider, Vector.zeros(call.uses), Matrix.selector(taken, wider.size))

    form, count = substituted(form, wider, coordinate), len(ball.samples)
    if (
        piece_counts(form)[0] * count * (1 + form.dimension[0] + sum(c.size for c in calls) // 10)
        > most
    ):
        return None
    affine, required = pieces(form).form, Requirements(task)
    rows, cols, values = affine.linear.entries
    at = np.flatnonzero(cols < space.size)
    linear = Matrix.of((affine.size, space.size), rows[at], cols[at], values.take(at))
    each = np.tile(np.arange(affine.size), count)
    total = Bent.of(Form(space, affine.offset, linear).take(each), ball.samples)
    to_pieces = sp.csr_array(np.ones((affine.size, 1)))
    for place, call in enumerate(calls, space.size):
        weights = affine.linear.dot(1.0 * (np.arange(wider.size) == place))
        copies = call.take(np.zeros(count, dtype=np.int64))
        total += policy_cost(copies, ball.samples, True, required).apply(to_pieces).times(weights)

    unit, (rows, cols) = calls[0].unit, total.cells
    heights, price = Vector.of(cp.Variable(count)), Vector.of(cp.Variable(1, nonneg=True))
    price *= 1 / (space.spread / ball.scale).max()
    levels = heights.take(total.copy)
    if ball.order == 2 and len(rows):
        rates = variable_slopes(space, total.size, rows, cols, nonneg=True)
        sizes = dual_norms(rates.entries[2] * ball.scale[cols], rows, total.size, ball.norm)
        gains = squares_over(sizes * ball.radius, price.take(0 * total.copy) * ball.radius)
        levels, bounded = levels - gains.value, gains.constraints
    elif ball.norm == 1 or not len(rows):
        rates = Matrix.of((total.size, space.size), rows, cols, price.take(0 * rows))
        bounded = []
    else:
        rates = variable_slopes(space, total.size, rows, cols, nonneg=True)
        sizes = dual_norms(rates.entries[2], rows, total.size, ball.norm)
        bounded = [((sizes - price.take(0 * total.copy)) * space.spread.max()).expr() <= 0]
    required.at_most_zero(
        total * (1 / unit) - replace(total, level=levels, slopes=-rates, kinks=rates * 2)
    )
    value = (price * ball.radius + (heights * ball.weights).total()) * unit + extra
    return Counterpart.of(value, bounded) + required.counterpart
