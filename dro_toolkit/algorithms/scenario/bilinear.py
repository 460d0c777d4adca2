"""Whether a linear second stage exceeds a level anywhere on a polytope: a mixed-integer programme.

By Farkas' lemma, ``min {c @ y : A y <= b + B v}`` is above the level ``t``, or is infeasible,
exactly if some multipliers ``p >= 0`` and ``s >= 0`` with ``s c + A'p = 0`` have

    g @ v - p @ b - s t > 0,   where g = -B'p.

Linear programmes give the range of each entry of ``g`` for ``s = 1``. Where one is infinite ``s``
stays free, and since the multipliers form a cone, ``abs(g) <= 1`` loses none of them. Either way
the products in ``g @ v`` have proved bounds, so no big-M is guessed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from dro_toolkit.algorithms.clock import Clock
from dro_toolkit.algorithms.scenario.budgets import Budgeted
from dro_toolkit.algorithms.scenario.parametric import ParametricRow
from dro_toolkit.analysis.conic import ConicRegion, Kind
from dro_toolkit.analysis.supports import linked_parts
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.highs import add_rows, least, linear_model
from dro_toolkit.errors import SolveError

MAX_ROWS = 2_000
"""The most inequalities of a polytope, each of which gets a binary variable."""
_NO_EXCESS = 1e-6
"""With slopes of at most 1 in the set's standard units, an excess this small is none."""
_CLEAR_EXCESS = 1e-3
"""The programme stops at an excess this large."""
_NO_SLACK = 1e-9
"""An inequality of the polytope with no more slack than this is an equation."""
_OPTIONS = {
    "mip_feasibility_tolerance": 1e-8,
    "objective_bound": -_NO_EXCESS,
    "objective_target": -_CLEAR_EXCESS,
    "mip_abs_gap": _NO_EXCESS / 10,
}
_STATUS = highspy.HighsModelStatus


class Encoding(NamedTuple):
    """``max g @ v`` as the most of ``gain @ x`` with ``on_slopes @ g + matrix @ x`` within sides.

    The last ``binaries`` entries of ``x`` are 0 or 1.
    """

    gain: Floats
    lower: Floats
    binaries: int
    on_slopes: sp.sparray
    matrix: sp.sparray
    sides: tuple[Floats, Floats]


