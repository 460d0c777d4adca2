"""Affine rows over a box."""

from __future__ import annotations

from dro_toolkit.rules.base import Rank, Rows, Rule, Task
from dro_toolkit.rules.counterpart import Counterpart
from dro_toolkit.rules.support import largest_on_box


class AffineOnBox(Rule):
    """``sup a @ z + b = b + sum max(a_i lower_i, a_i upper_i)`` (Soyster 1973). Exact."""

    name = "box"
    reference = "Soyster (1973)"
    needs = "an affine expression on a box"
    operators = ("value",)
    rank = Rank.WHOLE

    def applies(self, task: Task) -> Rows:
        return task.form.is_affine

    def build(self, task: Task) -> Counterpart:
        linear, space = task.form.linear, task.space
        cols = linear.entries[1]
        return largest_on_box(linear, space.lower[cols], space.upper[cols]) + task.form.offset
