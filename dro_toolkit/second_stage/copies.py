"""Many copies of a second stage as a few matrix constraints."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import groups, incidence
from dro_toolkit.analysis.inner_minimum import InnerVariable
from dro_toolkit.arrays import Ints
from dro_toolkit.conic.cones import Kind, picker
from dro_toolkit.second_stage.stage import Arguments, Stage


class Copies(NamedTuple):
    """The cost of each copy, to be minimised over ``variables`` subject to ``constraints``."""

    costs: cp.Expression
    constraints: list[cp.Constraint]
    variables: list[tuple[Ints, cp.Variable]]
    """Each holds some columns of ``y``, one copy after the other."""


def stacked(stage: Stage, arguments: Arguments, count: int) -> Copies:
    """One copy for each run of the flat ``arguments``, of which the empty ones are None."""
    eye, cones = sp.eye_array(count, format="csr"), stage.system.cones
    variables = [
        (columns, InnerVariable(count * len(columns), nonneg=bool(kind & 1), integer=kind > 1))
        for kind, columns in groups(stage.nonneg + 2 * stage.integer)
    ]

    def each(matrix: sp.sparray, flat: cp.Expression | None) -> list[cp.Expression]:
        return [sp.kron(eye, matrix, "csc") @ flat] if matrix.nnz else []

    def of_y(matrix: sp.csr_array) -> list[cp.Expression]:
        return [term for columns, y in variables for term in each(matrix[:, columns], y)]

    def placed(rows: Ints) -> sp.csr_array:
        return incidence(rows, np.arange(len(rows)), (cones.size, len(rows)))

    def slack(rows: Ints) -> cp.Expression:
        terms = of_y(-stage.system.matrix[rows])
        terms += each(placed(stage.limit_rows)[rows], arguments.limits)
        terms += each(placed(stage.offset_rows)[rows], arguments.offsets)
        terms += each(-weights[rows], products)
        return sum(terms, cp.Constant(np.tile(stage.system.offset[rows], count)))

    row, column, coefficient, value = stage.products
    weights, products = sp.csr_array(placed(row) * value), None
    if row.size:
        every = np.arange(len(row))
        (factors,) = each(
            incidence(every, coefficient, (len(row), stage.coefficient_count)),
            arguments.coefficients,
        )
        operands = of_y(incidence(every, column, (len(row), stage.system.width)))
        products = cp.multiply(factors, sum(operands[1:], operands[0]))

    constraints = []
    for kind, chosen in groups(np.minimum(cones.kinds, Kind.SECOND_ORDER)):
        taken, rows = cones.take(chosen)
        if kind <= Kind.NONNEG:
            constraints.append(slack(rows) == 0 if kind == Kind.ZERO else slack(rows) >= 0)
        else:
            constraints += taken.repeated(count).constraints(picker(slack(rows)))
    costs = of_y(sp.csr_array(stage.cost[None, :])) or [cp.Constant(np.zeros(count))]
    return Copies(sum(costs[1:], costs[0]), constraints, variables)
