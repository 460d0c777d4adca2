"""Probabilities over any set: of a certain event, and through an expectation."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.rules import dispatch
from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.computed import computed
from dro_toolkit.rules.counterpart import Counterpart


class CertainEvent(Rule):
    """An event that does not depend on z has probability 0 or 1. Exact."""

    name = "nominal"
    reference = "no uncertainty"
    needs = "an event without uncertainty"
    operators = ("probability",)
    rank = Rank.PREPARE
    structural = True

    def applies(self, task: Task) -> Rows:
        return task.form.dimension == 0

    def build(self, task: Task) -> Counterpart:
        return computed(_holds, task)

    def law(self, task: Task) -> Law:
        return Product([])


class Markov(Rule):
    """``P(f >= 0) <= E (1 + c f)^+`` for every ``c >= 0`` (Markov's inequality). Safe.

    The best ``c`` gives the least level at which the CVaR of ``f`` is at most zero (Nemirovski and
    Shapiro 2006). For a minimum of affine pieces, each piece gets its own ``c``.
    """

    name = "markov"
    reference = "Markov's inequality; Nemirovski and Shapiro (2006)"
    needs = "an event f >= 0 with f convex in z, or a polytope"
    operators = ("probability",)
    rank = Rank.RELAX - 10
    exact = False

    def applies(self, task: Task) -> Rows:
        return task.form.convex | np.isfinite(piece_counts(-task.form))

    def build(self, task: Task) -> Counterpart:
        convex = task.form.convex
        parts = []
        if (rows := np.flatnonzero(convex)).size:
            parts.append(_weighted(task.form.take(rows)).add_up(rows, task.size))
        if (rows := np.flatnonzero(~convex)).size:
            faces = pieces(-task.form.take(rows))
            parts.append(_weighted(-faces.form).add_up(rows[faces.owner], task.size))
        above = (Form.sum(parts) + Vector.of(np.ones(task.size))).positive_part()
        part = dispatch.counterpart(task.on(above, operator="expectation"))
        if part.endless.any():
            raise UnsupportedError(f"Markov's inequality gives no bound here: {part.why}")
        return part


def _holds(task: Task) -> Floats:
    values = at_point(task.form, np.zeros(task.space.size)).value
    return 1.0 * (values > 0 if task.options.get("strict") else values >= 0)


def _weighted(form: Form) -> Form:
    return form.times(Vector.of(cp.Variable(form.size, nonneg=True)))
