"""Write the user's second stage as a `Stage`.

Each largest subexpression that holds no second-stage variable is an *input*: data, first-stage
variables, parameters, or any function of them. With a placeholder for each input the problem is
compiled once, and the columns of the placeholders say how the right-hand sides follow from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.read import read
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import ConicForm, ConicSystem, Kind, conic_form, stack
from dro_toolkit.conic.equilibration import Factors, balancing_factors
from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.second_stage.placeholders import Substitution, integer_entries, not_convex
from dro_toolkit.second_stage.stage import Products, Stage
from dro_toolkit.units.rows import largest_by_row
from dro_toolkit.units.sizes import power_of_two

_NO_LIMIT = 1e20
"""Solvers read a constant limit of this size as none."""
_FAR_LIMIT = 1e4
"""A fixed limit that is this far above the demands says nothing of the size of a variable."""
_LARGE_COST = 2.0**12
"""Up to this unit, costs trouble no solver and are left as they are."""
_SPREADS, _DIGITS = 16.0, 1e-6
"""An input counts as at most so many of its spreads, but as at least this share of its size."""


class Affine(NamedTuple):
    """``matrix @ inputs + offset``, for all the inputs laid end to end in C order."""

    matrix: sp.csr_array
    offset: Floats


@dataclass(frozen=True, eq=False)
class Compiled:
    """The optimal value is ``sense * unit * Q(arguments) + direct``."""

    function: SecondStage
    sense: int
    arguments: Affine
    direct: Affine
    decisions: sp.csr_array
    """From the columns of the stage to the user's variables, laid end to end in C order."""
    unit: float
    """Large costs stand here and not in ``Q``, so that the planner sees the size of the value."""


def compiled(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    variables: Sequence[cp.Variable],
) -> tuple[Compiled, list[cp.Expression]]:
    """The compiled second stage, and its inputs."""
    sense, substitution = 1 if isinstance(objective, cp.Minimize) else -1, Substitution(variables)
    height, cost = cp.Variable(), sense * substitution.of(objective.expr, "objective")
    if not cost.is_convex():
        raise not_convex("objective", objective)
    stated = [cost <= height, *substitution.bounds()]
    for k, constraint in enumerate(constraints):
        name = f"constraints[{k}]"
        stated.append(constraint.copy([substitution.of(arg, name) for arg in constraint.args]))
        if not stated[-1].is_dcp():
            raise not_convex(name, constraint)
    if not substitution.inputs:
        substitution.placeholder(cp.Constant(0.0))
    named = [height, *substitution.placeholders, *substitution.copies, *substitution.auxiliaries]
    form = conic_form(named, [*stated, *substitution.definitions])
    column = dict(zip(map(id, named), _runs(form.columns, named), strict=True))
    _require_finite(form)
    inputs = np.concatenate([column[id(p)] for p in substitution.placeholders])
    columns = np.setdiff1d(np.arange(form.matrix.shape[1]), [*inputs, *column[id(height)]])

    # The one row with the height in it gives the objective.
    (top,) = form.matrix[:, column[id(height)]].tocoo().row
    cones, rows = form.cones.take(
        np.delete(np.arange(len(form.cones.sizes)), form.cones.owner[top])
    )
    direct = Affine(sense * form.matrix[[top]][:, inputs], -sense * form.offset[[top]])
    system = ConicSystem(form.matrix[rows][:, columns], form.offset[rows], cones)
    position = {key: np.searchsorted(columns, at) for key, at in column.items()}
    decisions = np.concatenate([position[id(copy)] for copy in substitution.copies])
    integer = np.zeros(len(columns), dtype=bool)
    integer[decisions] = np.concatenate([integer_entries(v).ravel() for v in variables])
    raw = _Raw(system, -form.matrix[rows][:, inputs], form.matrix[[top]][:, columns].toarray()[0])
    raw, products = _with_products(raw, substitution, position)
    function, arguments, units = _standardised(
        raw, products, integer, read(stack(substitution.inputs))
    )
    to_user = sp.csr_array(sp.diags_array(units, format="csr")[decisions])
    stage = function.stage
    # The least cost gives the unit, since that of a penalty would hide the others from a solver.
    least = np.abs(stage.cost[stage.cost != 0]).min(initial=stage.cost_unit)
    unit = max(float(power_of_two(np.array(least), _LARGE_COST)), 1.0)
    function = SecondStage(replace(stage, cost=stage.cost / unit), function.random_coefficients)
    return Compiled(function, sense, arguments, direct, to_user, unit), substitution.inputs


