"""The worst cases of a piecewise polynomial with known coefficients, on a `Line`."""

from __future__ import annotations

from contextlib import suppress

import cvxpy as cp
import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import minimize_scalar

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.crossing import crossing
from dro_toolkit.bounds.piecewise import Piecewise, added, close, roots
from dro_toolkit.conic import solvers
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.rules.scalar.polynomial.cells import (
    Cell,
    cells,
    combination,
    is_avoidable,
    is_delicate,
    least_margin,
    multipliers,
    widened,
)
from dro_toolkit.rules.scalar.polynomial.exchange import primal_value
from dro_toolkit.rules.scalar.polynomial.line import Line
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative
from dro_toolkit.rules.scalar.polynomial.payoffs import patches_of
from dro_toolkit.rules.scalar.polynomial.squares import cvar_squares
from dro_toolkit.set_data.conditional import impossible
from dro_toolkit.tolerances import ROUNDING

_REACHED = 2e-7
"""A standardised bound this near the largest payoff is that payoff."""
_FARTHEST = 1e9
"""A standardised quantile beyond this is taken to be the largest payoff."""
_BELOW_CEILING = 1e-6
"""So is one that is this near the largest payoff."""
_QUANTILE_ACCURACY = 1e-8
"""Where the search for a standardised quantile stops."""
_TAIL_TIE = 1e-9
"""A tail that exceeds ``eps`` by this much counts as ``eps``."""
_RARE = 0.2
"""Below this margin to laws that avoid the event, its probability can be too small for a solver."""
_THRESHOLD_ACCURACY = 1e-7
"""Where the search for the threshold of a CVaR stops, relatively."""
_AT_POLE = 1e-6
"""This near a root of the weight, a ratio is taken by l'Hôpital's rule."""
_NO_GROWTH = 1e-12
"""A standardised gain from far masses that is this small is rounding error."""


def expectation(line: Line, payoff: Piecewise) -> float:
    """``sup E[payoff | event]``."""
    level, unit, payoff = normalised(line, payoff)
    line = line.for_degree(payoff.degree)
    partition = cells(line, payoff)
    if line.only is not None:
        return level + unit * _under_only(line, payoff)
    if not line.conditional and not len(payoff.knots) and payoff.degree < len(line.moments):
        spread = np.arange(1, len(line.moments) + 1) if line.unimodal else 1
        mean = widened(payoff.polynomials[0], len(line.moments)) @ (line.moments / spread)
        return level + unit * float(mean)
    most = max(largest_ratio(cell)[0] for cell in partition if cell.weight.any())
    if is_avoidable(line):
        return level + unit * most
    if any(_runs_away(line, cell) for cell in partition) or _spreads_freely(partition):
        return np.inf
    value = _solved(line, partition, most)
    return level + unit * (most if value > most - _REACHED else value)


def probability(line: Line, row: Piecewise, strict: bool) -> float:
    """``sup P(row >= 0 | event)``, or with ``>``."""
    return float(np.clip(expectation(line, row.nonnegative(strict)), 0, 1))


def cvar(line: Line, loss: Piecewise, eps: float) -> float:
    """The largest CVaR (Rockafellar and Uryasev 2000); by a search where one programme won't do."""
    level, unit, loss = normalised(line, loss)
    most = ceiling(line, loss)
    if not line.unimodal and line.only is None and not is_delicate(line):
        value = _cvar_dual(line, loss, eps)
        return level + unit * (most if value > most - _REACHED / eps else value)

    def bound(threshold: float) -> float:
        excess = (loss - threshold).positive_part()
        return threshold + expectation(line, excess) / eps

    if np.isinf(bound(0.0)):
        return np.inf
    least = minimize_scalar(
        bound,
        bracket=(0.0, max(eps * bound(0.0), 1.0)),
        options={"xtol": _THRESHOLD_ACCURACY, "maxiter": 60},
    )
    return level + unit * min(least.fun, most)


def _cvar_dual(line: Line, loss: Piecewise, eps: float) -> float:
    counterpart = cvar_squares(line, patches_of(loss), eps)
    values = None if counterpart.endless.any() else evaluate(counterpart)
    return np.inf if values is None else float(values[0])


def quantile(line: Line, loss: Piecewise, eps: float) -> float:
    """The least ``t`` with ``sup P(loss > t | event) <= eps``, from above."""
    level, unit, loss = normalised(line, loss)
    most = ceiling(line, loss)
    for cell in cells(line, loss) if np.isinf(most) else ():
        if any(_rises(cell, end) and is_avoidable(line, end) for end in cell.open_ends):
            return np.inf

    def tail(threshold: float) -> tuple[float, None]:
        return probability(line, loss - threshold, strict=True), None

    allowed, last = eps + _TAIL_TIE, min(most - _BELOW_CEILING, _FARTHEST)
    _, high = crossing(tail, allowed, 1.0, 2.0, _QUANTILE_ACCURACY / 2, ceiling=last)
    return level + unit * (most if high.tail > allowed else high.level)


