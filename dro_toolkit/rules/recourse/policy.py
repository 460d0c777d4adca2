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
from dro_toolkit.rules.support.base import tied_labels
from dro_toolkit.second_stage.function import SecondStage


class Call(NamedTuple):
    """Some uses of one second stage: the function, and for each use a run of each argument."""

    function: SecondStage
    args: tuple[Form, ...]
    coordinates: sp.csr_array
    """For each use, a one for those that its policy may react to."""
    scale: Vector
    """For each use, a nonnegative factor of its value, and so of all its right-hand sides."""

    @classmethod
    def of(cls, function: SecondStage, term: Term, scale: Vector) -> Call:
        space = term.args[0].space
        moving = np.flatnonzero(space.lower < space.upper)
        labels, shape = tied_labels(space), (space.size, space.size)
        touched = term.touches @ incidence(np.arange(space.size), labels, shape)
        coordinates = sp.csr_array(touched @ incidence(labels[moving], moving, shape))
        coordinates.sort_indices()
        return cls(function, term.args, coordinates, scale)

    @property
    def uses(self) -> int:
        return self.scale.size

    def take(self, chosen: Ints) -> Call:
        """The given uses, which may repeat."""
        term = Term(self.function, self.args, np.empty(self.uses, dtype=object)).take(chosen)
        return Call(self.function, term.args, self.coordinates[chosen], self.scale.take(chosen))

    @property
    def size(self) -> int:
        """About how many coefficients affine policies take."""
        return self.function.coefficients * (self.uses + self.coordinates.nnz)

    @property
    def unit(self) -> float:
        """The size of the cost."""
        return self.function.stage.cost_unit


def policy_cost(call: Call, knots: Floats, bends: bool, required: Requirements) -> Bent:
    """The cost of a policy for each use, which bends at its knot and is required to be feasible."""
    stage, space, count = call.function.stage, call.args[0].space, call.uses
    (matrix, offset, cones), given = stage.system, call.function.named(call.args)

    def in_every_copy(rows: Ints, size: int = cones.size) -> Ints:
        return (size * np.arange(count)[:, None] + rows).ravel()

    y = Bent.variable(space, knots, stage.system.width, call.coordinates, bends)
    sides = Form.free(space, np.tile(offset, count))
    for rows, argument in ((stage.limit_rows, given.limits), (stage.offset_rows, given.offsets)):
        if len(rows):
            sides += argument.add_up(in_every_copy(rows), sides.size)
    sides = sides.times(call.scale.take(np.repeat(np.arange(count), cones.size)))
    slack = Bent.of(sides, knots) - y.apply(matrix)
    if given.coefficients is not None:
        row, column, coefficient, value = stage.products
        every, factors = np.arange(len(row)), at_point(given.coefficients, space.center)
        operands = y.apply(incidence(every, column, (len(row), stage.system.width)))
        factors = factors.take(in_every_copy(coefficient, factors.size // count))
        products = operands.times(factors * np.tile(value, count))
        slack -= products.apply(incidence(row, every, (cones.size, len(row))))

    required.at_most_zero(y.take(in_every_copy(np.flatnonzero(stage.nonneg), y.size // count)) * -1)
    for kind, chosen in groups(np.minimum(cones.kinds, Kind.SEMIDEFINITE)):
        taken, rows = cones.take(chosen)
        within = slack.take(in_every_copy(rows))
        if kind == Kind.ZERO:
            required.zero(within)
        elif kind == Kind.NONNEG:
            required.at_most_zero(within * -1, -sides.nonlinear_part.take(in_every_copy(rows)))
        elif kind == Kind.SECOND_ORDER:
            required.straight(within)
            required.worst_at_most_zero(_outside(within.affine_part, np.tile(taken.sizes, count)))
        else:
            required.in_cones(within, taken)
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
