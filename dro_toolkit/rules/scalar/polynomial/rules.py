"""Rules for a function of one coordinate, with or without an event on that coordinate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.piecewise import STANDARD, Piecewise
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.messages import COLLAPSED, INFINITE
from dro_toolkit.rules.scalar.polynomial import suprema
from dro_toolkit.rules.scalar.polynomial.cells import is_delicate, least_margin
from dro_toolkit.rules.scalar.polynomial.laws import worst_law
from dro_toolkit.rules.scalar.polynomial.line import Line, coordinate_of, line_at, scalar_rows
from dro_toolkit.rules.scalar.polynomial.payoffs import patches, piecewise
from dro_toolkit.rules.scalar.polynomial.squares import cvar_squares, squares
from dro_toolkit.rules.scalar.reading import is_polynomial
from dro_toolkit.rules.support.box import largest_on_box

_BELOW_QUANTILE = 1e-6
"""How far below a standardised quantile its law puts more than ``eps`` of the mass."""
_AT_CEILING = 1e-9
"""A standardised bound this near the largest payoff is reported as collapsed."""
_CLEAR_MARGIN = 1e-4
"""Above this margin to laws that avoid the event, a piecewise-linear payoff has a finite bound."""


class SumOfSquares(Rule):
    """The cheapest polynomial above a piecewise-polynomial payoff. Exact.

    ``sup E[f | event]`` is the least ``tau`` for which some ``h`` with expectation zero has
    ``h + (tau - f) 1[event] >= 0`` on the support (van Eekelen 2024, Section 3.3). For symmetric or
    unimodal laws the inequality is averaged over pairs or uniform laws. On each cell it says that a
    polynomial is nonnegative, which is a linear, second-order or matrix inequality. A probability
    is the expectation of an indicator; a quantile, and the CVaR of a unimodal law, take a search.

    Where the event can be very rare, a value comes from the primal programme; see `exchange`.

    Decisions may be in the offset, in the slope of an affine row, or, without unimodality, in the
    coefficients of a maximum of polynomials.
    """

    name = "sum-of-squares"
    reference = "van Eekelen (2024), Section 3.3"
    needs = "a piecewise polynomial of one coordinate, given an event on that coordinate"

    def applies(self, task: Task) -> Rows:
        rows = scalar_rows(task) & is_polynomial(task.form)
        unimodal = np.array([ok and line_at(task, i).unimodal for i, ok in enumerate(rows)])
        if task.operator == "probability":
            return rows & (task.form.fixed | task.value_only)
        direct = _is_shifted(task.form) | task.form.is_affine | task.value_only
        if task.operator != "quantile":
            return rows & (direct | ~unimodal)
        return rows & direct

    def build(self, task: Task) -> Counterpart:
        if task.operator == "probability":
            return from_numbers(task)
        counterparts = []
        for kind, rows in groups(
            np.select([_is_shifted(task.form), task.form.is_affine], [0, 1], 2)
        ):
            for chosen in rows[:, None] if kind == 2 else [rows]:
                subtask = task.take(chosen)
                try:
                    counterparts.append((chosen, (_shifted, _affine, _decided)[kind](subtask)))
                except (UnsupportedError, TooLargeError):
                    if not task.value_only:
                        raise
                    counterparts.append((chosen, from_numbers(subtask)))
        counterpart = Counterpart.gather(task.size, counterparts)
        if not counterpart.endless.any() and _is_better_from_numbers(task):
            inputs = Vector.stack([Vector.of(leaf) for leaf in task.form.symbols])
            counterpart = replace(
                counterpart, shortcut=(inputs, lambda: _values(task.on(task.form.frozen())))
            )
        return counterpart

    def law(self, task: Task) -> Law | None:
        line = line_at(task)
        payoff = piecewise(task.form, line)
        if task.operator == "probability":
            payoff = payoff.nonnegative(task.options.strict)
        elif task.operator == "quantile":
            _, unit, _ = suprema.normalised(line, payoff)
            level = suprema.quantile(line, payoff, task.eps[0]) - _BELOW_QUANTILE * unit
            law = _law(task, line, (payoff - level).nonnegative())
            return replace(law, attained=False)  # type: ignore[type-var]
        elif task.operator == "cvar":
            return None
        return _law(task, line, payoff)


def _law(task: Task, line: Line, payoff: Piecewise) -> Law:
    """The worst law, with no point rounded out of the event."""
    j = coordinate_of(task)
    law, ends = worst_law(line, payoff, j), (task.space.lower[j], task.space.upper[j])
    return replace(law, points=np.clip(law.points, *ends)) if isinstance(law, Discrete) else law


def from_numbers(task: Task) -> Counterpart:
    """Solve row by row, and remark on a bound that is the largest payoff."""
    return with_collapse(computed(_values, task, why=INFINITE), task)


def with_collapse(counterpart: Counterpart, task: Task) -> Counterpart:
    """Add the note if some numeric row has the value of its worst point."""
    known = task.form.numeric & counterpart.value.numeric & ~counterpart.endless
    for row in np.flatnonzero(known).tolist():
        line = line_at(task, row)
        payoff = piecewise(task.form.take(np.array([row])), line)
        if task.operator == "probability":
            payoff = payoff.nonnegative(task.options.strict)
        most, unit = suprema.ceiling(line, payoff), suprema.normalised(line, payoff)[1]
        varies = most > -suprema.ceiling(line, payoff * -1.0)
        if (
            line.conditional
            and varies
            and counterpart.value.constant[row] >= most - _AT_CEILING * unit
        ):
            return replace(counterpart, note=COLLAPSED)
    return counterpart


def _is_better_from_numbers(task: Task) -> bool:
    """Whether ``.value`` should solve for the present decision afresh, in its own units.

    Not where a coefficient that a solver left at 1e-9 instead of 0 would make it infinite.
    """
    if (_is_shifted(task.form) | task.form.is_affine).any():
        return False
    lines = [line_at(task, row) for row in range(task.size)]
    linear = np.isfinite(piece_counts(task.form))
    return any(map(is_delicate, lines)) or all(
        np.isfinite(line.reach).all()
        or (plain and len(line.moments) > 2 and least_margin(line) > _CLEAR_MARGIN)
        for line, plain in zip(lines, linear, strict=True)
    )


def _is_shifted(form: Form) -> Mask:
    """Which rows have their variables in the offset only."""
    return form.without_offset.fixed


def _values(task: Task) -> Floats:
    values = np.zeros(task.size)
    for row in range(task.size):
        form = task.form.take(np.array([row]))
        if not form.dimension.any():
            # The values of the parameters have cancelled the uncertain data.
            line = Line(0.0, 1.0, -1.0, 1.0, np.array([1.0, 0]))
        else:
            line = line_at(task, row)
        values[row] = _worst(task, row, line, piecewise(form, line))
    return values


def _worst(task: Task, row: int, line: Line, payoff: Piecewise) -> float:
    if task.operator == "probability":
        return suprema.probability(line, payoff, task.options.strict)
    if task.operator == "expectation":
        return suprema.expectation(line, payoff)
    search = suprema.cvar if task.operator == "cvar" else suprema.quantile
    return search(line, payoff, float(task.eps[row]))


def _shifted(task: Task) -> Counterpart:
    """Variables in the offset are added to the worst case of the rest."""
    moved = task.form.offset * ~task.form.offset.numeric
    return from_numbers(task.on(task.form - moved)) + moved


def _affine(task: Task) -> Counterpart:
    """The worst case of ``a z`` is ``a`` times that of ``z``, or ``-a`` times that of ``-z``."""
    linear = task.form.linear
    nonneg, nonpos = linear.entries[2].signs
    ends, collapsed = np.zeros((2, task.size)), False
    for row in range(task.size):
        line = line_at(task, row)
        for side, sign in enumerate((-1.0, 1.0)):
            if not (nonneg, nonpos)[side][row]:
                key = task.operator, sign, task.eps[row] if len(task.eps) else 0
                if key not in line.cache:
                    line.cache[key] = sign * _worst(
                        task, row, line, Piecewise.lines(0, sign, STANDARD)
                    )
                end = line.cache[key]
                ends[side, row] = line.centre + line.scale * end
                collapsed |= line.conditional and np.isfinite(end) and end == line.reach[side]
    lower, upper = np.where(nonneg, -np.inf, ends[0]), np.where(nonpos, np.inf, ends[1])
    if (lower > upper).any():
        if task.operator == "quantile":
            raise UnsupportedError(
                "At this eps the quantile is not convex in a coefficient of unknown sign; lower "
                "eps, or make that coefficient one variable that has a sign."
            )
        lower = np.minimum(lower, upper)
    counterpart = largest_on_box(linear, lower, upper) + task.form.offset
    return replace(counterpart, why=INFINITE, note=COLLAPSED * bool(collapsed))


def _decided(task: Task) -> Counterpart:
    """The dual for one row with variables in its coefficients; under a single law, the mean."""
    line = line_at(task)
    if task.operator == "cvar" and not line.unimodal and line.only is None:
        return cvar_squares(line, patches(task.form, line), float(task.eps[0]))
    if line.unimodal or task.operator != "expectation":
        raise UnsupportedError(f"The exact {task.operator} is not conic in these variables.")
    if line.only is None:
        return squares(line, patches(task.form, line))
    weights = suprema.only_weights(line) * line.inside.sampled(line.only[0])
    points = np.zeros((len(weights), task.space.size))
    points[:, coordinate_of(task)] = line.centre + line.scale * line.only[0]
    first = np.zeros(len(weights), dtype=np.int64)
    return Counterpart.of((at(task.form, first, points) * weights).add_up(first, 1))
