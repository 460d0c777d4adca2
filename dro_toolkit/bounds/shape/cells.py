"""Cut the range of ``T`` into cells, and replace ``T`` by a discrete law that is more spread."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.shape.generators import Generator
from dro_toolkit.tolerances import ROUNDING


class Atoms(NamedTuple):
    """A discrete law above ``T`` in the convex order, as running totals that start at 0.

    ``mass[j]`` is the probability of the first ``j`` atoms and ``moment[j]`` their part of the
    mean. The last atom of an unbounded ``T`` lies at infinity: it has a moment but no mass.
    """

    mass: Floats
    moment: Floats
    gap: float
    """The most by which ``E (T - t)^+`` has risen, over all ``t``."""
    share: float
    """The same as a share of the `_yardstick` at ``t``."""


@lru_cache(maxsize=256)
def spread(generator: Generator, cells: int, floor: float | None = None) -> Atoms:
    """Move the mass of each cell to its two edges, keeping its mean (Edmundson and Madansky).

    That joins the values of ``E (T - t)^+`` at the edges by chords. For ``floor`` see `_yardstick`.
    """
    edges = _edges(generator, cells, floor)
    excess = generator.excess(edges)
    levels = np.clip(-np.diff(excess) / np.diff(edges), 0, 1)
    touch = np.clip(generator.exceeded(levels), edges[:-1], edges[1:])
    gaps = excess[:-1] - levels * (touch - edges[:-1]) - generator.excess(touch)
    mass = np.concatenate([[0], 1 - levels, [1]])
    moment = np.concatenate([[0], 1 - excess[:-1] - levels * edges[:-1], [1 - excess[-1]]])
    if excess[-1] > ROUNDING:
        mass, moment = np.append(mass, 1), np.append(moment, 1)
    gaps = np.append(gaps, excess[-1])
    shares = gaps / _yardstick(generator, np.append(touch, edges[-1]), floor)
    return Atoms(mass, moment, float(gaps.max()), float(shares.max()))


@lru_cache(maxsize=256)
def cells_for(generator: Generator, share: float, most: int, floor: float | None = None) -> int:
    """About the fewest cells that reach ``share``, but no more than ``most``."""
    cells = min(6, most)
    while cells < most and (reached := spread(generator, cells, floor).share) > share:
        cells = min(most, max(cells + 1, int(cells * min(np.sqrt(reached / share), 4))))
    return cells


def conditional_moments(generator: Generator, cells: int) -> tuple[Floats, Floats, Floats]:
    """The probability of each cell, and the mean and the variance of ``T`` given it."""
    edges = np.concatenate([[0], _edges(generator, cells)[1:-1], [np.inf]])
    mass, first, second = (-np.diff(generator.tail(edges, power)) for power in range(3))
    mass, first, second = mass[mass > 0], first[mass > 0], second[mass > 0]
    return mass, first / mass, np.maximum(second / mass - (first / mass) ** 2, 0)


def _yardstick(generator: Generator, t: Floats, floor: float | None) -> Floats:
    """What a gap at ``t`` is measured against: 1, or ``floor`` plus the smaller hinge at ``t``.

    A hinge of ``T W`` is a mixture of multiples of ``E (T - t)^+`` and ``E (t - T)^+``, so a gap
    that is small beside both leaves it with a small relative error.
    """
    if floor is None:
        return np.ones(len(t))
    return floor + np.maximum(generator.excess(t) + np.minimum(t - 1, 0), 0)


def _edges(generator: Generator, cells: int, floor: float | None = None) -> Floats:
    """Edges with about equal shares: a cell's gap goes with its width times its mass."""
    rare = 10.0 ** -np.arange(2, 14, 0.125)
    levels = np.unique(np.concatenate([np.linspace(0, 1, 401), rare, 1 - rare]))[::-1]
    t = generator.exceeded(levels)
    t, first = np.unique(t[np.isfinite(t)], return_index=True)
    sizes = _yardstick(generator, t, floor)
    shares = np.diff(t) * -np.diff(levels[first]) / np.minimum(sizes[1:], sizes[:-1])
    length = np.append(0, np.cumsum(np.sqrt(shares)))
    # A long thin tail is cheaper to leave to an atom at infinity than to cover by one cell.
    negligible = generator.excess(t) / sizes < 0.01 * (length[-1] / cells) ** 2 / 8
    last = int(negligible.argmax()) if negligible[:-1].any() else len(t) - 1
    last = len(t) - 1 if t[-1] < 1.25 * t[last] else last
    return np.unique(np.interp(np.linspace(0, length[last], cells + 1), length, t))
