"""Rules that find the set of a row: none, its own, a joined one, or a larger one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, incidence, pattern_labels, ranges
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Ints
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task, Tier


class Certain(Rule):
    """A row that does not depend on z is its own worst case. Exact."""

    name = "nominal"
    reference = "no uncertainty"
    needs = "an expression without uncertainty"
    takes_certain_rows = True
    structural = True

    def applies(self, task: Task) -> Rows:
        form = task.form
        return (form.linear.counts == 0) & form.every(lambda term: term.dimension == 0)

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(at_point(task.form, np.zeros(task.space.size)))

    def law(self, task: Task) -> Law:
        return Product([])


class Narrow(Rule):
    """Join sets where that loses nothing, and drop those that a row does not touch. Exact."""

    name = "narrow"
    reference = "the marginals of the sets"
    needs = "several Uncertain leaves"
    structural = True

    def applies(self, task: Task) -> Rows:
        sets = task.space.sets
        if len(sets) < 2 or sets[0].joined(sets[1:]) is not None:
            return len(sets) > 1
        touched = np.diff(_touched_sets(task.form).indptr)
        return (touched > 0) & (touched < len(sets))

    def build(self, task: Task) -> Counterpart:
        parts = [(rows, narrowed.counterpart()) for rows, narrowed, _ in _narrowed(task)]
        return Counterpart.gather(task.size, parts)

    def law(self, task: Task) -> Law:
        ((_, narrowed, coordinates),) = _narrowed(task)
        return narrowed.law().moved(coordinates)


class Relax(Rule):
    """The supremum over a larger set, which forgets part of what is known. Safe.

    The larger set may take the safe rules up to ``tier``.
    """

    name = "relax"
    reference = "a larger set"
    needs = "a set that lies in a simpler one"
    exact = False

    def __init__(self, tier: Tier = Tier.LOOSE) -> None:
        self.tier = tier

    def applies(self, task: Task) -> Rows:
        return any(ambiguity.relaxed() for ambiguity in task.space.sets)

    def build(self, task: Task) -> Counterpart:
        larger = [ambiguity.relaxed() or (ambiguity, "") for ambiguity in task.space.sets]
        pairs = zip(larger, task.space.sets, strict=True)
        form = task.form.rebuilt(Space([new.standing_for(old) for (new, _), old in pairs]))
        forgotten = " and ".join(dict.fromkeys(what for _, what in larger if what))
        note = f"Does not use {forgotten}." if forgotten else ""
        return replace(task.on(form).up_to(self.tier).counterpart(), note=note)


def _touched_sets(form: Form) -> sp.csr_array:
    """The incidence matrix of the rows and the sets that they touch."""
    touched = form.touches.tocoo()
    return incidence(touched.row, form.space.block[touched.col], (form.size, len(form.space.sets)))


def _narrowed(task: Task) -> list[tuple[Ints, Task, Ints]]:
    """Groups of rows, each with its task over fewer sets and the coordinates of those sets."""
    space = task.space
    joined = space.sets[0].joined(space.sets[1:])
    if joined is not None:
        whole = task.on(task.form.rebuilt(Space([joined.standing_for(*space.sets)])))
        return [(np.arange(task.size), whole, np.arange(space.size))]
    blocks, result = _touched_sets(task.form), []
    for _, rows in groups(pattern_labels(blocks)):
        kept = blocks[rows[:1]].indices
        coordinates = ranges(space.starts[kept], np.diff(space.starts)[kept])
        position = np.zeros(space.size, dtype=np.int64)
        position[coordinates] = np.arange(len(coordinates))
        form = task.form.take(rows).renumbered(Space([space.sets[b] for b in kept]), position)
        result.append((rows, task.on(form, rows), coordinates))
    return result
