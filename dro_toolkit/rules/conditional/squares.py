"""The dual on a `Line` for a payoff whose coefficients hold decisions."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.bounds.piecewise import Piecewise, close
from dro_toolkit.rules.conditional.cells import (
    Cell,
    cells,
    combination,
    is_avoidable,
    multipliers,
    widened,
)
from dro_toolkit.rules.conditional.line import Line
from dro_toolkit.rules.conditional.messages import COLLAPSED, INFINITE
from dro_toolkit.rules.conditional.payoffs import MAX_PATCHES, Patch, summed, too_many
from dro_toolkit.rules.counterpart import Counterpart, UpperBounds
from dro_toolkit.rules.polynomials import nonnegative


def squares(line: Line, payoff: list[Patch]) -> Counterpart:
    """The counterpart of ``sup E[payoff | event]``, for a line that is not unimodal."""
    line = line.for_degree(max(patch.coefficients.size for patch in payoff) - 1)
    unit = _unit(payoff)
    bounds, bound = UpperBounds(), cp.Variable()
    prices, constraints = multipliers(line)
    avoidable = is_avoidable(line)
    for cell in cells(line, Piecewise.of(0)):
        if avoidable and not cell.weight.any():
            continue
        for lower, upper, gain in _gains(line, cell, payoff):
            gain, top = _trimmed(gain * (1 / unit)), 1 if avoidable else cell.features.shape[1]
            if gain.size > 1:
                for end in (np.sign(x) for x in (lower, upper) if np.isinf(x)):
                    lead = gain.take(np.array([gain.size - 1])) * end ** (gain.size - 1)
                    if gain.size > top or is_avoidable(line, end):
                        if lead.numeric.all() and lead.constant[0] > 0:
                            return Counterpart.of(np.inf, why=INFINITE)
                        if gain.size <= top:
                            constraints += _bounded_above(gain, cell.probe, end)
            level = bounds.affine(gain.take(np.array([0])))
            gain = Vector.stack([level, gain.take(np.arange(1, gain.size))])
            size = max(top, gain.size)
            slack = (
                bound * widened(cell.weight, size) - gain.add_up(np.arange(gain.size), size).expr()
            )
            slack = slack if avoidable else slack + combination(prices, cell, size)
            constraints += nonnegative(slack, lower, upper)
    note = COLLAPSED if avoidable else ""
    value = Vector.of(bound) * unit
    return Counterpart.of(
        value, constraints + bounds.constraints, pins=tuple(bounds.pins), note=note
    )


def _gains(line: Line, cell: Cell, payoff: list[Patch]) -> list[Patch]:
    """Patches whose maximum is ``E_x[payoff; event]`` on a cell."""
    signs = (1.0, -1.0) if line.symmetric else (1.0,)
    point = cell.lower == cell.upper
    total = [Patch(-np.inf, np.inf, Vector.zeros(1))]
    for sign in signs:
        if line.inside.at(sign * cell.probe):
            turned = []
            for lower, upper, c in payoff:
                factors = sign ** np.arange(c.size) / len(signs)
                ends = sign * lower, sign * upper
                turned.append(Patch(min(ends), max(ends), c * factors))
            total = summed(total, turned) if not point else _summed_at(cell.probe, total, turned)
    found = [Patch(max(a, cell.lower), min(b, cell.upper), c) for a, b, c in total]
    found = [patch for patch in found if point or patch.lower < patch.upper]
    if len(found) > MAX_PATCHES:
        raise too_many(len(found))
    return found


def _summed_at(x: float, first: list[Patch], second: list[Patch]) -> list[Patch]:
    """The sums of the values at ``x``, as constants."""
    values = [
        Patch(-np.inf, np.inf, (c * x ** np.arange(c.size)).add_up(np.zeros(c.size, np.int64), 1))
        for lower, upper, c in second
        if lower <= x <= upper or close(np.array([lower, upper]), x).any()
    ]
    return summed(first, values)


def _bounded_above(gain: Vector, start: float, end: float) -> list[cp.Constraint]:
    """Where far mass is free the payoff must not rise. The dual implies it only in the limit."""
    rest = Vector.stack([Vector.of(cp.Variable()), -gain.take(np.arange(1, gain.size))])
    return nonnegative(rest.expr(), *sorted([start, end * np.inf]))


def _trimmed(coefficients: Vector) -> Vector:
    return coefficients.take(np.arange(np.flatnonzero(coefficients.counts).max(initial=0) + 1))


def _unit(payoff: list[Patch]) -> float:
    """The size of the coefficients that multiply the uncertain data."""
    sizes = [np.abs(c.vals[c.rows > 0]).max(initial=0) for _, _, c in payoff]
    return float(max(sizes)) or 1.0
