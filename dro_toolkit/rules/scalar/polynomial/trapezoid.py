"""Decisions in the kinks of a convex payoff, for unimodal laws with several moments."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, permutations
from math import comb, factorial

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.polynomial.cells import Cell, is_delicate
from dro_toolkit.rules.scalar.polynomial.line import Line, line_at, scalar_rows
from dro_toolkit.rules.scalar.polynomial.payoffs import MAX_PATCHES, Patch, patches
from dro_toolkit.rules.scalar.polynomial.squares import exact_means, squares

_DEFAULT_STEPS, _DEFAULT_PATTERNS, _FEWEST_STEPS = 24, 60, 4


class Trapezoid(Rule):
    """The mean of a convex function over an interval is at most its trapezoid sum. Safe.

    The sum over ``n`` steps is the largest of the ways to give runs of nodes to the pieces, each of
    which is affine in the end of the interval. So the dual of `SumOfSquares` applies. A kink that
    changes the slope by ``c`` adds at most ``c * width / (8 n^2)`` on an interval of that width.
    """

    name = "trapezoid"
    reference = "van Eekelen (2024), Section 3.3, with the Hermite-Hadamard inequality"
    needs = "a maximum of a few affine pieces of a unimodal scalar"
    exact = False

    def applies(self, task: Task) -> Rows:
        rows = scalar_rows(task) & (piece_counts(task.form) <= 5)
        for row in np.flatnonzero(rows).tolist():
            line, subtask = line_at(task, row), task.take(np.array([row]))
            rows[row] = line.unimodal and line.only is None and _steps(subtask) >= _FEWEST_STEPS
            rows[row] &= not is_delicate(line)
        return rows

    def build(self, task: Task) -> Counterpart:
        counterparts = []
        for row in np.arange(task.size)[:, None]:
            subtask = task.take(row)
            line, affine, steps = line_at(subtask), pieces(subtask.form).form, _steps(subtask)
            payoff = [patches(affine.take(k), line)[0] for k in np.arange(affine.size)[:, None]]
            payoff = [Patch(a, b, c.add_up(np.arange(c.size), 2)) for a, b, c in payoff]
            counterpart = squares(line, payoff, partial(_sums, steps))
            note = (
                f"Uses {steps} trapezoids: a kink adds at most 1/{8 * steps**2} of its change in "
                "slope times the mean width of the uniform laws that are mixed."
            )
            counterparts.append((row, replace(counterpart, note=note)))
        return Counterpart.gather(task.size, counterparts)


def _steps(task: Task) -> int:
    """The most steps, up to those that the accuracy asks for, whose patterns fit the limit."""
    affine, accuracy = pieces(task.form).form, task.options.accuracy
    orders = 1 if affine.linear.numeric.all() else factorial(affine.size)
    steps = min(int(np.ceil(accuracy**-0.5)), MAX_PATCHES) if accuracy else _DEFAULT_STEPS
    steps, limit = max(steps, _FEWEST_STEPS), MAX_PATCHES if accuracy else _DEFAULT_PATTERNS
    while steps and orders * comb(steps + affine.size, affine.size - 1) > limit:
        steps -= 1
    return steps


def _sums(steps: int, line: Line, cell: Cell, payoff: list[Patch]) -> list[Patch]:
    """The `Means` of a uniform law, cut to the event."""
    if cell.lower == cell.upper:
        return exact_means(line, cell, payoff)
    ends = []
    for factor in (
        (-1.0, 1.0) if line.symmetric else sorted([0.0, 1.0], reverse=bool(cell.probe < 0))
    ):
        cut = np.clip(factor * cell.probe, *line.event)
        ends.append([0.0, factor] if cut == factor * cell.probe else [cut, 0.0])
    nodes = np.linspace(ends[0], ends[1], steps + 1)
    weights = np.diff(np.clip(np.arange(steps + 2) - 0.5, 0, steps)) / steps

    coefficients, count = Vector.stack([patch.coefficients for patch in payoff]), len(payoff)
    slopes = coefficients.take(np.arange(1, 2 * count, 2))
    orders = [np.argsort(slopes.constant)] if slopes.numeric.all() else permutations(range(count))
    runs = np.array(list(combinations_with_replacement(range(count), steps + 1)))
    sums = []
    for choice in np.unique(np.vstack([np.array(order)[runs] for order in orders]), axis=0):
        shares, mixing = np.eye(count)[choice].T * weights, np.zeros((2, 2 * count))
        mixing[0, ::2], mixing[:, 1::2] = shares.sum(axis=1), (shares @ nodes).T
        sums.append(Patch(cell.lower, cell.upper, coefficients.apply(sp.csr_array(mixing))))
    return sums
