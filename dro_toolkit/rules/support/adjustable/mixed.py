"""Sums of convex and concave terms."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task


class ConvexPlusConcave(Rule):
    """``sup (f + g) <= sup (f(z) - c @ z) + sup (g(z) + c @ z)`` for every ``c``. Safe.

    With ``f`` convex and ``g`` concave, the best ``c`` gives the largest value of ``g`` plus the
    least concave function above ``f``, if the first supremum is exact.
    """

    name = "convex-concave"
    reference = "Lagrangian duality"
    needs = "a sum of convex and concave terms"
    exact = False
    structural = True

    def applies(self, task: Task) -> Rows:
        form = task.form
        mixed = ~(form.convex | form.concave)
        if not mixed.any():
            return False
        summands, owner = form.summands()
        faulty = np.bincount(owner[~(summands.convex | summands.concave)], minlength=form.size)
        return mixed & (faulty == 0)

    def build(self, task: Task) -> Counterpart:
        form = task.form
        summands, owner = form.summands()
        convex = (summands * summands.convex).add_up(owner, form.size) + form.affine_part
        concave = (summands * ~summands.convex).add_up(owner, form.size)
        rows, cols = (np.asarray(index, np.int64) for index in concave.touches.nonzero())
        prices = Matrix.of(concave.touches.shape, rows, cols, cp.Variable(len(rows)))
        tilt = Form(form.space, Vector.zeros(form.size), prices)
        exact = replace(task.on(concave + tilt), method="auto")
        return task.on(convex - tilt).counterpart() + exact.counterpart()
