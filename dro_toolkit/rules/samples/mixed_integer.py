"""Exact quantiles and chance constraints over samples, with one binary variable a sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import pieces
from dro_toolkit.analysis.ranges import Ceilings
from dro_toolkit.analysis.scenarios import at, values_at
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import fingerprint
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.derived import DerivedParameter
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.faces import is_union
from dro_toolkit.rules.reductions.members import members
from dro_toolkit.rules.samples.cases import SampleCases, Steepness
from dro_toolkit.rules.samples.counts import allowance, quantiles_of
from dro_toolkit.rules.samples.empirical import at_samples, require_defined
from dro_toolkit.rules.samples.sample_wise import SampleWise, worst_losses
from dro_toolkit.tolerances import ROUNDING

_TIE = 1e-12
"""A number of samples this little above ``eps`` times their count, relatively, equals it."""


class MixedInteger(Rule):
    """The least ``t`` with ``f <= t + M b_i`` at each sample ``i``, where few ``b_i`` are 1. Exact.

    Over a set that lives on its samples, those with ``b_i = 1`` may have the nominal weight that
    ``eps`` comes to (Luedtke and Ahmed 2008; Jiang and Guan 2016). For order infinity each sample
    is first at its worst. For order 1, let ``d_i`` be the distance of a sample from ``f > t``: the
    nearest share ``eps`` of the samples must cost at least the radius to move there, which is
    ``eps r - E pos(r - d_i) >= radius`` for some ``r`` (Chen, Kuhn and Wiesemann 2024; Xie 2021).
    That ignores a box, and is then safe.

    Each ``M`` comes from the declared bounds of the variables. A chance constraint only asks
    whether ``t <= 0``, so there ``M`` need not reach below zero.
    """

    name = "mixed-integer"
    reference = "Luedtke and Ahmed (2008); Chen, Kuhn and Wiesemann (2024)"
    needs = "a quantile or a chance constraint over Scenarios, Divergence or Wasserstein"
    exact_when = "on an unbounded support, for a Wasserstein ball of order 1"

    def applies(self, task: Task) -> Rows:
        return True

    def is_exact(self, task: Task) -> Rows:
        ball = task.set
        if ball.on_samples:
            return True
        if ball.order == np.inf:
            return SampleWise().is_exact(task)
        return ~task.form.touching(ball.walled) | task.form.without_offset.fixed

    def build(self, task: Task) -> Counterpart:
        ball, parts = task.set, []
        fixed = task.form.without_offset.fixed
        if (rows := np.flatnonzero(fixed)).size:  # Their quantiles are numbers.
            parts.append((rows, task.take(rows).exactly().counterpart()))
        if fixed.all():
            return parts[0][1]
        if not ball.on_samples and ball.order == 2:
            raise UnsupportedError(
                "Over a Wasserstein ball of order 2 this chance constraint has no mixed-integer "
                "convex form. Use method='auto' for a safe one, or order 1 or infinity."
            )
        counted = ball.on_samples or ball.order == np.inf
        if not counted and not np.all(self.is_exact(task)):
            task = _on_free_support(task)
        for row in np.flatnonzero(~fixed)[:, None]:
            unit = _unit(single := task.take(row))
            standard = single.on(single.form * (1 / unit))
            parts.append((row, (_by_count if counted else _by_distance)(standard) * unit))
        shortcut = Vector.stack([Vector.of(s) for s in task.form.symbols]), partial(_exactly, task)
        return replace(Counterpart.gather(task.size, parts), shortcut=shortcut)


def _exactly(task: Task) -> Floats:
    """The quantiles at the present decision, which need no integer variables."""
    values = evaluate(task.on(task.form.frozen(), method="auto").counterpart())
    return np.full(task.size, np.inf) if values is None else values


def _unit(task: Task) -> float:
    """The size of a row that stays below 1, in which a solver's tolerance would be lost."""
    if fingerprint([s for s in task.form.symbols if isinstance(s, cp.Parameter)]) is None:
        return 1.0
    losses = _at_samples(SampleCases.of(task))
    sizes = np.abs(Ceilings.of(Vector.stack([losses, -losses])).values)
    return float(min(sizes[np.isfinite(sizes)].max(initial=0), 1.0)) or 1.0


