"""A payoff of one coordinate with fixed kinks, and weights that the solver chooses."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import multiplies_out
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.marginals import VarianceMarginal
from dro_toolkit.bounds.piecewise import Piecewise
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.cells import payoff_cells
from dro_toolkit.rules.scalar.linear.programme import at_ends, scale_cells
from dro_toolkit.rules.scalar.numeric import solved
from dro_toolkit.rules.scalar.projection import is_lone, marginals
from dro_toolkit.rules.scalar.reading import is_piecewise_linear, of_aggregates


class WeightedPayoff(Rule):
    """The cheapest function of the known moments that lies above the payoff. Exact.

    With ``u`` standardised, that function is ``y0 + y1 u + y2 |u|``, with a jump at the mean if
    beta is known, or ``y0 + y1 u + y2 u^2``. The kinks do not move, so lying above the payoff is
    one linear inequality a kink, or one small cone a piece, whether or not the payoff is convex.
    """

    name = "majorant"
    reference = "Roos et al. (2022), proof of Theorem 7"
    needs = "a piecewise-linear function of one coordinate whose kinks hold no variables"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = ~form.fixed & is_lone(task) & (~form.convex | multiplies_out(form))
        if not rows.any():
            return False
        spread = marginals(task.set, np.arange(task.space.size)).spread
        rows &= is_piecewise_linear(form) & ~form.touching(np.isinf(spread))
        return rows & form.every(lambda term: term.every(lambda arg: arg.numeric))

    def build(self, task: Task) -> Counterpart:
        form, coordinate = task.form - task.form.offset, task.form.touches.indices
        sets = marginals(task.set, coordinate)
        squared, cells = isinstance(sets, VarianceMarginal), payoff_cells(_kinks(form), sets)
        cells = cells if squared else at_ends(cells)
        unit, start, length, stride, shrink = scale_cells(cells, sets)
        owner, wide = cells.owner, np.flatnonzero(length)

        def payoff(rows: Ints, points: Floats) -> Vector:
            entries = points, coordinate[rows], np.arange(len(rows) + 1)
            return at(form, rows, sp.csr_array(entries, (len(rows), task.space.size)))

        level, tilt = Vector.of(cp.Variable(task.size)), Vector.of(cp.Variable(task.size))
        bend = Vector.of(cp.Variable(task.size, nonneg=sets.at_most))
        value = level + bend
        room = level.take(owner) + tilt.take(owner) * start
        room += bend.take(owner) * np.abs(start) ** (1 + squared)
        if sets.beta is not None:
            jump = Vector.of(cp.Variable(task.size))
            value, room = value + jump * sets.beta, room + jump.take(owner) * cells.upper
        near = payoff(owner, cells.near)
        # The unknowns are in the payoff's units per spread, which keeps them near its weights.
        room = (room - near * (1 / unit)) * shrink
        constraints = [room.expr() >= 0]
        if wide.size:
            rows, step, weight = owner[wide], stride[wide], shrink[wide]
            rise = payoff(rows, (cells.near + unit * stride)[wide]) - near.take(wide)
            turn = 2 * start[wide] * step if squared else np.abs(step)
            slope = tilt.take(rows) * step + bend.take(rows) * turn - rise * (1 / unit[wide])
            if squared:
                curve = bend.take(rows) * (step**2 * weight)
                ratio = step / length[wide]
                constraints.append(_nonnegative(room.take(wide), slope * weight, curve, ratio))
            else:
                constraints.append((slope * weight).expr() >= 0)
        tables = form.linear, *(weights for weights, _ in form.terms)
        inputs = Vector.stack([task.form.offset, *(table.entries[2] for table in tables)])
        return Counterpart.of(
            value * sets.spread + task.form.offset,
            constraints,
            shortcut=(inputs, lambda: solved(task.on(task.form.frozen()))),
        )


def _kinks(form: Form) -> Piecewise:
    """Zero functions with a knot wherever a term of the row bends."""
    zeros = Piecewise.lines(np.zeros(form.size), np.zeros(form.size))
    for weights, term in form.terms:
        rows, entries, _ = weights.entries
        bends = of_aggregates(Form.of_term(term).take(entries), np.ones(len(entries)))
        zeros = zeros.with_knots(rows[bends.owner], bends.left)
    return zeros


def _nonnegative(level: Vector, slope: Vector, curve: Vector, ratio: Floats) -> cp.Constraint:
    """``level + slope y + curve y^2 >= 0`` for ``0 <= y <= 1 / ratio``, by the S-lemma."""
    multiplier = Vector.of(cp.Variable(level.size, nonneg=True))
    slope, curve = slope - multiplier, curve + multiplier * ratio
    legs = Vector.stack([slope, level - curve]).expr((2, level.size))
    return cp.SOC((level + curve).expr(), legs, axis=0)
