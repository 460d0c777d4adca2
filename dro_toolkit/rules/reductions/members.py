"""A joint chance constraint is the quantile of a maximum; this takes the maximum apart."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis import reductions
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.scalar.linear.laws import quantile_law


def members(form: Form) -> tuple[Form, Ints]:
    """The arguments of each row that is one maximum, and the row that each came from, sorted.

    Whatever is affine outside the maximum is added to each argument. Other rows have no members.
    """
    by_term, rows = [], []
    for weights, term in form.terms:
        row, entries, values = weights.entries
        used = (form.summand_counts[row] == 1) & values.numeric & (values.constant > 0)
        if isinstance(term.function, Max) and used.any():
            width = term.function.widths[0]
            factors = np.repeat(values.constant[used], width)
            by_term.append(term.take(entries[used]).args[0] * factors)
            rows.append(np.repeat(row[used], width))
    if not by_term:
        return Form.free(form.space, np.empty(0)), np.empty(0, dtype=np.int64)
    owner = np.concatenate(rows)
    order = np.argsort(owner, kind="stable")
    return Form.stack(by_term).take(order) + form.affine_part.take(owner[order]), owner[order]


def all_members(holds: Mask, owner: Ints, size: int) -> Mask:
    """Which rows have members, all of which are marked."""
    return (np.bincount(owner, minlength=size) > 0) & (np.bincount(owner, ~holds, size) == 0)


def independent_counts(form: Form) -> Floats:
    """How many of the coordinates that each row touches belong to sets with independence."""
    independent = np.array([ambiguity.independent for ambiguity in form.space.sets], dtype=float)
    return form.touches @ independent[form.space.block]


def largest(counterpart: Counterpart, owner: Ints) -> Counterpart:
    """For each owner, the largest of its rows in ``counterpart``."""
    order = np.argsort(owner, kind="stable")
    value = reductions.largest(counterpart.value.take(order), owner[order], int(owner.max()) + 1)
    infinite = np.bincount(owner, counterpart.endless) > 0
    return replace(counterpart, value=value, infinite=infinite, shortcut=None)


class CertainMembers(Rule):
    """The quantile of ``max(c, f(z))`` is the larger of ``c`` and the quantile of ``f``. Exact.

    In a joint constraint, a row that cannot fail stands for its worst value, and takes no risk.
    """

    name = "certain-rows"
    reference = "monotonicity of the quantile"
    needs = "a maximum of which some arguments are certain"
    structural = True

    def applies(self, task: Task) -> Rows:
        arguments, owner = members(task.form)
        return np.bincount(owner, _is_certain(task, arguments), task.size) > 0

    def build(self, task: Task) -> Counterpart:
        arguments, owner = members(task.form)
        is_certain = _is_certain(task, arguments)
        certain, others = np.flatnonzero(is_certain), np.flatnonzero(~is_certain)
        rows, counts = np.unique(owner[others], return_counts=True)
        worst = task.on(arguments.take(certain), operator="value").unforced().counterpart()
        parts = [(np.arange(len(certain)), worst)]
        if rows.size:
            rest = task.on(arguments.take(others).largest(counts), rows)
            parts.append((len(certain) + np.arange(len(rows)), rest.counterpart()))
        owner = np.concatenate([owner[certain], rows])
        return largest(Counterpart.gather(len(owner), parts), owner)

    def law(self, task: Task) -> Law:
        return quantile_law(task)


def _is_certain(task: Task, arguments: Form) -> Mask:
    certain = arguments.dimension == 0
    if task.options.joint and arguments.size:
        return certain | (arguments.is_affine & arguments.traits.nonpos)
    return certain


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
        arguments, owner = members(task.form)
        if not owner.size:
            return False
        first = np.searchsorted(owner, owner)
        parallel = arguments.linear.multiples(first) > 0
        row, cols, values = arguments.linear.entries
        # For a row in the one coordinate j: j + 1 if it rises, -(j + 1) if it falls, else 0.
        signed = (cols + 1) * (1.0 * values.signs[0] - values.signs[1])
        direction = np.bincount(row, signed, arguments.size) * (arguments.dimension == 1)
        aligned = (direction != 0) & (direction == direction[first])
        by_aggregate = all_members(arguments.is_affine & parallel, owner, task.size)
        return by_aggregate | all_members(arguments.is_affine & aligned, owner, task.size)

    def build(self, task: Task) -> Counterpart:
        arguments, owner = members(task.form)
        return largest(task.on(arguments, owner).counterpart(), owner)

    def law(self, task: Task) -> Law:
        return quantile_law(task)