def _on_free_support(task: Task) -> Task:
    ball = task.set
    lower, upper = np.where(ball.labels, (ball.lower, ball.upper), [[-np.inf], [np.inf]])
    return task.on(task.form.rebuilt(Space([ball.changed(lower=lower, upper=upper)])))


def _by_count(task: Task) -> Counterpart:
    """One row, over a set that lives on its samples or has order infinity."""
    ball, (arguments, owner) = task.set, members(task.form)
    each = task.on(arguments, owner) if owner.size else task
    if ball.on_samples:
        highest = lowest = at_samples(each.form, ball.samples)[0]
        require_defined(highest)
        losses = Counterpart.of(highest)
    else:
        losses, lowest = worst_losses(each), _at_samples(SampleCases.of(each))
        free = worst_losses(_on_free_support(each)) if ball.walled.any() else losses
        if free.constraints or losses.endless.any():
            raise UnsupportedError(
                "method='mixed-integer' over a ball of order infinity needs an expression that is "
                "piecewise linear in z, or a monotone function of one. Use method='auto'."
            )
        highest = free.value
    if losses.endless.any():
        raise UnsupportedError("The expression is infinite at a sample; drop that sample.")
    sample = np.arange(highest.size) % len(ball.samples)
    level, fails = Vector.of(cp.Variable(1)), cp.Variable(len(ball.samples), boolean=True)
    big_m = _computed(partial(_big_m_by_count, each, highest, lowest), task, highest.size)
    excess = losses.value - level.take(0 * sample) - Vector.of(fails).take(sample).times(big_m)
    counterpart = replace(losses.add_up(0 * sample, 1), value=level)
    return counterpart.subject_to([excess.expr() <= 0, _few(fails, task)])


def _big_m_by_count(each: Task, highest: Vector, lowest: Vector) -> Floats:
    """If no variable meets z in a member, it exceeds the level by no more than its own quantile."""
    big_m = np.maximum(_ceilings(highest) - _least_level(each, lowest), 0).reshape(each.size, -1)
    fixed = np.flatnonzero(each.form.without_offset.fixed & each.set.on_samples)
    if fixed.size:
        known = each.take(fixed)
        losses = values_at(known.form.without_offset, each.set.samples)
        big_m[fixed] = np.clip((losses - quantiles_of(known, losses)).T, 0, big_m[fixed])
    return big_m.ravel()


def _by_distance(task: Task) -> Counterpart:
    """One row over a ball of order 1. Distances are multiplied by the steepness of the row."""
    ball, cases = task.set, SampleCases.of(task)
    if not is_union(cases.form).all():
        raise UnsupportedError(
            "method='mixed-integer' over a Wasserstein ball of order 1 needs inequalities that are "
            "affine, or convex and piecewise linear, in the uncertain data. Use method='auto'."
        )
    affine, count = pieces(cases.form), len(ball.samples)
    piece, sample = cases.cells(affine.owner)
    losses = at(affine.form, piece, ball.samples, sample)
    steepness, rates = _common_steepness(affine.form, task)
    rise, rates = steepness * ball.radius, rates[piece]

    level, reach = Vector.of(cp.Variable(1)), cp.Variable(nonneg=True)
    short, fails = cp.Variable(count, nonneg=True), cp.Variable(count, boolean=True)
    big_m = _computed(partial(_big_m_by_distance, task, losses), task, losses.size)
    farthest = _computed(partial(_farthest, task, losses, sample, rates, rise), task, 1)
    distance, failing = Vector.of(reach - short), Vector.of(fails)
    excess = losses - level.take(0 * sample) + distance.take(sample) * rates
    holding = (Vector.of(np.ones(count)) - failing).times(farthest.take(np.zeros(count, np.int64)))
    constraints = [
        (excess - failing.take(sample).times(big_m)).expr() <= 0,
        (distance - holding).expr() <= 0,
        (rise - Vector.of(task.eps[0] * reach - ball.weights @ short)).expr() <= 0,
        _few(fails, task),  # Implied, unless the slopes are zero.
    ]
    return Counterpart.of(level, constraints)


