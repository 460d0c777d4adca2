"""The law of a sum of independent discrete terms, from above and below in the convex order.

A term is one row of ``values`` and of ``weights``. The sum is convolved on the multiples of a
step. Only nonnegative numbers are added, so tail probabilities keep their relative accuracy.
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from dro_toolkit.arrays import Floats, Ints

MAX_WORK = 400_000_000
"""The most terms times cells in one convolution."""
MAX_CELLS = 2_000_000
_TRIM_EVERY = 8
_ON_LATTICE = 1e-12
"""Relative to its size, a value this close to a multiple of the step is that multiple."""
_THIN_TAIL = 1e-8
"""A coarsened law has no inner node with less mass than this beyond it."""


class Points(NamedTuple):
    """A discrete law on the line."""

    values: Floats
    weights: Floats


def variances(values: Floats, weights: Floats) -> Floats:
    """The variance of each term."""
    centred = values - (values * weights).sum(axis=1, keepdims=True)
    return (weights * centred**2).sum(axis=1)


def finest_step(values: Floats, weights: Floats, negligible: float) -> float:
    """The smallest step that the limits allow, if cells of ``negligible`` mass are dropped."""
    spans = np.ptp(values, axis=1)
    # Bernstein's inequality bounds how far the mass reaches.
    level = -np.log(negligible)
    reach = np.sqrt(2 * level * variances(values, weights).sum()) + level * spans.max()
    return float(min(spans.sum(), 2 * reach) / min(MAX_CELLS, MAX_WORK / len(values)))


def step_for(values: Floats, weights: Floats, accuracy: float) -> float:
    """A step at which rounding changes the variance by a small part of ``accuracy``."""
    moving = (weights * (values != 0)).sum()
    smooth = np.sqrt(0.6 * accuracy * variances(values, weights).sum() / moving)
    # A sum of few terms is lumpy and needs more, but more is cheap.
    return float(min(smooth, np.ptp(values, axis=1).sum() * len(values) * accuracy / 3000))


def lattice_step(values: Floats, least: float) -> float | None:
    """The largest step of at least ``least`` of which all values are multiples, if there is one."""
    sizes = np.unique(np.abs(values[values != 0]))
    step = float(sizes[0])
    while step >= least:
        errors = np.abs(sizes / step - np.rint(sizes / step))
        off = np.flatnonzero(errors * step > _ON_LATTICE * sizes)
        if not off.size:
            return step
        # The step stays a whole part of the smallest value, so that rounding errors do not grow.
        step = float(
            sizes[0] / _denominator(sizes[off[0]] / sizes[0], sizes[0] / step, sizes[0] / least)
        )
    return None


def spread(values: Floats, weights: Floats, step: float, negligible: float) -> Points:
    """A law above the sum: each value is shared between its two neighbours on the grid.

    Cells at the edge with a mass below ``negligible`` go to the two ends of the whole range.
    """
    position = values / step
    nearest = np.rint(position)
    position = np.where(
        np.abs(position - nearest) < _ON_LATTICE * np.abs(position), nearest, position
    )
    below = np.floor(position).astype(np.int64)
    shifts = np.hstack([below, below + 1])
    shares = np.hstack([weights * (below + 1 - position), weights * (position - below)])
    mass, first, lost, lost_moment, ends = np.ones(1), 0, 0.0, 0.0, np.zeros(2)
    for k, (shift, share) in enumerate(zip(shifts, shares, strict=True)):
        shift, share = shift[share > 0], share[share > 0]
        mass, first = _convolved(mass, shift, share), first + int(shift.min())
        lost_moment += lost * float(shift @ share)
        ends += shift.min(), shift.max()
        if k % _TRIM_EVERY == 0:
            start, stop = _core(mass, negligible)
            edge = np.r_[0:start, stop : len(mass)]
            lost, lost_moment = lost + mass[edge].sum(), lost_moment + mass[edge] @ (first + edge)
            mass, first = mass[start:stop], first + start
    top = np.clip((lost_moment - lost * ends[0]) / max(ends[1] - ends[0], 1), 0, lost)
    cells = np.concatenate([ends[:1], first + np.arange(len(mass)), ends[1:]])
    mass = np.concatenate([[lost - top], mass, [top]])
    return Points(cells[mass > 0] * step, mass[mass > 0])


def contracted(values: Floats, weights: Floats, step: float, negligible: float) -> Points:
    """A law below the sum: its conditional mean, given the sum of the rounded terms."""
    shifts = np.rint(values / step).astype(np.int64)
    errors = weights * (values / step - shifts)
    mass, moment, first = np.ones(1), np.zeros(1), 0
    for k, (shift, share, error) in enumerate(zip(shifts, weights, errors, strict=True)):
        moment = _convolved(mass, shift, error, onto=_convolved(moment, shift, share))
        mass, first = _convolved(mass, shift, share), first + int(shift.min())
        if k % _TRIM_EVERY == 0:
            start, stop = _core(mass, negligible)
            mass, moment, first = mass[start:stop], moment[start:stop], first + start
    used = np.flatnonzero(mass > negligible)
    return Points((first + used + moment[used] / mass[used]) * step, mass[used])


class RoundedSum:
    """The sum ``R`` of the terms rounded to a grid, and its joint law with each term."""

    def __init__(self, values: Floats, weights: Floats, step: float) -> None:
        self.weights, rounded = weights, np.rint(values / step).astype(np.int64)
        self.shifts = rounded - rounded.min(axis=1, keepdims=True)
        self.partial = [np.ones(1)]
        for shift, share in zip(self.shifts, weights, strict=True):
            self.partial.append(_convolved(self.partial[-1], shift, share))
        mass = self.partial[-1]
        self.law = Points((rounded.min(axis=1).sum() + np.arange(len(mass))) * step, mass)

    def joint(self, tests: Floats) -> Floats:
        """``E[test(R); term i takes its value k]`` at ``[test, i, k]``; a test is a row over `law`.

        One pass backwards gives all the convolutions that leave out one term.
        """
        result = np.empty((len(tests), *self.weights.shape))
        for i in reversed(range(len(self.weights))):
            before = self.partial[i]
            moved = [tests[:, shift : shift + len(before)] for shift in self.shifts[i]]
            result[:, i] = np.column_stack([test @ before for test in moved]) * self.weights[i]
            tests = np.tensordot(self.weights[i], moved, axes=1)
        return result


def coarsened(law: Points, accuracy: float) -> Points:
    """A law above ``law`` on a few hundred points, spaced more widely in the tails."""
    mean = law.weights @ law.values
    deviation = np.sqrt(law.weights @ (law.values - mean) ** 2)
    low, high = np.arcsinh((np.array([law.values.min(), law.values.max()]) - mean) / deviation / 4)
    count = int((high - low) * 4 / np.sqrt(accuracy)) + 2
    if count >= len(law.values):
        return law
    nodes = mean + 4 * deviation * np.sinh(np.linspace(low, high, count))
    nodes[[0, -1]] = law.values.min(), law.values.max()
    # Nodes with almost no mass beyond them would only be ill-scaled rows of the counterpart.
    order = np.argsort(law.values)
    for side in (order, order[::-1]):
        edge = law.values[side[np.searchsorted(np.cumsum(law.weights[side]), _THIN_TAIL)]]
        outside = np.flatnonzero((nodes[1:-1] - edge) * (edge - mean) > 0)
        nodes = np.delete(nodes, 1 + outside)
    left = np.clip(np.searchsorted(nodes, law.values, "right") - 1, 0, len(nodes) - 2)
    up = law.weights * (law.values - nodes[left]) / np.diff(nodes)[left]
    weights = np.bincount(left, law.weights - up, len(nodes))
    weights += np.bincount(left + 1, up, len(nodes))
    return Points(nodes[weights > 0], weights[weights > 0])


def _convolved(mass: Floats, shifts: Ints, shares: Floats, onto: Floats | None = None) -> Floats:
    """Add ``shares[k] * mass``, moved by ``shifts[k] - min(shifts)`` cells, to ``onto`` or zero."""
    low = shifts.min()
    result = np.zeros(len(mass) + shifts.max() - low) if onto is None else onto
    for shift, share in zip((shifts - low).tolist(), shares.tolist(), strict=True):
        if share:
            result = daxpy(mass, result, a=share, n=len(mass), offy=shift)
    return result


def _core(mass: Floats, negligible: float) -> tuple[int, int]:
    """The start and the stop of the cells left when negligible ones are cut from both ends."""
    heavy = mass > negligible
    return int(heavy.argmax()), len(mass) - int(heavy[::-1].argmax())


def _denominator(ratio: float, current: float, most: float) -> float:
    """The least multiple of ``current`` that makes ``ratio`` whole; above ``most`` if none does."""
    known = round(current)
    further = Fraction(ratio * known).limit_denominator(max(int(most / known), 1)).denominator
    return known * further if further > 1 else 2 * most