class Polytope(NamedTuple):
    """The points ``origin + v @ directions``, and their `Encoding` for given ranges of ``g``."""

    origin: Floats
    directions: Floats
    encoding: Callable[[Floats, Floats], Encoding]

    @classmethod
    def of_budget(cls, region: Budgeted) -> Polytope:
        """A binary for each move made in full, and one for each that gets the budget's fraction."""
        (whole, fraction), count = divmod(region.budget, 1), len(region.moves)
        sizes = [1.0, fraction] if fraction else [1.0]
        move, kind = np.tile(np.arange(count), len(sizes)), np.repeat(range(len(sizes)), count)
        items = sp.csr_array(np.unique(region.item)[:, None] == region.item[move], dtype=float)
        kinds = sp.csr_array(np.unique(kind)[:, None] == kind, dtype=float)
        limits = np.append(np.ones(items.shape[0]), [whole, 1][: len(sizes)])

        def encoding(low: Floats, high: Floats) -> Encoding:
            # The gain of a move is at most high * w, and at most g - low * (1 - w).
            eye, zero = sp.eye_array(len(move)), np.zeros(len(move))
            blocks = [[eye, sp.diags_array(-ends[move])] for ends in (high, low)]
            matrix = sp.block_array([*blocks, [None, items], [None, kinds]])
            place = (len(move) + np.arange(len(move)), move)
            on_slopes = sp.csr_array((zero - 1, place), (matrix.shape[0], count))
            upper = np.concatenate([zero, -low[move], limits])
            gain, lower = np.append(np.repeat(sizes, count), zero), np.append(zero - np.inf, zero)
            return Encoding(gain, lower, len(move), on_slopes, matrix, (upper - np.inf, upper))

        return cls(region.origin, region.moves, encoding)

    @classmethod
    def of_region(cls, region: ConicRegion) -> Polytope | None:
        """By the optimality conditions of ``max {g @ v : D v <= d}``; None if that is unbounded.

        Its value is ``m @ d`` for ``m >= 0`` with ``D'm = g``, and a binary for each row says
        whether the multiplier or the slack is zero. For any ``w`` of the polytope,
        ``m @ (d - D w) = max g @ (v - w)``, which bounds the multiplier of a row that ``w`` leaves
        slack.
        """
        if not region.cones.polyhedral or region.cones.size > MAX_ROWS:
            return None
        rows, offset, equal = region.matrix, region.offset, region.cones.rows_of(Kind.ZERO)
        floors, eye = np.where(equal, offset, -np.inf), sp.eye_array(region.width, format="csr")
        model = linear_model(
            np.zeros(region.width), (-np.inf, np.inf), rows, (floors, offset), presolve="off"
        )
        lowest, furthest = _minima(model, rows)
        bottom, top = _minima(model, eye)[0], -_minima(model, -eye)[0]
        if not np.isfinite(top - bottom).all():
            return None
        loose = np.flatnonzero(offset - lowest > _NO_SLACK)
        slack, (row_label, column_label) = (offset - lowest)[loose], linked_parts(region)
        linked = row_label[loose, None] == column_label
        pick = sp.eye_array(len(offset), format="csr")[loose]

        def encoding(low: Floats, high: Floats) -> Encoding:
            corners = [g * (v - furthest[loose]) for g in (low, high) for v in (bottom, top)]
            largest = (np.max(corners, axis=0) * linked).sum(axis=1) / slack
            blocks = [
                [rows.T, None, None],
                [None, rows, None],
                [pick, None, sp.diags_array(-largest)],
                [None, -rows[loose], sp.diags_array(slack)],
            ]
            matrix, zero = sp.block_array(blocks), np.zeros(region.width)
            return Encoding(
                np.concatenate([offset, zero, 0 * slack]),
                np.concatenate([np.where(equal, -np.inf, 0), bottom, 0 * slack]),
                len(loose),
                -sp.eye_array(matrix.shape[0], region.width),
                matrix,
                (
                    np.concatenate([zero, floors, np.full(2 * len(loose), -np.inf)]),
                    np.concatenate([zero, offset, 0 * slack, -lowest[loose]]),
                ),
            )

        return cls(region.center, region.basis.T.toarray(), encoding)


