"""Cut the range of the mixed parameter into cells on which everything is a polynomial.

The dual of ``sup E[f | event]`` is the least ``tau`` such that, for some combination ``h`` of the
functions with expectation zero, ``h(x) + tau * P_x(event) >= E_x[f; event]`` for every ``x``
(van Eekelen 2024, Theorem 1 and Section 3.3).
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.piecewise import Piecewise, close, merged, probes
from dro_toolkit.conic import solvers
from dro_toolkit.rules.scalar.polynomial.line import Line
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative
from dro_toolkit.tolerances import ROUNDING, SOLVER_NOISE

_DELICATE = 1e-2
"""Below this margin a conic solver may end far too low."""
_DELICATE_IF_SYMMETRIC = 1e-4
"""The same for symmetric laws, whose worst point moves out more slowly."""
_NO_JUMP = 1e-12
"""A value this near a limit, relatively, is that limit."""


class Cell(NamedTuple):
    """An open interval of ``x``, or one point. The polynomials share a positive factor."""

    lower: float
    upper: float
    probe: float
    """A point inside."""
    features: Floats
    """The functions with expectation zero, one polynomial a row."""
    weight: Floats
    """``P_x(event)``."""
    gain: Floats
    """``E_x[f; event]``."""

    @property
    def open_ends(self) -> list[float]:
        """The directions, -1 or 1, in which the cell has no end."""
        return [float(np.sign(end)) for end in (self.lower, self.upper) if np.isinf(end)]


def cells(line: Line, payoff: Piecewise | None = None) -> list[Cell]:
    """The intervals between the knots, and the knots at which something jumps. No payoff is 0."""
    weight, gain = line.inside, line.inside * 0.0 if payoff is None else payoff * line.inside
    if line.symmetric:
        weight, gain = ((f + f.mirrored()) * 0.5 for f in (weight, gain))
    at_mode = weight.at(0), gain.at(0)
    if line.unimodal:
        weight, gain = weight.integral(), gain.integral()
    start, zero = 0.0 if line.symmetric else line.lower, [0.0] * (line.absolute or line.unimodal)
    knots = merged([start, line.upper], zero, weight.knots, gain.knots)
    knots = knots[(start <= knots) & (knots <= line.upper)]
    edges, listed = np.concatenate([[-np.inf], knots, [np.inf]]), []
    for lower, upper, x in zip(edges, edges[1:], probes(knots), strict=False):
        if start < x < line.upper:
            polynomials = line.features(x), weight.around(x), gain.around(x)
            listed.append(Cell(lower, upper, x, *polynomials))
    if line.unimodal:
        listed = [_averaged(cell) for cell in listed]
    for x in knots:
        if line.unimodal and x != 0:
            continue
        here = np.array(at_mode if line.unimodal else (weight.at(x), gain.at(x)))
        beside = [cell for cell in listed if cell.lower < cell.upper and x in cell[:2]]
        limits = [[polynomial.polyval(x, p) for p in (c.weight, c.gain)] for c in beside]
        if not any(np.allclose(here, limit, rtol=_NO_JUMP, atol=ROUNDING) for limit in limits):
            values = polynomial.polyval(x, line.features(x).T)[:, None]
            listed.append(Cell(x, x, x, values, here[:1], here[1:]))
    return listed


def _averaged(cell: Cell) -> Cell:
    """From integrals to averages: divide by ``x``, or multiply the features by ``abs(x)``."""
    if close(np.array(cell[:2]), 0).any():
        weight, gain = (p[1:] if len(p) > 1 else p for p in (cell.weight, cell.gain))
        return cell._replace(weight=weight, gain=gain)
    sign, features = np.sign(cell.probe), np.pad(cell.features, ((0, 0), (1, 0)))
    return cell._replace(features=features * sign, weight=cell.weight * sign, gain=cell.gain * sign)


def multipliers(line: Line) -> tuple[cp.Variable, list[cp.Constraint]]:
    """The coefficients of ``h``, with one spare so that there is always a variable."""
    prices = cp.Variable(max(len(line.features(1.0)), 1))
    return prices, [prices[-1] >= 0] if line.loose else []


def combination(prices: cp.Expression, cell: Cell, size: int) -> cp.Expression:
    """The ``size`` coefficients of ``h`` on a cell."""
    features = np.zeros((prices.size, size))
    features[: len(cell.features), : cell.features.shape[1]] = cell.features
    return prices @ features


def widened(coefficients: Floats, size: int) -> Floats:
    """The same polynomial with ``size`` coefficients."""
    return np.pad(coefficients, (0, size - len(coefficients)))


def is_avoidable(line: Line, escape: float = 0.0) -> bool:
    """Whether laws outside the event match the moments, at least in the limit.

    Then the event can have any small probability, and the moments say nothing about it. With
    ``escape`` 1 or -1, the laws may also send vanishing mass to infinity on that side.
    """
    return margin(line, escape) <= SOLVER_NOISE


def margin(line: Line, escape: float) -> float:
    """By how much a function with expectation zero can exceed zero outside the event."""
    if not line.conditional or line.only is not None:
        return np.inf
    if escape not in line.cache:
        line.cache[escape] = _margin(line, escape)
    return line.cache[escape]


def least_margin(line: Line) -> float:
    """The `margin` with mass allowed to go far out within the event."""
    if line.symmetric:
        return margin(line, 1.0)
    return margin(line, float(np.isinf(line.event[1])) - float(np.isinf(line.event[0])))


def is_delicate(line: Line) -> bool:
    """Whether the event is so nearly avoidable that a conic solver may end far too low."""
    limit = _DELICATE_IF_SYMMETRIC if line.symmetric else _DELICATE
    return SOLVER_NOISE < least_margin(line) < limit and line.features(1.0).shape[1] > 2


def _margin(line: Line, escape: float) -> float:
    """The largest ``m <= 1`` with ``h >= m`` outside the event, for coefficients in [-1, 1]."""
    (prices, constraints), least = multipliers(line), cp.Variable()
    listed = cells(line)
    if all(cell.weight.any() for cell in listed):
        return np.inf
    for cell in listed:
        size = cell.features.shape[1]
        dual = combination(prices, cell, size)
        if not cell.weight.any():
            constraints += nonnegative(dual - least * np.eye(1, size)[0], cell.lower, cell.upper)
        elif (
            escape
            and size > 1
            and (cell.upper == line.upper if escape > 0 else cell.lower == line.lower)
        ):
            constraints.append(dual[-1] * escape ** (size - 1) >= 0)
    problem = cp.Problem(cp.Maximize(least), [*constraints, prices <= 1, prices >= -1, least <= 1])
    return solvers.solve(problem, "the probability of the event")
