"""The dual on a `Line` for a payoff whose coefficients hold decisions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.bounds.piecewise import close
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.rules.messages import COLLAPSED, DELICATE, INFINITE
from dro_toolkit.rules.scalar.polynomial.cells import (
    Cell,
    cells,
    combination,
    is_avoidable,
    is_delicate,
    multipliers,
    widened,
)
from dro_toolkit.rules.scalar.polynomial.line import Line
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative
from dro_toolkit.rules.scalar.polynomial.payoffs import MAX_PATCHES, Patch, padded, summed, too_many
from dro_toolkit.rules.scalar.polynomial.units import Units

Means = Callable[[Line, Cell, list[Patch]], list[Patch]]
"""Gives patches whose maximum is at least ``E_x[payoff | event]`` on a cell."""


def exact_means(line: Line, cell: Cell, payoff: list[Patch]) -> list[Patch]:
    """The `Means` of a point or of a symmetric pair."""
    signs = [
        s for s in ((1.0, -1.0) if line.symmetric else (1.0,)) if line.inside.at(s * cell.probe)
    ]
    total, point = [Patch(-np.inf, np.inf, Vector.zeros(1))], cell.lower == cell.upper
    for sign in signs:
        turned = []
        for lower, upper, c in payoff:
            ends = sign * lower, sign * upper
            turned.append(Patch(min(ends), max(ends), c * (sign ** np.arange(c.size) / len(signs))))
        total = summed(total, _values_at(cell.probe, turned) if point else turned)
    in_cell = [Patch(max(a, cell.lower), min(b, cell.upper), c) for a, b, c in total]
    in_cell = [patch for patch in in_cell if point or patch.lower < patch.upper]
    if len(in_cell) > MAX_PATCHES:
        raise too_many(len(in_cell))
    return in_cell


def squares(line: Line, payoff: list[Patch], means: Means = exact_means) -> Counterpart:
    """The counterpart of ``sup E[payoff | event]``."""
    line = line.for_degree(max(patch.coefficients.size for patch in payoff) - 1)
    unit = _unit(payoff)
    bounds, bound = UpperBounds(), cp.Variable()
    payoff = [Patch(a, b, _with_affine_level(c * (1 / unit), bounds)) for a, b, c in payoff]
    prices, constraints = multipliers(line)
    avoidable = is_avoidable(line)
    units = Units() if avoidable else Units.of(line, partial(_size_at, payoff))
    prices, bound = prices * units.prices, bound * units.bound
    for cell in cells(line):
        checked = cell.features.shape[1]
        if not cell.weight.any():
            if not avoidable:
                cover = combination(prices, cell, checked)
                constraints += units.nonnegative(cover, cell, cell.lower, cell.upper)
            continue
        weight, checked = (np.ones(1), 1) if avoidable else (cell.weight, checked)
        batches: dict[tuple[float, float, int], list[Vector]] = defaultdict(list)
        for lower, upper, mean in means(line, cell, payoff):
            mean = mean.take(np.arange(np.flatnonzero(mean.counts).max(initial=0) + 1))
            size = mean.size + len(weight) - 1
            for end in (np.sign(x) for x in (lower, upper) if np.isinf(x) and mean.size > 1):
                if size > checked or is_avoidable(line, end):
                    lead = mean.take(np.array([mean.size - 1])) * end ** (mean.size - 1)
                    if lead.numeric.all() and lead.constant[0] > 0:
                        return Counterpart.of(np.inf, why=INFINITE)
                    if size <= checked and not (mean.size == 2 and lead.numeric.all()):
                        constraints += _bounded_above(mean, cell.probe, end)
            size = max(size, checked)
            shifted = [
                mean.add_up(np.arange(mean.size) + k, size) * w for k, w in enumerate(weight)
            ]
            batches[lower, upper, size].append(Vector.sum(shifted))
        for (lower, upper, size), gains in batches.items():
            cover = bound * widened(weight, size)
            cover = cover if avoidable else cover + combination(prices, cell, size)
            slack = Vector.stack([Vector.of(cover)] * len(gains)) - Vector.stack(gains)
            constraints += units.nonnegative(slack.expr((len(gains), size)), cell, lower, upper)
    counterpart = bounds.attach(Vector.of(bound) * unit).subject_to(constraints)
    note = COLLAPSED if avoidable and not line.unimodal else DELICATE * is_delicate(line)
    return replace(counterpart, note=note)


def cvar_squares(line: Line, loss: list[Patch], eps: float) -> Counterpart:
    """The counterpart of the largest CVaR (Rockafellar and Uryasev 2000)."""
    threshold, zero = (
        Vector.of(cp.Variable()) * _unit(loss),
        Patch(-np.inf, np.inf, Vector.zeros(1)),
    )
    excess = summed(loss, [Patch(-np.inf, np.inf, -threshold)])
    return squares(line, [*excess, zero]) * (1 / eps) + threshold


def _unit(payoff: list[Patch]) -> float:
    """The size of the coefficients that multiply the uncertain data."""
    return float(max(np.abs(c.vals[c.rows > 0]).max(initial=0) for _, _, c in payoff)) or 1.0


def _size_at(payoff: list[Patch], x: float) -> float:
    """The payoff at a far point, without its levels and for decisions of size 1."""
    sizes = [0.0]
    for lower, upper, c in payoff:
        terms = c.vals * x**c.rows * (c.rows > 0)
        sizes += [np.where(c.keys == 0, terms, np.abs(terms)).sum()] * bool(lower <= x <= upper)
    return max(sizes)


def _with_affine_level(coefficients: Vector, bounds: UpperBounds) -> Vector:
    level = bounds.affine(coefficients.take(np.array([0])))
    return padded(level, coefficients.size) + coefficients * (np.arange(coefficients.size) > 0)


def _values_at(x: float, patches: list[Patch]) -> list[Patch]:
    """The values of the patches that cover ``x``, as constants."""
    return [
        Patch(-np.inf, np.inf, (c * x ** np.arange(c.size)).add_up(np.zeros(c.size, np.int64), 1))
        for lower, upper, c in patches
        if lower <= x <= upper or close(np.array([lower, upper]), x).any()
    ]


def _bounded_above(gain: Vector, start: float, end: float) -> list[cp.Constraint]:
    """Where far mass is free the payoff must not rise. The dual implies it only in the limit."""
    rest = Vector.stack([Vector.of(cp.Variable()), -gain.take(np.arange(1, gain.size))])
    return nonnegative(rest.expr(), *sorted([start, end * np.inf]))