def slopes_of_excess(
    row: ParametricRow, polytope: Polytope, level: float, room: float, clock: Clock
) -> Floats | None:
    """Slopes in z whose maximiser takes the row above ``level``; None if no point does.

    The right-hand sides that vary are loosened by ``room``, relative to the largest.
    """
    stage, at_origin = row.stage, row.offset + row.matrix @ polytope.origin
    matrix, varying = stage.system.matrix, np.append(stage.limit_rows, stage.offset_rows)
    products, given = stage.products, stage.split(at_origin).coefficients
    entries = products.value * given[products.coefficient]
    matrix = matrix + sp.csr_array((entries, (products.row, products.column)), matrix.shape)
    eye = sp.eye_array(matrix.shape[0], format="csr")
    signed = sp.vstack([eye, -eye[stage.system.cones.rows_of(Kind.ZERO)]], format="csr")
    sides = stage.right_sides(at_origin[None])[0]
    sides = signed @ sides + room * np.abs(sides).max(initial=1) * abs(signed)[:, varying].sum(1)

    # The columns are p, s and g.
    cost_unit = float(np.abs(stage.cost).max(initial=0)) or 1.0
    unit, count, size = row.weight * cost_unit, signed.shape[0], len(polytope.directions)
    moved = signed[:, varying] @ row.matrix[: len(varying)]
    in_z = sp.hstack([-moved.T, sp.csr_array(row.linear[:, None] / unit)], format="csr")
    in_v = sp.csr_array(polytope.directions) @ in_z
    dual = sp.hstack([(signed @ matrix).T, sp.csr_array(stage.cost[:, None] / cost_unit)])
    cone = sp.block_array([[dual, None], [in_v, -sp.eye_array(size)]])
    ceilings = np.append(np.where(stage.nonneg, np.inf, 0), np.zeros(size))
    floors = np.append(np.zeros(count + 1), np.full(size, -np.inf))
    model = linear_model(np.zeros(len(floors)), (floors, np.inf), cone, (0, ceilings))
    low, high = _bound_slopes(model, count, size, clock)

    encoding = polytope.encoding(low, high)
    added, first = len(encoding.gain), len(floors)
    binary = np.arange(added) >= added - encoding.binaries
    model.addVars(added, encoding.lower, np.where(binary, 1, np.inf))
    columns = np.arange(first + added, dtype=np.int32)
    model.changeColsIntegrality(added, columns[first:], binary.astype(np.uint8))
    unused = sp.csr_array((encoding.matrix.shape[0], count + 1))
    add_rows(model, sp.hstack([unused, encoding.on_slopes, encoding.matrix]), encoding.sides)
    margin = (level - row.constant - row.linear @ polytope.origin) / unit
    cost = np.concatenate([sides, [margin], np.zeros(size), -encoding.gain])
    model.changeColsCost(len(columns), columns, cost)
    model.clearSolver()
    seconds = model.getRunTime() + clock.remaining
    for option, value in {**_OPTIONS, "presolve": "on", "time_limit": seconds}.items():
        model.setOptionValue(option, value)
    model.run()
    status = model.getModelStatus()
    if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
        return None
    if status in (_STATUS.kOptimal, _STATUS.kObjectiveTarget):
        if model.getObjectiveValue() >= -_NO_EXCESS:
            return None
        return in_z @ np.array(model.getSolution().col_value[: count + 1])
    clock.check()
    raise SolveError(f"The search for a scenario ended with {model.modelStatusToString(status)!r}.")


def _bound_slopes(model: highspy.Highs, s: int, size: int, clock: Clock) -> tuple[Floats, Floats]:
    """Scale the multipliers so that ``abs(g) <= 1``, and give the range of each entry of ``g``.

    ``s`` is the column of that name, which the ``size`` columns of ``g`` follow.
    """
    picks = sp.eye_array(size, s + 1 + size, k=s + 1, format="csr")
    columns = np.arange(s + 1, s + 1 + size, dtype=np.int32)
    model.setOptionValue("presolve", "off")
    model.changeColBounds(s, 1.0, 1.0)
    low, high = _minima(model, picks, clock)[0], -_minima(model, -picks, clock)[0]
    if np.isfinite(largest := np.abs([low, high]).max(initial=0)):
        factor = 1 / (largest or 1.0)
        model.changeColBounds(s, factor, factor)
        low, high = low * factor, high * factor
    else:
        model.changeColBounds(s, 0.0, np.inf)
        low, high = -1.0 * (low < 0), 1.0 * (high > 0)
    model.changeColsBounds(size, columns, low, high)
    return low, high


def _minima(
    model: highspy.Highs, costs: sp.csr_array, clock: Clock | None = None
) -> tuple[Floats, Floats]:
    """The least value of each row of ``costs`` over a model that is feasible, and where it is."""
    columns = np.arange(costs.shape[1], dtype=np.int32)
    values, points = np.empty(costs.shape[0]), np.empty(costs.shape)
    for k in range(len(values)):
        if clock:
            clock.check()
        model.changeColsCost(len(columns), columns, costs[[k]].toarray()[0])
        if (value := least(model)) == np.inf:
            raise SolveError("A linear programme in the search for a scenario has no solution.")
        values[k], points[k] = value, model.getSolution().col_value if value > -np.inf else np.nan
    return values, points
