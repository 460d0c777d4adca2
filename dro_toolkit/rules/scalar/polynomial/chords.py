"""Any convex function of one bounded coordinate, through its chords."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at
from dro_toolkit.bounds.piecewise import merged
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.polynomial.cells import is_delicate
from dro_toolkit.rules.scalar.polynomial.line import Line, coordinate_of, line_at, scalar_rows
from dro_toolkit.rules.scalar.polynomial.payoffs import Patch
from dro_toolkit.rules.scalar.polynomial.squares import squares

_DEFAULT_CHORDS, _MOST_CHORDS = 32, 100


class Chords(Rule):
    """A convex function lies below its chords, to which `SumOfSquares` applies.

    Exact for a mean with or without a MAD: the dual function is then linear on both sides of the
    mean, so that it is above the payoff if it is at the mean and the ends. Safe otherwise.
    """

    name = "chords"
    reference = "van Eekelen (2024), Section 3.3, on the chords of the payoff"
    needs = "a convex function of one coordinate that is bounded, given an event on it"
    exact_when = "for a mean with or without a MAD"

    def applies(self, task: Task) -> Rows:
        rows = scalar_rows(task) & task.form.convex
        for row in np.flatnonzero(rows).tolist():
            line = line_at(task, row)
            rows[row] = np.isfinite(line.reach).all() and not line.unimodal and line.only is None
            rows[row] &= not is_delicate(line)
        return rows

    def is_exact(self, task: Task) -> Rows:
        return np.array([_is_linear(line_at(task, row)) for row in range(task.size)])

    def build(self, task: Task) -> Counterpart:
        rows = np.arange(task.size)[:, None]
        return Counterpart.gather(task.size, [(row, _on_chords(task.take(row))) for row in rows])


def _is_linear(line: Line) -> bool:
    """Whether the dual function is linear on each side of the mean."""
    return len(line.moments) == 2 and not line.symmetric


def _on_chords(task: Task) -> Counterpart:
    line, j, accuracy = line_at(task), coordinate_of(task), task.options.accuracy
    count = min(int(np.ceil(accuracy**-0.5)), _MOST_CHORDS) if accuracy else _DEFAULT_CHORDS
    start, end = np.arcsinh(line.reach)
    inner = [0.0] if _is_linear(line) else np.sinh(np.linspace(start, end, count + 1))
    nodes = merged(line.reach, np.clip(inner, *line.reach))
    points = np.zeros((len(nodes), task.space.size))
    points[:, j] = np.clip(
        line.centre + line.scale * nodes, task.space.lower[j], task.space.upper[j]
    )
    bounds = UpperBounds()
    heights = bounds.affine(at(task.form, np.zeros(len(nodes), dtype=np.int64), points))
    chords = []
    for k in np.arange(len(nodes) - 1)[:, None]:
        left, right = float(nodes[k[0]]), float(nodes[k[0] + 1])
        slope = (heights.take(k + 1) - heights.take(k)) * (1 / (right - left))
        chords.append(Patch(left, right, Vector.stack([heights.take(k) - slope * left, slope])))
    counterpart = squares(line, chords) + bounds.attach(Vector.zeros(1))
    note = counterpart.note or f"Uses {len(chords)} chords." * (not _is_linear(line))
    return replace(counterpart, note=note)
