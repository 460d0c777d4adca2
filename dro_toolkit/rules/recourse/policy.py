"""A lifted decision rule that is feasible for a second stage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Norm
from dro_toolkit.analysis.indexing import groups, incidence, ranges, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.cones import Kind
from dro_toolkit.rules.recourse.bent import Bent, Requirements
from dro_toolkit.rules.support.base import tied
from dro_toolkit.second_stage.function import SecondStage


class Call(NamedTuple):
    """One use of a second stage: the function, and one run of each of its arguments."""

    function: SecondStage
    args: tuple[Form, ...]
    coordinates: Ints
    """Those that its policy may react to."""
    scale: Vector
    """A nonnegative factor of its value, and so of all its right-hand sides."""

    @classmethod
    def of(cls, function: SecondStage, entry: Term, scale: Vector) -> Call:
        space = entry.args[0].space
        coordinates = tied(space, entry.touches.indices)
        moving = coordinates[(space.lower < space.upper)[coordinates]]
        return cls(function, entry.args, moving, scale)

    @property
    def size(self) -> int:
        """About how many coefficients an affine policy takes."""
        return self.function.coefficients * (1 + len(self.coordinates))

    @property
    def unit(self) -> float:
        """The size of the cost."""
        return self.function.stage.cost_unit


def policy_cost(call: Call, knots: Floats, bends: bool, required: Requirements) -> Bent:
    """The cost of one policy for each knot, each of which is required to be feasible everywhere."""
    stage, space, count = call.function.stage, call.args[0].space, len(knots)
    (matrix, offset, cones), given = stage.system, call.function.named(call.args)
    y = Bent.variable(space, knots, stage.system.width, call.coordinates, bends)
    sides = Form.free(space, offset)
    for rows, argument in ((stage.limit_rows, given.limits), (stage.offset_rows, given.offsets)):
        sides += argument.add_up(rows, cones.size) if len(rows) else Vector.zeros(cones.size)
    sides = sides.times(call.scale.take(np.zeros(cones.size, dtype=np.int64)))
    slack = Bent.of(sides, knots) - y.apply(matrix)
    if given.coefficients is not None:
        row, column, coefficient, value = stage.products
        every, factors = np.arange(len(row)), at_point(given.coefficients, space.center)
        operands = y.apply(incidence(every, column, (len(row), stage.system.width)))
        products = operands.times(factors.take(coefficient) * value)
        slack -= products.apply(incidence(row, every, (cones.size, len(row))))

    def in_every_copy(rows: Ints, size: int = cones.size) -> Ints:
        return (size * np.arange(count)[:, None] + rows).ravel()

    required.at_most_zero(y.take(in_every_copy(np.flatnonzero(stage.nonneg), y.size // count)) * -1)
    for kind, chosen in groups(np.minimum(cones.kinds, Kind.SEMIDEFINITE)):
        taken, rows = cones.take(chosen)
        within = slack.take(in_every_copy(rows))
        if kind == Kind.ZERO:
            required.zero(within)
        elif kind == Kind.NONNEG:
            required.at_most_zero(within * -1, -sides.nonlinear_part.take(np.tile(rows, count)))
        elif kind == Kind.SECOND_ORDER:
            required.straight(within)
            required.worst_at_most_zero(_outside(within.affine_part, np.tile(taken.sizes, count)))
        else:
            required.in_cones(within, taken.repeated(count))
    return y.apply(sp.csr_array(stage.cost[None, :]))


def _outside(rows: Form, sizes: Ints) -> Form:
    """``norm(x) - t`` for each run ``(t, x)`` of rows."""
    first = starts(sizes)[:-1]
    excess = -rows.take(first)
    for size, runs in groups(sizes):
        if size > 1:
            legs = rows.take(ranges(first[runs] + 1, sizes[runs] - 1))
            excess += Form.call(Norm(size - 1), [legs]).add_up(runs, len(sizes))
    return excess