def _common_steepness(affine: Form, task: Task) -> tuple[Vector, Floats]:
    """The dual norm of the steepest piece, and that of each piece as a share of it."""
    distinct, which, factor = Steepness.of(affine.linear, task.set)
    if distinct.numeric.all():
        distinct, factor, which = Vector.of(1.0), factor * distinct.constant[which], 0 * which
    if len(np.unique(which[factor > 0])) > 1:
        raise UnsupportedError(
            "Over a Wasserstein ball of order 1, a joint constraint has a mixed-integer form "
            "only if the coefficients of z are numbers in all rows, or the same up to order, signs "
            "and a factor. Use method='auto' for a safe one, or order=numpy.inf."
        )
    steepest = int(factor.argmax())
    return distinct.take(which[[steepest]]) * factor[steepest], factor / (factor[steepest] or 1)


def _big_m_by_distance(task: Task, losses: Vector) -> Floats:
    return np.maximum(_ceilings(losses) - _least_level(task, losses), 0)


def _farthest(task: Task, losses: Vector, sample: Ints, rates: Floats, rise: Vector) -> Floats:
    """A bound on the ``r`` of the rule.

    No sample need be farther from the event than the farthest. And under equal weights
    ``eps r - E pos(r - d)`` has a least positive slope, at which it reaches the radius.
    """
    (eps,), weights, rises = task.eps, task.set.weights, Ceilings.of(rise)
    top = 0.0 if task.options.sign_only else _ceilings(losses).max() + _ceilings(rise)[0] / eps
    depths, sloped, distances = Ceilings.of(-losses), rates > 0, np.full(len(weights), np.inf)
    np.minimum.at(distances, sample[sloped], (top + depths.values[sloped]) / rates[sloped])
    farthest = distances.max() if sloped.any() else 0.0
    if np.ptp(weights) <= ROUNDING * weights[0]:
        slope = eps - (np.ceil(eps * len(weights) * (1 - _TIE)) - 1) / len(weights)
        farthest = min(farthest, rises.values[0] / slope)
    if np.isinf(farthest):
        raise _no_big_m(depths.missing(sloped) or rises.missing() or "a label has no slope")
    return np.array([max(farthest, 0.0)])


def _at_samples(cases: SampleCases) -> Vector:
    rows, point = cases.cells()
    return at(cases.form, rows, cases.points, point)


def _few(fails: cp.Variable, task: Task) -> cp.Constraint:
    """The samples that fail weigh no more than ``eps`` allows."""
    weights, (above,) = task.set.weights, allowance(task).above
    heavy: Mask = weights > above
    unit = above / len(weights) or 1.0
    return np.where(heavy, above + unit, weights) / unit @ fails <= above / unit


def _least_level(task: Task, losses: Vector) -> float:
    """How far down the level has to be exact."""
    return 0.0 if task.options.sign_only else float(-_ceilings(-losses).max())


def _ceilings(vector: Vector) -> Floats:
    ceilings = Ceilings.of(vector)
    if cause := ceilings.missing():
        raise _no_big_m(cause)
    return ceilings.values


def _no_big_m(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"method='mixed-integer' takes its big-M from the bounds of the variables, but {cause}. "
        "Declare them, as in cp.Variable(n, bounds=[lower, upper]); constraints of the problem do "
        "not count. Or use method='auto' for a safe bound."
    )


def _computed(function: Callable[[], Floats], task: Task, size: int) -> Vector:
    """``function()``, anew for each value of the parameters of the task."""
    parameters = [leaf for leaf in task.form.symbols if isinstance(leaf, cp.Parameter)]
    if not parameters:
        return Vector.of(function())
    callback = partial(_once_set, function, parameters)
    callback()  # Refuse now, if that can be told.
    return Vector.of(DerivedParameter(callback, (size,), parameters))


def _once_set(function: Callable[[], Floats], parameters: list[cp.Expression]) -> Floats | None:
    return None if fingerprint(parameters) is None else function()
