"""Divide the risk of a joint chance constraint among its rows in fixed shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.members import independent_counts, largest, members


class Bonferroni(Rule):
    """``P(some row fails) <= sum of P(row fails)``, so each of ``m`` rows gets ``eps / m``. Safe.

    It holds for every set, and each row then takes its own rule, or the one that is forced.
    """

    name = "bonferroni"
    reference = "Bonferroni's inequality"
    needs = "a joint chance constraint"
    exact = False
    structural = True

    def applies(self, task: Task) -> Rows:
        arguments, owner = members(task.form)
        if task.method == "mixed-integer":  # That asks for the exact joint constraint.
            return False
        if task.method != "auto" or task.options.joint:
            return np.bincount(owner, minlength=task.size) > 0
        # For a maximum that the user wrote, it pays where the CVaR would lose independence.
        wide, large = independent_counts(arguments) > 1, independent_counts(task.form) > 3
        return large & (np.bincount(owner, wide, task.size) > 0)

    def build(self, task: Task) -> Counterpart:
        arguments, owner = members(task.form)
        risky = np.maximum(np.bincount(owner, arguments.dimension > 0), 1)
        rows = task.on(arguments, owner, eps=(task.eps / risky)[owner])
        return largest(rows.counterpart(), owner)


def weighted_bonferroni(rows: Task, weights: Floats) -> Counterpart:
    """The joint constraint on all rows, whose shares of eps are proportional to ``weights``."""
    risky = rows.form.dimension > 0
    shares = np.where(risky, weights / (weights @ risky or 1), 1)
    method = "auto" if rows.method == Bonferroni.name else rows.method
    counterpart = replace(rows, eps=rows.eps * shares, method=method).plan()
    step = Step(Bonferroni.name, bool(risky.sum() <= 1), Bonferroni.reference)
    joint = largest(counterpart, np.zeros(rows.size, dtype=np.int64))
    return replace(joint, steps=(step, *counterpart.steps))
