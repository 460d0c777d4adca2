"""Take the copies of the second stages out of a linear problem, for the L-shaped method."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit._cvxpy import nonneg_wrap, store_value
from dro_toolkit.algorithms.bracket.l_shaped import Block, Programme
from dro_toolkit.algorithms.substitution import substituted
from dro_toolkit.algorithms.variables import split
from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.inner_minimum import InnerMinimum
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.atoms.atom import Operator
from dro_toolkit.conic.cones import Kind, conic_form
from dro_toolkit.conic.equilibration import balancing_factors
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.second_stage.stage import Stage
from dro_toolkit.tolerances import TINY
from dro_toolkit.units.rows import largest_by_row

_MOST_HEIGHTS = 500
"""Copies that enter the cost alone share this many columns of the master."""
_STRUCTURE = ("complex", "imag", "hermitian", "diag", "sparsity")


class Decomposition(NamedTuple):
    """A `Programme`, and the way back from its columns to the variables of the problem."""

    programme: Programme
    variables: list[cp.Variable]
    to_variables: sp.csr_array

    def unpack(self, point: Floats) -> None:
        for variable, value in split(self.to_variables @ point, self.variables).items():
            store_value(variable, value)


class _Copies(NamedTuple):
    """Variables for the values and for the arguments of an `InnerMinimum`."""

    atom: InnerMinimum
    stage: Stage
    heights: cp.Variable
    arguments: list[cp.Variable]


def decomposed(problem: cp.Problem) -> Decomposition | None:
    """None unless the problem is a linear programme, whose optimum rises with its second stages.

    Those inside an operator stay in the first stage.
    """
    copies: dict[int, _Copies] = {}

    def replacement(atom: cp.Expression) -> cp.Expression:
        if not isinstance(atom, InnerMinimum) or not isinstance(atom.function, SecondStage):
            return atom
        inputs = [cp.Variable(given.size) for given in atom.inputs]
        new = _Copies(atom, atom.function.stage, cp.Variable(atom.size), inputs)
        heights = copies.setdefault(id(atom), new).heights
        return nonneg_wrap(heights) if atom.is_nonneg() else heights

    if not problem.is_lp() or not is_continuous(problem):
        return None
    cost, *constraints = (
        substituted(root, replacement, (Operator, InnerMinimum))
        for root in (problem.objective.expr, *problem.constraints)
    )
    for atom, _, _, arguments in copies.values():
        for argument, given in zip(arguments, atom.inputs, strict=True):
            constraints.append(argument == given if given.is_affine() else argument <= given)
    total, arguments = cp.Variable(), [a for c in copies.values() for a in c.arguments]
    heights = [c.heights for c in copies.values()]
    added = set(map(id, [*arguments, *heights]))
    first_stage = cp.Problem(cp.Minimize(cost), constraints)
    variables = [v for v in first_stage.variables() if id(v) not in added]
    structured = any(v.attributes[name] for v in variables for name in _STRUCTURE)
    if not copies or not variables or structured:
        return None
    named = [total, *variables, *heights, *arguments]
    form = conic_form(named, [cost <= total, *constraints])
    runs = np.split(form.columns, np.cumsum([v.size for v in named])[:-1])
    column = dict(zip(map(id, named), runs, strict=True))

    # One row gives the cost, and one each argument. The others are the first stage.
    defined = np.concatenate([column[id(v)] for v in (total, *arguments)])
    definitions = form.matrix[:, defined].tocsc()
    row_of, factor = np.zeros((2, form.matrix.shape[1]))
    row_of[defined], factor[defined] = definitions.indices, 1 / definitions.data
    rows = np.setdiff1d(np.arange(len(form.offset)), definitions.indices)
    first = form.matrix[rows]

    def definition(columns: Ints) -> tuple[Floats, sp.csr_array]:
        at = row_of[columns].astype(np.int64)
        matrix = sp.diags_array(-factor[columns]) @ form.matrix[at]
        return factor[columns] * form.offset[at], sp.csr_array(matrix)

    constant, prices = definition(column[id(total)])
    prices, kept = prices.toarray()[0], np.ones(first.shape[1], dtype=bool)
    kept[defined] = False
    blocks = []
    for atom, stage, values, given in copies.values():
        flat = np.hstack([column[id(a)].reshape(values.size, -1) for a in given])
        offsets, matrix = definition(flat.ravel())
        columns, means = column[id(values)], sp.eye_array(values.size, format="csr")
        if values.size > _MOST_HEIGHTS and not first[:, columns].nnz:
            kept[columns], weights = False, prices[columns] + TINY
            group = np.arange(values.size) * _MOST_HEIGHTS // values.size
            columns = columns[:_MOST_HEIGHTS]
            kept[columns], prices[columns] = True, np.bincount(group, weights)
            shares = weights / prices[columns][group]
            means = sp.csr_array((shares, (group, np.arange(values.size))))
        floor = 0.0 if atom.is_nonneg() else -np.inf
        blocks.append(Block(stage, offsets.reshape(flat.shape), matrix, means, columns, floor))

    start = np.full(len(kept), np.nan)
    for variable in variables:
        if variable.value is not None:
            start[column[id(variable)]] = np.ravel(variable.value)
    upper = form.offset[rows]
    lower = np.where(form.cones.rows_of(Kind.ZERO)[rows], upper, -np.inf)
    raw = Programme(float(constant[0]), prices, first, (lower, upper), blocks, start)
    programme, to_columns = _standardised(raw, np.flatnonzero(kept))
    entries = np.concatenate([column[id(v)] for v in variables])
    return Decomposition(programme, variables, to_columns[entries])


def is_continuous(problem: cp.Problem) -> bool:
    finite_sets = any(isinstance(c, cp.FiniteSet) for c in problem.constraints)
    return not (problem.is_mixed_integer() or finite_sets)


def _standardised(raw: Programme, kept: Ints) -> tuple[Programme, sp.csr_array]:
    """The programme on the ``kept`` columns in the units of its stages, and the map back."""
    width, (lower, upper) = len(raw.cost), raw.sides
    effects = np.zeros(width)
    for block in raw.blocks:
        np.maximum.at(effects, block.matrix.indices, np.abs(block.matrix.data))
        effects[block.columns] = 1 / (np.abs(block.stage.cost).max(initial=0) or 1.0)
    effects, known = effects[kept], np.flatnonzero(effects[kept])
    pins = sp.diags_array(effects, format="csr")[known]
    sides = np.append(upper, np.ones(len(known)))
    whole = sp.vstack([raw.matrix[:, kept], pins])
    units = balancing_factors(whole, sides, np.arange(len(sides))).columns
    units[known] = 1 / effects[known]
    to_columns = sp.csr_array((units, (kept, np.arange(len(kept)))), (width, len(kept)))
    matrix = sp.csr_array(raw.matrix @ to_columns)
    rows = 1 / largest_by_row(
        owners(np.diff(matrix.indptr)), matrix.data, matrix.shape[0], otherwise=1
    )
    blocks = []
    for block in raw.blocks:
        columns = np.searchsorted(kept, block.columns)
        moved, means = block.matrix @ to_columns, block.means / units[columns[0]]
        blocks.append(block._replace(matrix=moved, means=means, columns=columns))
    programme = Programme(
        raw.constant,
        raw.cost @ to_columns,
        sp.csr_array(sp.diags_array(rows) @ matrix),
        (rows * lower, rows * upper),
        blocks,
        raw.start[kept] / units,
    )
    return programme, to_columns