def of_expression(
    value: cp.Expression, z: cp.Variable, inputs: Form
) -> tuple[Stage, Affine, Affine]:
    """A convex function of ``z`` as ``Q(arguments) + direct``. ``inputs`` gives the size of ``z``.

    Every right-hand side that is not zero is an argument, so a solver may loosen it.
    """
    height = cp.Variable()
    form = conic_form([height, z], [value <= height])
    (top,), given = form.matrix[:, form.columns[:1]].tocoo().row, form.columns[1:]
    columns = np.setdiff1d(np.arange(form.matrix.shape[1]), form.columns)
    cones, rows = form.cones.take(
        np.delete(np.arange(len(form.cones.sizes)), form.cones.owner[top])
    )
    matrix, cost, offset = form.matrix[rows], form.matrix[[top]], form.offset[rows]
    sides = sp.hstack([-matrix[:, given], sp.csr_array(offset[:, None])], format="csr")
    system = ConicSystem(matrix[:, columns], 0 * offset, cones)
    none = np.empty(0, dtype=np.int64)
    function, (arguments, _), _ = _standardised(
        _Raw(system, sides, cost[:, columns].toarray()[0]),
        Products(none, none, none, np.empty(0)),
        np.zeros(len(columns), dtype=bool),
        Form.stack([inputs, Form.free(inputs.space, 1.0)]),
    )
    in_z = Affine(arguments[:, :-1], arguments[:, [-1]].toarray()[:, 0])
    return function.stage, in_z, Affine(cost[:, given], -form.offset[[top]])


class _Raw(NamedTuple):
    """``min cost @ y`` subject to ``offset + sides @ inputs - matrix @ y`` in the cones."""

    system: ConicSystem
    sides: sp.csr_array
    cost: Floats


def _require_finite(form: ConicForm) -> None:
    no_limit = form.cones.rows_of(Kind.NONNEG) & (form.offset == np.inf)
    if not np.isfinite(np.append(form.matrix.data, form.offset[~no_limit])).all():
        raise InvalidArgumentError(
            "The second stage holds a constant that is NaN or infinite; only a limit that does "
            "not bind, as in y <= np.inf, may be infinite."
        )


def _runs(columns: Ints, variables: Sequence[cp.Variable]) -> list[Ints]:
    return np.split(columns, np.cumsum([variable.size for variable in variables])[:-1])


def _with_products(
    raw: _Raw, substitution: Substitution, column: dict[int, Ints]
) -> tuple[_Raw, Products]:
    """Add the equations ``sum of inputs[i] * operand[j] - result[r] == 0``."""
    system, none = raw.system, np.empty(0, dtype=np.int64)
    triples = [(none, none, none)]
    for product in substitution.products:
        triples.append(
            (system.cones.size + product.r, column[id(product.operand)][product.j], product.i)
        )
        results = -sp.eye_array(system.width, format="csr")[column[id(product.result)]]
        equations = ConicSystem.linear(Kind.ZERO, results, np.zeros(product.result.size))
        system = ConicSystem.stack([system, equations])
    added = sp.csr_array((system.cones.size - raw.system.cones.size, raw.sides.shape[1]))
    row, operand, factor = map(np.concatenate, zip(*triples, strict=True))
    sides = sp.vstack([raw.sides, added], format="csr")
    return _Raw(system, sides, raw.cost), Products(row, operand, factor, np.ones(len(row)))


