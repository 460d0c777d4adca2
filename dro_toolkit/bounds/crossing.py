"""The quantile search: the level at which a falling tail probability passes ``eps``.

The tail may jump or be flat. The search keeps a bracket with ``tail(low) > eps >= tail(high)``, so
``high`` is a safe quantile wherever it stops.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.errors import SolveError

Witness = TypeVar("Witness")

_LEAST_TAIL = 1e-4
"""For interpolation, a tail below this share of ``eps`` counts as this share."""
_MOST_DOUBLINGS = 80


class Bracket(NamedTuple):
    """For each row, two levels with the quantile between them."""

    low: Floats
    high: Floats


class Trial(NamedTuple, Generic[Witness]):
    """A level, its tail, and what else came of computing that, such as a worst law."""

    level: float
    tail: float
    witness: Witness


def narrowed(
    tails: Callable[[Ints, Floats], Floats],
    eps: Floats,
    bracket: Bracket,
    tolerance: Floats,
    *,
    levels_at_once: int = 1,
    tails_at_ends: ArrayLike = np.nan,
) -> Bracket:
    """Narrow the bracket of each row to its ``tolerance``, or to a few roundings.

    ``tails(rows, levels)`` gives the tail of row ``rows[i]`` at ``levels[i]``. It is never asked
    for an end. If one call costs the same for several levels of a row, these are evenly spaced.
    """
    # The three entries are the low end, the high end, and the end that was given up last.
    levels, surplus = np.full((2, 3, len(eps)), np.nan)
    levels[:2], surplus[:2] = bracket, _surplus(np.asarray(tails_at_ends), eps)
    while True:
        least = np.maximum(tolerance, 4 * np.spacing(np.abs(levels[:2]).max(axis=0)))
        if not (rows := np.flatnonzero(levels[1] - levels[0] > least)).size:
            return Bracket(levels[0], levels[1])
        (low, high, _), margin = levels[:, rows], least[rows] / 2
        if levels_at_once > 1:
            trials = np.linspace(low, high, levels_at_once + 2)[1:-1]
        else:
            guess = _interpolated(levels[:, rows], surplus[:, rows])
            trials = np.clip(guess, low + margin, high - margin)[None]
        tail = tails(np.tile(rows, levels_at_once), trials.ravel()).reshape(trials.shape)
        above = (tail > eps[rows]).sum(axis=0)
        kept = np.array([above, above + 1, np.where(above, 0, -1)]), np.arange(len(rows))
        for table, inner in ((levels, trials), (surplus, _surplus(tail, eps[rows]))):
            table[:, rows] = np.vstack([table[0, rows], inner, table[1, rows]])[kept]


def crossing(
    tail: Callable[[float], tuple[float, Witness]],
    eps: float,
    start: float,
    step: float,
    tolerance: float,
    ceiling: float = np.inf,
) -> tuple[Trial[Witness], Trial[Witness]]:
    """The low and the high end for one tail without a known bracket, ``tolerance`` steps apart.

    Steps from ``start`` double until they pass the quantile. If the tail is still above ``eps`` at
    the ``ceiling``, both ends are the trial there.
    """
    trials: dict[float, Trial[Witness]] = {}

    def tried(level: float) -> Trial[Witness]:
        if level not in trials:
            trials[level] = Trial(level, *tail(level))
        return trials[level]

    last = tried(min(start, ceiling))
    rising = last.tail > eps
    for doubling in range(_MOST_DOUBLINGS):
        if rising and last.level == ceiling:
            return last, last
        other = tried(min(last.level + (step if rising else -step) * 2**doubling, ceiling))
        if (other.tail > eps) != rising:
            break
        last = other
    else:
        raise SolveError(f"No threshold has the tail {eps:g}; use an eps further from 0 and 1.")
    low, high = (last, other) if rising else (other, last)
    ends = narrowed(
        lambda _, levels: np.array([tried(float(levels[0])).tail]),
        np.array([eps]),
        Bracket(np.array([low.level]), np.array([high.level])),
        np.array([tolerance * step]),
        tails_at_ends=[[low.tail], [high.tail]],
    )
    return trials[ends.low[0]], trials[ends.high[0]]


def _surplus(tail: Floats, eps: Floats) -> Floats:
    """Zero at the quantile, and nearly straight for tails that fall like ``1 / level^2``."""
    return 1 - np.sqrt(eps / np.maximum(tail, _LEAST_TAIL * eps))


def _interpolated(levels: Floats, surplus: Floats) -> Floats:
    """The next level by the method of Chandrupatla (1997), after a first step along the secant.

    It is the root of the inverse parabola through the three points where that is monotone, and
    else the middle. Point 1 is the newer end, 2 the older, and 3 the end that 1 replaced.
    """
    low_is_newer = levels[2] < levels[0]
    x1, x2, x3 = np.where(low_is_newer, levels, levels[[1, 0, 2]])
    f1, f2, f3 = np.where(low_is_newer, surplus, surplus[[1, 0, 2]])
    with np.errstate(all="ignore"):
        run, rise, secant = (x1 - x2) / (x3 - x2), (f1 - f2) / (f3 - f2), f1 / (f1 - f2)
        share = (secant * f3 + (x3 - x1) / (x2 - x1) * f1 * f2 / (f3 - f1)) / (f3 - f2)
        monotone = (rise**2 < run) & ((1 - rise) ** 2 < 1 - run)
    share = np.where(monotone, share, np.where(np.isnan(x3) & np.isfinite(secant), secant, 0.5))
    return x1 + share * (x2 - x1)
