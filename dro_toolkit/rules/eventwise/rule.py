"""The rules of the event-wise core."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise import solve
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.conditioning import Rarity, conditioned, rarity
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.rules.eventwise.payoffs import (
    batches,
    cells_of,
    description_size,
    event_of,
    involved,
    is_convex_payoff,
    payoff_pieces,
)
from dro_toolkit.rules.eventwise.programme import Programme
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.messages import COLLAPSED, INFINITE, TIED, TOO_RARE
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.description import Exactness
from dro_toolkit.set_data.joint import blocks

_REACHED = 1e-6
"""A bound this near to the largest payoff, in standard units, has collapsed to it."""
_ONLY_SUPPORT = {Rarity.TOO_RARE: TOO_RARE, Rarity.TIED: TIED}
"""The events for which the bound is only safe, each with its note."""


class Entry(NamedTuple):
    """What a route may change of the rule: its name and source, its rows, and its size limit."""

    name: str
    reference: str
    needs: str
    rows: Callable[[Task], Rows]
    limit: SizeLimit
    size: Callable[[Task], Floats]
    exact_when: str = ""


def _any_row(task: Task) -> Rows:
    return True


def _size(task: Task) -> Floats:
    return _multipliers(task, ~is_convex_payoff(task))


GENERAL = Entry(
    "conic",
    "van Eekelen (2024), Theorem 3 and Corollaries 1 and 2",
    "a piecewise-linear expression that is convex or concave, or a polyhedral event",
    _any_row,
    SizeLimit(100_000, "multipliers", free=1_000),
    _size,
    "away from the edge of what the set allows, and for second moments on an unbounded support",
)


class EventWise(Rule):
    """The moment problem of a described set, with one point in each cell; see the package.

    It gives the expectation of a maximum of affine pieces, also given a polyhedron (Wiesemann, Kuhn
    and Sim 2014, Theorem 1; van Eekelen 2024, Theorem 3). Without decisions the payoff may also be
    a minimum of affine pieces, or the indicator of a polyhedron or of its complement. The
    counterpart has the dual cones of the description: it is linear for MADs, and has second-order
    cones for variances and matrix inequalities for a covariance.

    Exact where the set says that its description is, and else safe.

    For some sets the result is known under another name; see `entries`. Unless ``all_ranges``, a
    row ignores the ranges of the coordinates that it does not touch.
    """

    def __init__(self, entry: Entry = GENERAL, all_ranges: bool = True) -> None:
        self.name, self.reference, self.needs = entry.name, entry.reference, entry.needs
        self.exact_when = entry.exact_when
        self.entry, self.limit, self.all_ranges = entry, entry.limit, all_ranges

    def applies(self, task: Task) -> Rows:
        base = base_of(task.set)
        if not all(block.is_described for block, _ in blocks(base)):
            return False
        if involved(task.set).any() and _has_independence(base):
            return False
        known = (task.form.fixed | task.value_only) & np.isfinite(payoff_pieces(task.form))
        return self.entry.rows(task) & (is_convex_payoff(task) | known)

    def is_exact(self, task: Task) -> Rows:
        form, base = task.form, base_of(task.set)
        exactness = np.concatenate([block.exactness() for block, _ in blocks(base)])
        if (exactness[involved(task.set)] < Exactness.ALWAYS).any():
            return False
        # Rows past the limit are declined anyway, and their description must not be built.
        if self.size(task).min() <= self.entry.limit.of(task) and rarity(task) in _ONLY_SUPPORT:
            return False
        continuous = Exactness.CONTINUOUS if task.operator == "expectation" else Exactness.ALWAYS
        exact = np.where(
            is_convex_payoff(task),
            ~form.touching(exactness < Exactness.CONVEX),
            ~form.touching(exactness < continuous),
        )
        delicate = ~is_convex_payoff(task) & form.touching(exactness < Exactness.ALWAYS) & exact
        if delicate.any() and self.size(task).min() <= self.entry.limit.of(task):
            # A rare event goes to the best point of the range, where the set may allow no mass.
            exact &= ~delicate | (rarity(task) is not Rarity.AVOIDABLE)
        ignores_ranges = not self.all_ranges and np.isfinite([base.lower, base.upper]).any(axis=0)
        if np.any(ignores_ranges & (base.lower < base.upper)):
            return False
        return exact & ((form.dimension == 1) | (not _has_independence(base)))

    def size(self, task: Task) -> Floats:
        return self.entry.size(task)

    def build(self, task: Task) -> Counterpart:
        # An infinite value is best found from numbers, and only an event makes one likely.
        known = task.form.fixed if involved(task.set).any() else task.form.numeric
        counterparts = [
            (rows, (self._dual if decided else self._primal)(task.take(rows)))
            for decided, rows in groups(is_convex_payoff(task) & ~known)
        ]
        counterpart = Counterpart.gather(task.size, counterparts)
        note = _ONLY_SUPPORT.get(rarity(task))
        return replace(counterpart, note=note) if note else counterpart

    def law(self, task: Task) -> Law | None:
        self.require_size(task)
        with_signs, without = (_multipliers(task, np.array([flag])) for flag in (True, False))
        if is_convex_payoff(task)[0] and with_signs[0] > max(without[0], GENERAL.limit.of(task)):
            raise UnsupportedError(
                "A law with every MAD attained would need too many sign patterns; state the set "
                "with at_most=True, or raise max_size."
            )
        return worst_law(task)

    def _primal(self, task: Task) -> Counterpart:
        counterpart = computed(partial(values_of, all_ranges=self.all_ranges), task, why=INFINITE)
        finite = np.flatnonzero(~counterpart.endless & task.form.numeric.all())
        if not involved(task.set).any() or not finite.size:
            return counterpart
        collapsed = _has_collapsed(task.take(finite), counterpart.value.constant[finite])
        return replace(counterpart, note=COLLAPSED * collapsed)

    def _dual(self, task: Task) -> Counterpart:
        how_rare, infinite, finite, programmes = rarity(task), [], [], []
        for rows, cells in batches(task, self.all_ranges):
            endless = _runs_away(cells, how_rare)
            infinite.append(rows[endless])
            if (kept := np.flatnonzero(~endless)).size:
                finite.append(rows[kept])
                programmes.append(Programme(*conditioned(cells.of_rows(kept), how_rare)))
        rows = np.concatenate(infinite)
        counterparts = [(rows, Counterpart.of(np.full(len(rows), np.inf), why=INFINITE))]
        if programmes:
            counterparts.append((np.concatenate(finite), solve.counterpart(programmes)))
        note = COLLAPSED * (how_rare is Rarity.AVOIDABLE and bool(programmes))
        return replace(Counterpart.gather(task.size, counterparts), note=note)


def _has_independence(base: SetData) -> bool:
    """A description is convex, so it cannot express that."""
    return any(block.independent and block.size > 1 for block, _ in blocks(base))


def _multipliers(task: Task, nonconvex: Mask) -> Floats:
    """Cells times the multipliers of each, with a matrix inequality at its cost."""
    faces, (scenarios, width, _) = len(event_of(task.set)[1]), description_size(task, nonconvex)
    return (payoff_pieces(task.form) + faces) * scenarios * (width + faces)


def values_of(task: Task, all_ranges: bool = True) -> Floats:
    """The worst case of rows that hold numbers only."""
    # The values of parameters may have cancelled the uncertain data of a row.
    values = at_point(task.form, np.zeros(task.space.size)).value
    if task.operator == "probability":
        values = 1.0 * (values > 0 if task.options.strict else values >= 0)
    if (random := np.flatnonzero(task.form.dimension)).size:
        rows, cells = zip(*batches(task.take(random), all_ranges), strict=True)
        values[random[np.concatenate(rows)]] = _worst_values(cells, rarity(task))
    return np.clip(values, 0, 1) if task.operator == "probability" else values


def _worst_values(batch: Sequence[Cells], how_rare: Rarity) -> Floats:
    cells, informed = zip(*(conditioned(cells, how_rare) for cells in batch), strict=True)
    return solve.worst_values(cells, informed[0])


def _has_collapsed(task: Task, values: Floats) -> bool:
    """Whether some row has the value of its worst point, and is not constant on the event."""
    if task.operator == "probability":
        opposite = task.on(-task.form).with_options(strict=not task.options.strict)
        sure = np.flatnonzero(values > 1 - _REACHED)[:, None]
        return any(cells_of(opposite.take(row)).pieces.item.size for row in sure)
    for rows, cells in batches(task):
        programme = Programme(cells, informed=False)
        most = solve.maximum([programme])
        if most and (values[rows] > most.values - _REACHED * programme.payoff().unit).any():
            return True
    return False


def _runs_away(cells: Cells, how_rare: Rarity) -> Mask:
    """Which rows are infinite for the sake of the pieces whose slopes hold no decisions."""
    infinite, linear, space = (
        np.zeros(cells.rows, dtype=bool),
        cells.affine.linear,
        cells.affine.space,
    )
    # Given an event, a little mass can go far unless more than the first moments are bounded.
    if how_rare is Rarity.BOUNDED and cells.description.order > bool(cells.event_faces):
        return infinite
    known = linear.numeric[cells.pieces.item]
    if not known.any() or not np.isinf(space.upper - space.lower)[linear.cols].any():
        return infinite
    slopes = linear * linear.numeric
    probes = replace(cells, affine=Form(space, -slopes.dot(cells.center), slopes))
    probes = probes.take(cells.pieces.owner[known])
    rows = np.unique(probes.row)
    infinite[rows] = np.isinf(_worst_values([probes.of_rows(rows)], how_rare))
    return infinite
