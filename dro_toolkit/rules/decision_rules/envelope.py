"""Bound the bends of a row by affine functions, so that the rules of its set take it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Norm, Product
from dro_toolkit.analysis.indexing import groups, pairs
from dro_toolkit.analysis.lifting import Lifting
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts
from dro_toolkit.analysis.reductions import norms
from dro_toolkit.analysis.rewriting import columns
from dro_toolkit.analysis.scenarios import linear_at
from dro_toolkit.analysis.text import shown
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.declined import DECLINING
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.decision_rules.knots import BentRule, fits_moments
from dro_toolkit.rules.reductions.quantile import QuantileByCVaR
from dro_toolkit.rules.support.affine import budget_shares
from dro_toolkit.rules.support.base import finite_support, point_mass
from dro_toolkit.rules.support.box import largest_on_box
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.supports import BudgetData


class Envelope(BentRule):
    """Write ``f(z) <= g(z) + w @ h(z)`` for the hinges ``h``, with ``g`` free of them. Safe.

    In ``g`` each sum of hinges, less a part that goes into ``w``, is replaced by an affine function
    that lies above it at the nodes. The solver chooses these functions and ``w``. Then ``g`` goes
    to the rules of the set, and ``w @ h`` is charged with what the set knows of the hinges:

    - for an expectation, bounds on each ``E h``;
    - for a CVaR, its own CVaR, which is subadditive;
    - for the worst value on a `Budget`, the budget; otherwise ``w = 0``.

    This is dual to the outer approximation of the lifted set by Georghiou, Wiesemann and Kuhn
    (2015). A rule that does not bend has ``g = f``, so it costs what it did as an affine
    rule, unless it stands in a function of one argument that is not monotone, such as a square.
    """

    name = "breakpoints"
    needs = "an expression that is convex between the breakpoints of its rules"
    exact = False
    structural = True

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        return task.form.touching(~finite_support(task.space))

    def build(self, task: Task) -> Counterpart:
        anchored = len(task.space.sets) == 1 and isinstance(task.set, MeanMADData | BudgetData)
        envelopes = _Envelopes(Lifting(task.form, centred=anchored), task.operator != "quantile")
        smooth, bends = envelopes.split(envelopes.lifting.lifted)
        if task.operator == "expectation":
            bends, charge = _by_moments(task, envelopes, bends)
        elif task.operator == "cvar":
            smooth, bends, charge = _by_tail(task, envelopes, smooth, bends)
        elif anchored and isinstance(task.set, BudgetData):
            smooth, bends, charge = _by_budget(task, envelopes.lifting, smooth, bends)
        else:
            charge = Counterpart.of(np.zeros(task.size))
        bound = task.on(smooth + envelopes.above(bends)).counterpart()
        if task.operator == "quantile" and not task.options.joint and _is_by_cvar(bound):
            with suppress(*DECLINING):
                return QuantileByCVaR().build(task)
        return (bound + charge).subject_to(envelopes.constraints)


class EnvelopeOnMeanMAD(Envelope):
    """The same for one maximum of rules under unknown dependence, or for no maximum. Exact.

    The dual of the moment problem is a function ``a + b @ z + c @ abs(z - mean)`` above the row,
    and that is one of the choices for ``g + w @ h``.
    """

    needs = "a maximum of rules with breakpoints, over mean-MAD coordinates of unknown dependence"
    exact, structural = True, False

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        lifted = lifting.lifted
        single = np.isfinite(piece_counts(lifted)) & ~multiplies_out(lifted)
        dependent = (task.form.dimension == 1) | lifted.is_affine | (not task.set.independent)
        return single & dependent & lifting.along_coordinates & fits_moments(task, lifting)


class EnvelopeOnBudget(Envelope):
    """The same for a row that is affine in rules which break at the center of a `Budget`. Exact.

    In the parts of ``z - center`` above and below zero the set is a polytope, at whose vertices
    one part of each coordinate is zero.
    """

    needs = "an expression that is affine in rules with breakpoints at the center of a Budget"
    exact, structural = True, False

    def takes(self, task: Task, lifting: Lifting) -> Rows:
        return lifting.lifted.is_affine & ~lifting.bends_at(~lifting.at_center)

    def law(self, task: Task) -> Law:
        budget, lifting = task.set, Lifting(task.form)
        _, axis, curves = lifting.curves(lifting.lifted.linear)
        points = np.array([budget.center, budget.lower, budget.upper])
        values = curves.value @ np.hstack([points, lifting.heights(points)]).T
        gains = values.max(axis=1) - values[:, 0]
        signs = np.array([0, -1, 1])[values.argmax(axis=1)]
        shares = budget_shares(np.zeros_like(axis), gains, budget.gamma)
        return point_mass(axis, budget.center[axis] + signs * shares * budget.deviation[axis])


class _Envelopes:
    """Makes the affine bounds, and collects their constraints.

    *Bends* are rows of weights on the hinges, as a matrix over all lifted coordinates. Unless
    ``opens_maxima``, a maximum keeps all its bends, and so stays the event of a joint constraint.
    """

    def __init__(self, lifting: Lifting, opens_maxima: bool) -> None:
        self.lifting, self.space, self.opens_maxima = lifting, lifting.space, opens_maxima
        self.is_hinge = lifting.columns_of(np.ones(len(lifting.knots), dtype=bool))
        self.constraints: list[cp.Constraint] = []

    def above(self, bends: Matrix) -> Form:
        """For each row, an affine function of z that is constrained to be at least the bends."""
        lifting, nodes = self.lifting, self.lifting.nodes
        row, axis, curves = lifting.curves(bends)
        if not len(row):
            return Form.free(self.space, np.zeros(bends.size))
        level, slope = (Vector.of(cp.Variable(len(row))) for _ in range(2))
        curve, node = nodes.of(axis)
        steps = (nodes.position - lifting.center[nodes.axis]) / lifting.spread[nodes.axis]
        finite = np.isfinite(steps[node])
        line = level.take(curve) * finite
        line += slope.take(curve) * np.where(finite, steps[node], np.sign(steps[node]))
        self.constraints.append((linear_at(curves, curve, nodes.lifted, node) - line).expr() <= 0)
        return (self.standard(axis).times(slope) + level).add_up(row, bends.size)

    def standard(self, axes: Ints) -> Form:
        """These axes in standard units."""
        centred = self.lifting.axes - Vector.of(self.lifting.center)
        return (centred * (1 / self.lifting.spread)).take(axes)

    def free_bends(self, size: int, row: Ints, axis: Ints, usable: Mask | None = None) -> Matrix:
        """Bends with a new variable for each usable knot of each pair of a row and an axis."""
        place, knot = self.lifting.knots_of(axis)
        if usable is not None:
            place, knot = place[usable[knot]], knot[usable[knot]]
        if not len(knot):
            return Matrix.zeros(size, len(self.is_hinge))
        weights = Vector.of(cp.Variable(len(knot))) * (1 / self.lifting.spread[axis[place]])
        return Matrix.of((size, len(self.is_hinge)), row[place], self.space.size + knot, weights)

    def split(self, lifted: Form) -> tuple[Form, Matrix]:
        """A form of z without hinges, and bends, whose sum is at least the lifted form."""
        summands, owner = lifted.summands()
        bent, bends = summands.touching(self.is_hinge), columns(lifted.linear, self.is_hinge)
        plain = Form(lifted.space, lifted.offset, columns(lifted.linear, ~self.is_hinge))
        plain += (summands * ~bent).add_up(owner, lifted.size)
        smooth = plain.renumbered(self.space, np.arange(lifted.space.size) * ~self.is_hinge)
        for weights, term in (summands * bent).terms:
            summand, entry, weight = weights.entries
            nonneg, nonpos = weight.signs
            for sign, at in groups(np.where(nonneg, 1, -1 * nonpos)):
                entries, row = term.take(entry[at]), owner[summand[at]]
                if sign and isinstance(term.function, Max):
                    values, more = self._of_maxima(entries, weight.take(at) * sign, sign)
                    bends += more.add_up(row, lifted.size)
                else:
                    values = self._of_function(entries, sign).times(weight.take(at))
                smooth += values.add_up(row, lifted.size)
        return smooth, bends

    def bound(self, lifted: Form, sign: int) -> Form:
        """A form of z without hinges that lies above the lifted form, or for ``sign=-1`` below."""
        smooth, bends = self.split(lifted * sign)
        return (smooth + self.above(bends)) * sign

    def _of_maxima(self, term: Term, size: Vector, sign: int) -> tuple[Form, Matrix]:
        """``sign * size * max(pieces)``, from whose pieces the same free bends are taken out."""
        entry = np.repeat(np.arange(term.size), term.function.widths[0])
        smooth, bends = self.split(term.args[0].times(size.take(entry)) * sign)
        touched = term.touches.tocoo()
        row, axis, _ = pairs(touched.row, self.lifting.column_axis[touched.col])
        common = self.free_bends(
            term.size, row, axis, np.full(len(self.lifting.knots), self.opens_maxima)
        )
        pieces = (smooth + self.above(bends - common.take(entry))) * sign
        largest = Term(Max(term.function.widths[0]), (pieces,), term.sources)
        return Form.of_term(largest) * sign, common

    def _of_function(self, term: Term, sign: int) -> Form:
        """A bound from above on any other function, or for ``sign=-1`` from below."""
        function, traits = term.function, term.function.traits([0] * len(term.args))
        rises = np.where(traits.increasing, 1, -1 * np.array(traits.decreasing))
        bent = np.array([arg.touching(self.is_hinge).any() for arg in term.args])
        curved = traits.convex if sign > 0 else traits.concave

        def called(*args: Form) -> Form:
            return Form.of_term(Term(function, args, term.sources))

        # A bound from above on an argument does not keep it in the domain.
        leaves = curved and any(sign * rises[j] > 0 for j in function.nonneg_domain)
        if sign and rises[bent].all() and not leaves:
            sides = zip(term.args, np.where(bent, sign * rises, 1).tolist(), strict=True)
            return called(*(self.bound(arg, side) for arg, side in sides))
        if sign > 0 and isinstance(function, Norm) and term.args[0].is_affine.all():
            # The triangle inequality, for bends that are within `error` of an affine function.
            smooth, bends = self.split(term.args[0])
            high, low = self.above(bends), -self.above(-bends)
            gap = (high - low).linear.entries[2]
            self.constraints += [gap.expr() == 0] if gap.size else []
            error = (high - low).offset + (high - low).linear.dot(self.space.center)
            owner = np.repeat(np.arange(term.size), function.widths[0])
            return called(smooth + (high + low) * 0.5) + norms(error * 0.5, owner, term.size, 2)
        if sign and curved and function.widths == (1,):
            # A convex function of one argument is largest at an end of that argument's range.
            ends = Form.stack([called(self.bound(term.args[0], side)) for side in (1, -1)]) * sign
            both = ends.take(np.arange(ends.size).reshape(2, -1).T.ravel())
            return both.largest(np.full(term.size, 2)) * sign
        way_out = (
            "A product with it needs Scenarios, or a factor in other coordinates of a Box."
            if isinstance(function, Product)
            else "Use it in maxima, norms, and functions that are monotone or of one argument, "
            "with weights of known sign; or use Scenarios."
        )
        raise UnsupportedError(
            f"No rule bounds {shown(term.sources[0])} over this set, since it holds a "
            f"DecisionRule with breakpoints. {way_out}"
        )


def _by_moments(task: Task, envelopes: _Envelopes, bends: Matrix) -> tuple[Matrix, Counterpart]:
    """The bends that are left, and the largest expectation of those that were taken off."""
    lifting, size = envelopes.lifting, task.space.size
    low, high, usable = _expected_heights(task, lifting)
    known = columns(bends, lifting.columns_of(usable & (low == high)))
    row, axis, _ = lifting.curves(bends - known)
    charged = known + envelopes.free_bends(task.size, row, axis, usable)
    knot = charged.entries[1] - size
    return bends - charged, largest_on_box(charged, low[knot], high[knot])


def _expected_heights(task: Task, lifting: Lifting) -> tuple[Floats, Floats, Mask]:
    """Bounds on the expectation of each hinge, and which of them the others do not imply."""
    low, high = np.zeros(len(lifting.knots)), np.full(len(lifting.knots), np.inf)
    asked, stated = np.ones(len(low), dtype=bool), np.zeros(len(low), dtype=bool)
    if len(task.space.sets) == 1 and isinstance(task.set, MeanMADData):
        asked, stated = lifting.axis >= task.space.size, lifting.at_center
        high[stated] = task.set.mad[lifting.axis[stated]] / 2
        low[stated] = 0 if task.set.at_most else high[stated]
    if (knots := np.flatnonzero(asked)).size:
        gaps = lifting.axes.take(lifting.axis[knots]) - Vector.of(lifting.knots[knots])
        for sign, end in ((1, high), (-1, low)):
            with suppress(*DECLINING):
                hinges = Task(task.planner, "expectation", gaps.positive_part() * sign)
                if (values := evaluate(hinges.counterpart())) is not None:
                    end[knots] = np.maximum(sign * values, 0)
    return np.minimum(low, high), high, asked | stated


def _by_tail(
    task: Task, envelopes: _Envelopes, smooth: Form, bends: Matrix
) -> tuple[Form, Matrix, Counterpart]:
    """Take off any function of the axes that bend, and charge its CVaR."""
    row, axis, _ = envelopes.lifting.curves(bends)
    if len(row):
        charged = envelopes.free_bends(task.size, row, axis)
        lines = envelopes.standard(axis).times(Vector.of(cp.Variable(len(row))))
        lines, (rows, cols, weights) = lines.add_up(row, task.size), charged.entries
        hinges = envelopes.lifting.hinges(cols - task.space.size).times(weights)
        level = Vector.of(cp.Variable(task.size))
        excess = (lines + hinges.add_up(rows, task.size) - level).positive_part()
        with suppress(*DECLINING):
            tail = replace(task.on(excess, operator="expectation"), method="auto").counterpart()
            if not tail.endless.any():
                return smooth - lines, bends - charged, tail * (1 / task.eps) + level
    return smooth, bends, Counterpart.of(np.zeros(task.size))


def _by_budget(
    task: Task, lifting: Lifting, smooth: Form, bends: Matrix
) -> tuple[Form, Matrix, Counterpart]:
    """Take off ``p * abs(u)`` for the scaled deviations ``u``, and charge ``p * gamma``.

    Coordinates without bends share that budget, and gain what their slope exceeds ``p`` by.
    """
    budget, size, (row, axis, _) = task.set, task.space.size, lifting.curves(bends)
    place, knot = lifting.knots_of(axis)
    place, knot = (a[lifting.at_center[knot]] for a in (place, knot))
    row, axis, price = row[place], axis[place], Vector.of(cp.Variable(task.size, nonneg=True))
    rate = price.take(row) * (1 / budget.deviation[axis])
    # abs(x) = 2 pos(x) - x
    bends -= Matrix.of((task.size, bends.width), row, size + knot, rate * 2)
    centred = lifting.axes.take(axis) - Vector.of(budget.center[axis])
    smooth += centred.times(rate).add_up(row, task.size)
    rows, cols, _ = smooth.linear.entries
    straight = np.flatnonzero(~np.isin(rows * size + cols, row * size + axis))
    charge = Counterpart.of(price * budget.gamma)
    if straight.size:
        # Their slopes may shrink by the rate, since p * abs(u) is at least any such multiple of u.
        rows, cols = rows[straight], cols[straight]
        shift = Vector.of(cp.Variable(len(rows)))
        centred = lifting.axes.take(cols) - Vector.of(budget.center[cols])
        smooth -= centred.times(shift * (1 / budget.deviation[cols])).add_up(rows, task.size)
        charge = charge.subject_to([(shift.abs() - price.take(rows)).expr() <= 0])
    return smooth, bends, charge


def _is_by_cvar(bound: Counterpart) -> bool:
    """Whether a quantile was bounded by the CVaR, which then does better with the bends inside."""
    return bool(bound.steps) and bound.steps[0].method == QuantileByCVaR.name