def _standardised(
    raw: _Raw, products: Products, integer: Mask, inputs: Form
) -> tuple[SecondStage, Affine, Floats]:
    """The function in standard units, its arguments, and the unit of each column."""
    (matrix, offset, cones), sides = raw.system, raw.sides
    # A sign of one variable becomes its attribute, which solvers take as a bound.
    is_sign = cones.rows_of(Kind.NONNEG) & (offset == 0) & (np.diff(sides.indptr) == 0)
    is_sign &= np.diff(matrix.indptr) == 1
    is_sign[is_sign] = matrix.data[matrix.indptr[:-1][is_sign]] < 0
    nonneg = np.isin(np.arange(matrix.shape[1]), matrix.indices[matrix.indptr[:-1][is_sign]])
    needless = is_sign | (cones.rows_of(Kind.NONNEG) & (offset >= _NO_LIMIT))
    cones, kept = cones.take(np.delete(np.arange(len(cones.sizes)), cones.owner[needless]))
    matrix, offset, sides = matrix[kept], offset[kept], sides[kept]
    products = products._replace(row=np.searchsorted(kept, products.row))

    middle, moves = _middle_and_moves(inputs)
    sizes = np.maximum(moves, np.abs(middle))
    typical = np.where(sizes > 0, sizes, 1)[products.coefficient]
    whole = matrix + sp.csr_array((typical, (products.row, products.column)), matrix.shape)
    # Far from zero, a unit as large as the data would put their spread below the tolerances.
    sizes = np.where(moves > 0, np.minimum(sizes, _SPREADS * moves + _DIGITS * sizes), sizes)
    is_limit = cones.rows_of(Kind.NONNEG) & (abs(sides) @ inputs.dimension == 0)
    is_limit &= offset + sides @ middle > 0
    factors = _factors(whole, np.maximum(np.abs(offset), abs(sides) @ sizes), cones.owner, is_limit)
    rows, columns = (16.0 ** np.trunc(np.log2(factor) / 4) for factor in factors)
    columns[integer] = 1
    matrix = sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    sides, offset = sp.csr_array(sp.diags_array(rows) @ sides), rows * offset

    varies, linear = np.diff(sides.indptr) > 0, cones.rows_of(Kind.NONNEG)
    if not varies.any() and not products.row.size:
        # A function needs an argument, so the stage gets the row ``0 <= 0``.
        empty = ConicSystem.linear(Kind.NONNEG, sp.csr_array((1, matrix.shape[1])), np.zeros(1))
        matrix, offset, cones = ConicSystem.stack([ConicSystem(matrix, offset, cones), empty])
        sides = sp.vstack([sides, sp.csr_array((1, sides.shape[1]))], format="csr")
        varies, linear = np.append(varies, True), np.append(linear, True)
    used, coefficient = np.unique(products.coefficient, return_inverse=True)
    value = rows[products.row] * columns[products.column]
    stage = Stage(
        system=ConicSystem(matrix, offset * ~varies, cones),
        cost=raw.cost * columns,
        nonneg=nonneg,
        integer=integer,
        limit_rows=np.flatnonzero(varies & linear),
        offset_rows=np.flatnonzero(varies & ~linear),
        products=products._replace(coefficient=coefficient, value=value),
        coefficient_count=len(used),
    )
    order = np.append(stage.limit_rows, stage.offset_rows)
    picks = sp.eye_array(inputs.size, format="csr")[used]
    arguments = Affine(
        sp.vstack([sides[order], picks], format="csr"),
        np.append(offset[order], np.zeros(len(used))),
    )
    return SecondStage(stage, bool(inputs.dimension[used].any())), arguments, columns


def _factors(matrix: sp.csr_array, sides: Floats, cone: Ints, is_limit: Mask) -> Factors:
    """The `balancing_factors` for right-hand sides of these sizes, without the far limits."""
    if is_limit.any() and sides[~is_limit].any():
        rows = balancing_factors(matrix, sides * ~is_limit, cone).rows
        sides = sides * ~(is_limit & (rows * sides > _FAR_LIMIT))
    return balancing_factors(matrix, sides, cone)


def _middle_and_moves(inputs: Form) -> tuple[Floats, Floats]:
    """Each input at the center of the sets, and how far one spread moves it; 0 if unknown."""
    space, linear = inputs.space, inputs.linear
    known = (linear.keys == 0) * linear.vals * space.spread[linear.cols]
    moves = largest_by_row(linear.rows, known, inputs.size, otherwise=0)
    middle = at_point(inputs.affine_part, space.center)
    with suppress(DROError):
        middle = middle * middle.decided + (middle * ~middle.decided).frozen()
    return np.nan_to_num(middle.constant, posinf=0, neginf=0), moves
