"""A joint chance constraint is the quantile of a maximum; this takes the maximum apart."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis import reductions
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.laws import quantile_law


def members(form: Form) -> tuple[Form, Ints]:
    """The arguments of each row that is one maximum, and the row that each came from, sorted.

    Whatever is affine outside the maximum is added to each argument. Other rows have no members.
    """
    found, rows = [], []
    for weights, term in form.terms:
        row, entries, values = weights.entries
        used = (form.summand_counts[row] == 1) & values.numeric & (values.constant > 0)
        if isinstance(term.function, Max) and used.any():
            width = term.function.widths[0]
            found.append(term.take(entries[used]).args[0] * np.repeat(values.constant[used], width))
            rows.append(np.repeat(row[used], width))
    if not found:
        return Form.free(form.space, np.empty(0)), np.empty(0, dtype=np.int64)
    owner = np.concatenate(rows)
    order = np.argsort(owner, kind="stable")
    return Form.stack(found).take(order) + form.affine_part.take(owner[order]), owner[order]


def all_members(holds: Mask, owner: Ints, size: int) -> Mask:
    """Which rows have members, all of which are marked."""
    return (np.bincount(owner, minlength=size) > 0) & (np.bincount(owner, ~holds, size) == 0)


def largest(part: Counterpart, owner: Ints) -> Counterpart:
    """For each owner, the largest of its rows in ``part``."""
    order = np.argsort(owner, kind="stable")
    value = reductions.largest(part.value.take(order), owner[order], int(owner.max()) + 1)
    infinite = np.bincount(owner, part.endless) > 0
    return replace(part, value=value, infinite=infinite, shortcut=None)


class CertainMembers(Rule):
    """The quantile of ``max(c, f(z))`` is the larger of ``c`` and the quantile of ``f``. Exact."""

    name = "certain-rows"
    reference = "monotonicity of the quantile"
    needs = "a maximum of which some arguments are certain"
    structural = True

    def applies(self, task: Task) -> Rows:
        inner, owner = members(task.form)
        return np.bincount(owner, inner.dimension == 0, task.size) > 0

    def build(self, task: Task) -> Counterpart:
        inner, owner = members(task.form)
        certain, others = np.flatnonzero(inner.dimension == 0), np.flatnonzero(inner.dimension)
        rows, counts = np.unique(owner[others], return_counts=True)
        values = at_point(inner.take(certain), np.zeros(task.space.size))
        parts = [(np.arange(len(certain)), Counterpart.of(values))]
        if rows.size:
            rest = task.on(inner.take(others).largest(counts), rows)
            parts.append((len(certain) + np.arange(len(rows)), rest.counterpart()))
        owner = np.concatenate([owner[certain], rows])
        return largest(Counterpart.gather(len(owner), parts), owner)

    def law(self, task: Task) -> Law:
        return quantile_law(task)


class NestedMembers(Rule):
    """Rows that all rise with one scalar fail in a fixed order, so each may use all of eps. Exact.

    The scalar is a coordinate, or a combination ``a(x) @ z`` of which every row holds a positive
    multiple. This is Theorem 15 of Roos et al. (2022), which needs nothing of the set.
    """

    name = "nested"
    reference = "Roos et al. (2022), Theorem 15"
    needs = "a joint constraint whose rows all rise with the same uncertain scalar"
    structural = True

    def applies(self, task: Task) -> Rows:
        inner, owner = members(task.form)
        if not owner.size:
            return False
        first = np.searchsorted(owner, owner)
        parallel = inner.linear.multiples(first) > 0
        row, cols, values = inner.linear.entries
        direction = np.bincount(row, (cols + 1) * (1.0 * values.signs[0] - values.signs[1]))
        direction = np.pad(direction, (0, inner.size - len(direction))) * (inner.dimension == 1)
        aligned = (direction != 0) & (direction == direction[first])
        return all_members(inner.is_affine & parallel, owner, task.size) | all_members(
            inner.is_affine & aligned, owner, task.size
        )

    def build(self, task: Task) -> Counterpart:
        inner, owner = members(task.form)
        return largest(task.on(inner, owner).counterpart(), owner)

    def law(self, task: Task) -> Law:
        return quantile_law(task)
