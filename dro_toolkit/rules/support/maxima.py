"""The worst case of a maximum is the maximum of the worst cases."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.pieces import Pieces, piece_counts, pieces
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnboundedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import largest_of
from dro_toolkit.rules.support.corners import vertex_counts


class OneMaximum(Rule):
    """``sup max_k f_k = max_k sup f_k``, whatever the pieces. Exact if the rules for them are.

    Unless ``exact``, some pieces may take a safe rule, which is no looser than one for the maximum.
    """

    name = "pieces"
    reference = "interchange of two maxima"
    needs = "a maximum of several expressions"

    def __init__(self, exact: bool = True) -> None:
        self.exact = exact

    def applies(self, task: Task) -> Rows:
        single = task.form.summand_counts == 1
        for weights, term in task.form.terms:
            rows, _, values = weights.entries
            single[rows[~(values.signs[0] & isinstance(term.function, Max))]] = False
        return single

    def pieces(self, form: Form) -> Pieces:
        """Each row as the maximum of several."""
        counts, branches, rows = np.zeros(form.size, dtype=np.int64), [], []
        for weights, term in form.terms:
            row, entries, values = weights.entries
            counts[row] = term.function.widths[0]
            entry = owners(counts[row])
            branches.append(term.take(entries).args[0].times(values.take(entry)))
            rows.append(row[entry])
        ordered = Form.stack(branches).take(np.argsort(np.concatenate(rows), kind="stable"))
        return Pieces(ordered + form.affine_part.take(owners(counts)), counts)

    def build(self, task: Task) -> Counterpart:
        branches = self.pieces(task.form)
        each = task.on(branches.form)
        worst = (each.exactly() if self.exact else each).counterpart()
        infinite = np.bincount(branches.owner[worst.endless], minlength=task.size) > 0
        value = largest_of(worst.value, branches.counts)
        return replace(worst, value=value, infinite=infinite, shortcut=None)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        each = task.on(self.pieces(task.form).form)
        values = evaluate(each.counterpart())
        if values is None or np.isinf(values).any():
            raise UnboundedError("The worst case is infinite, so no scenario attains it.")
        return each.take(np.array([np.argmax(values)])).law()


class MaximumPlusConcave(OneMaximum):
    """The same for one maximum plus concave terms, which join each of its pieces. Exact."""

    needs = "one maximum plus concave terms"

    def applies(self, task: Task) -> Rows:
        if (task.form.convex | task.form.concave).all():
            return False
        rest, _ = _concave_apart(task.form)
        return ~task.form.convex & super().applies(task.on(rest))

    def pieces(self, form: Form) -> Pieces:
        rest, concave = _concave_apart(form)
        branches = super().pieces(rest)
        return Pieces(branches.form + concave.take(branches.owner), branches.counts)


def _concave_apart(form: Form) -> tuple[Form, Form]:
    """The rows without their concave terms, and those terms."""
    summands, owner = form.summands()
    rest, concave = (
        (summands * keep).add_up(owner, form.size) for keep in (~summands.concave, summands.concave)
    )
    return rest + form.affine_part, concave


class SumOfMaxima(OneMaximum):
    """A sum of maxima of affine pieces is the maximum over all choices of one piece each. Exact.

    See Gorissen and den Hertog (2013). Unless forced, it leaves a row to vertex enumeration if the
    support has fewer vertices than the row has pieces.
    """

    reference = "Gorissen and den Hertog (2013)"
    needs = "a convex piecewise-linear expression"
    limit = SizeLimit(50_000, "coefficients of pieces", free=100)

    def applies(self, task: Task) -> Rows:
        counts = piece_counts(task.form)
        usable = np.isfinite(counts) & ~task.form.is_affine
        if task.method == self.name or not usable.any():
            return usable
        rows = np.flatnonzero(usable)
        usable[rows] = counts[rows] <= vertex_counts(task.form.take(rows))
        return usable

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * (1 + task.form.dimension)

    def pieces(self, form: Form) -> Pieces:
        return pieces(form)
