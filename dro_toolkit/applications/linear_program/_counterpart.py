"""Compile a program and its worst expected violation into one sparse, well-scaled LP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import ConeProgram
from dro_toolkit.applications.linear_program._data import Data
from dro_toolkit.applications.linear_program._uncertainty import Uncertainty
from dro_toolkit.applications.linear_program._violation import worst_violation
from dro_toolkit.arrays import Floats
from dro_toolkit.atoms.explain import explain
from dro_toolkit.units.rows import largest_by_row


@dataclass(frozen=True, eq=False)
class Scaling:
    """The solver sees ``x / column``, and row ``i`` times ``row[i]``. All are powers of two.

    A solver's tolerances are absolute, and a violation is a small part of a row. HiGHS scales the
    matrix but not the size of the solution, so small data would drown in them.
    """

    row: Floats
    column: Floats

    @classmethod
    def of(cls, data: Data) -> Scaling:
        entries, (m, n) = data.A.tocoo(), data.A.shape
        logs, row, column = np.log2(np.abs(entries.data)), np.zeros(m), np.zeros(n)
        in_row = np.maximum(np.bincount(entries.row, minlength=m), 1)
        in_column = np.maximum(np.bincount(entries.col, minlength=n), 1)
        for _ in range(4):
            column = -np.bincount(entries.col, logs + row[entries.row], n) / in_column
            column[data.integer] = 0
            row = -np.bincount(entries.row, logs + column[entries.col], m) / in_row
        row, column = 2.0 ** row.round(), 2.0 ** column.round()
        if data.integer.any():
            return cls(row, column)
        sizes = np.append(data.row_lower * row, data.row_upper * row)
        if not np.any(np.isfinite(sizes) & (sizes != 0)):
            sizes = np.append(data.lower / column, data.upper / column)
        size = typical(sizes)
        return cls(row / size, column * size)


def typical(values: Floats) -> float:
    """The power of two nearest the median of the nonzero finite magnitudes."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(2.0 ** np.median(np.log2(sizes)).round()) if sizes.size else 1.0


@dataclass(frozen=True, eq=False)
class Counterpart:
    """Rows and columns to add to the scaled program.

    The columns are the scaled ``x``, then one ``v`` for each uncertain row, then auxiliaries;
    ``lower`` and ``upper`` bound all but ``x``. The rows hold if and only if ``unit * v`` is at
    least the weighted worst expected violation (``exact``), or at any rate only if.
    """

    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    unit: Floats
    exact: bool


def compile_counterpart(data: Data, uncertainty: Uncertainty, scaling: Scaling) -> Counterpart:
    """Let CVXPY compile the operator once, and take its matrices."""
    side, mad, reach = uncertainty.groups()
    of_side = scaling.row[uncertainty.row]
    of_column = sp.diags_array(np.append(scaling.column, 1.0))
    shortfall = sp.csr_array(sp.diags_array(of_side) @ uncertainty.shortfall @ of_column)
    reach = sp.csr_array(sp.diags_array(of_side[side]) @ reach @ of_column)

    x = cp.Variable(len(data.columns))
    y = cp.hstack([x, np.ones(1)])
    sign = np.append(np.where(data.lower >= 0, 1.0, np.where(data.upper <= 0, -1.0, 0.0)), 1.0)
    radius, constraints = (reach @ sp.diags_array(sign)) @ y, []
    if (free := np.intersect1d(np.flatnonzero(sign == 0), reach.indices)).size:
        # The violation grows with the reach, so an upper bound on abs(x) serves.
        magnitude = cp.Variable(free.size)
        radius = radius + reach[:, free] @ magnitude
        constraints = [x[free] <= magnitude, -x[free] <= magnitude]
    worst = worst_violation(shortfall @ y, radius, side, mad)

    owner = np.unique(uncertainty.row, return_inverse=True)[1]
    weight = uncertainty.weight / of_side
    unit = largest_by_row(owner, weight, owner.max() + 1)
    by_row = sp.csr_array((weight / unit[owner], (owner, np.arange(len(owner)))))
    v = cp.Variable(len(unit))
    constraints.append(by_row @ worst <= v)
    return _compiled(x, v, constraints, unit, explain(worst).exact)


def _compiled(
    x: cp.Variable, v: cp.Variable, constraints: list[cp.Constraint], unit: Floats, exact: bool
) -> Counterpart:
    """The constraints as a matrix whose first columns are those of ``x`` and ``v``."""
    leading = cp.hstack([x, v])
    # The costs only tell which column CVXPY gave to each variable.
    tags = cp.Minimize(np.arange(1, leading.size + 1) @ leading)
    program = ConeProgram(cp.Problem(tags, constraints), cp.HIGHS)
    order = np.argsort(np.where(program.c > 0, program.c, np.inf), kind="stable")
    matrix, row_upper = sp.csr_array(program.A)[:, order], program.b
    matrix.eliminate_zeros()
    row_lower = np.where(np.arange(len(row_upper)) < program.zero, row_upper, -np.inf)
    lower, upper = program.lower[order][x.size :], program.upper[order][x.size :]
    return Counterpart(matrix, row_lower, row_upper, lower, upper, unit, exact)