def ceiling(line: Line, payoff: Piecewise) -> float:
    """The supremum of the payoff on the part of the support that lies in the event."""
    plain = Line(0.0, 1.0, *line.reach, np.ones(1))
    return max(largest_ratio(cell)[0] for cell in cells(plain, payoff))


def normalised(line: Line, payoff: Piecewise) -> tuple[float, float, Piecewise]:
    """``payoff = level + unit * result``, where the result is of order 1 near the centre."""
    lower, upper = line.reach
    start = float(np.clip(0, lower, upper))
    level = payoff.at(start)
    payoff = payoff - level
    sizes = [
        np.abs(cell[1:] if len(cell) > 1 else cell).max()
        for cell, first, last in zip(payoff.polynomials, payoff.left, payoff.right, strict=True)
        if first <= upper and lower <= last
    ]
    unit = max([*sizes, *np.abs(payoff.values[1:]) * (payoff.degree == 0)]) or 1.0
    return level, unit, payoff * (1 / unit)


def largest_ratio(cell: Cell) -> tuple[float, float]:
    """The supremum of ``gain / weight`` on a cell, and where it is."""
    gain, weight = cell.gain, cell.weight
    slope = added(
        np.convolve(polynomial.polyder(gain), weight),
        -np.convolve(gain, polynomial.polyder(weight)),
    )
    candidates = []
    for x in (cell.probe, cell.lower, cell.upper, *roots(slope, cell.lower, cell.upper)):
        if np.isinf(x):
            lead = gain[-1] / weight[-1] * (len(gain) == len(weight))
            far = np.inf if _rises(cell, np.sign(x)) else -np.inf
            candidates.append((far if len(gain) > len(weight) else lead, x))
        elif len(weight) == 2 and abs(x + weight[0] / weight[1]) <= _AT_POLE * (1 + abs(x)):
            candidates.append((polynomial.polyval(x, polynomial.polyder(gain)) / weight[1], x))
        else:
            candidates.append((polynomial.polyval(x, gain) / polynomial.polyval(x, weight), x))
    return max(candidates, key=lambda pair: pair[0])


def _rises(cell: Cell, end: float) -> bool:
    """Whether the conditional payoff grows without bound towards an open end."""
    degree = len(cell.gain) - 1
    return degree >= len(cell.weight) and cell.gain[-1] * end**degree > 0


def _runs_away(line: Line, cell: Cell) -> bool:
    """Whether far mass makes the bound infinite. A solver cannot tell: there is no ray."""
    unchecked = len(cell.gain) > cell.features.shape[1]
    return any(
        _rises(cell, end) and (unchecked or is_avoidable(line, end)) for end in cell.open_ends
    )


def _spreads_freely(partition: list[Cell]) -> bool:
    """Whether far masses on both sides cancel in an odd last moment, and add to the payoff."""
    ends = {end: cell for cell in partition for end in cell.open_ends}
    if len(ends) < 2 or not len(partition[0].features):
        return False
    growth = 0.0
    for end, cell in ends.items():
        degree = cell.features.shape[1] - 1
        if len(cell.gain) > degree + 1:
            return False
        growth += np.append(cell.gain, np.zeros(degree))[degree] * end**degree
    tops = [
        cell.features[-1, -1] * end ** (cell.features.shape[1] - 1) for end, cell in ends.items()
    ]
    return bool(tops[0] * tops[1] < 0 and growth > _NO_GROWTH)


def _solved(line: Line, partition: list[Cell], most: float) -> float:
    """By Clarabel or HiGHS, unless the event can be too rare for them, or they end inaccurate."""
    # A mean alone gives the solver no unit to work in.
    if least_margin(line) >= _RARE and (line.absolute or len(line.moments) > 2):
        (prices, constraints), bound = multipliers(line), cp.Variable()
        for cell in partition:
            size = max(cell.features.shape[1], len(cell.gain), len(cell.weight))
            slack = combination(prices, cell, size) + bound * widened(cell.weight, size)
            constraints += nonnegative(slack - widened(cell.gain, size), cell.lower, cell.upper)
        problem = cp.Problem(cp.Minimize(bound), constraints)
        with suppress(SolveError):
            return solvers.solve(problem, "a bound", None if problem.is_lp() else cp.CLARABEL)
    return primal_value(partition, line.loose, most)


def averages(line: Line, function: Piecewise, points: Floats) -> Floats:
    """``E_x function`` for each of the points ``x``."""
    function = (function + function.mirrored()) * 0.5 if line.symmetric else function
    if not line.unimodal:
        return function.sampled(points)
    at_mode = close(points, 0)
    spread = function.integral().sampled(points) / np.where(at_mode, 1, points)
    return np.where(at_mode, function.at(0), spread)


def only_weights(line: Line) -> Floats:
    """The weights of the one law of a line, divided by its probability of the event."""
    assert line.only is not None
    points, weights = line.only
    total = weights @ averages(line, line.inside, points)
    if not total > ROUNDING:
        raise impossible("the moments leave a single law, and it has no mass there")
    return weights / total


def _under_only(line: Line, payoff: Piecewise) -> float:
    assert line.only is not None
    return float(only_weights(line) @ averages(line, payoff * line.inside, line.only[0]))
