"""``given=``: replace the set of an expression by its laws conditional on an event."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.read import leaves_in, read
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.text import is_hidden
from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import DROError, InvalidArgumentError, TooLargeError, UnsupportedError
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.messages import COLLAPSED
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.joint import joined
from dro_toolkit.sets.base import data_of
from dro_toolkit.sets.formulas import excesses

MAX_FACES = 1024
"""The most half-spaces that one piecewise-linear condition may multiply out to."""
_SAME_VALUE: dict[str, Any] = {"rtol": 1e-7, "atol": 1e-9}
"""When a conditional bound counts as equal to the worst value on the event."""


def conditioned(
    form: Form, given: Sequence[cp.Constraint], uncertains: Sequence[Uncertain]
) -> Form:
    """The form over the conditional laws.

    All random arrays are conditioned together: their dependence is unknown, so an event on one
    bears on every other.
    """
    event = Form.stack(
        [
            _half_spaces(f"given[{k}]", excess, uncertains)
            for k, constraint in enumerate(given)
            for excess in excesses(f"given[{k}]", constraint, InvalidArgumentError)
        ]
    )
    faces, limits = event.linear.value.toarray(), -event.offset.constant
    space = Space([ConditionalData.of(joined(form.space.sets), faces, limits)])
    certain = space.lower == space.upper
    # A rule with events needs its point, even where the event leaves only one.
    if not form.touching(certain).any() or holding(form, Select).any():
        return form.rebuilt(space)

    def fixed(offset: Vector, linear: Matrix) -> tuple[Vector, Matrix]:
        rows, cols, values = linear.entries
        rest = Matrix.of((linear.size, linear.width), rows, cols, values * ~certain[cols])
        return offset + linear.dot(np.where(certain, space.lower, 0)), rest

    return without_constant_entries(form.rebuilt(space, fixed))


def is_conditional(given: Sequence[cp.Constraint], uncertains: Sequence[Uncertain]) -> bool:
    """Whether an operator with these arguments has an event."""
    return bool(given) or any(isinstance(data_of(z.set), ConditionalData) for z in uncertains)


def collapse_notes(task: Task, values: Floats) -> list[str]:
    """The remark that a conditional bound is the worst point of the event, at the present decision.

    ``values`` are the suprema of the rows of ``task``.
    """
    if task.operator not in ("expectation", "cvar", "quantile"):
        return []
    form = task.form.frozen()
    try:
        worst_value = Task(
            task.planner, "value", form, method="exact", value_only=True
        ).counterpart()
        largest = evaluate(worst_value)
    except DROError:
        return []
    if largest is None or largest.shape != values.shape:
        return []
    rows = np.isfinite(largest) & (form.dimension > 0)
    return [COLLAPSED] if np.isclose(values[rows], largest[rows], **_SAME_VALUE).any() else []


def _half_spaces(name: str, excess: cp.Expression, uncertains: Sequence[Uncertain]) -> Form:
    """Affine rows that are all at most zero exactly where ``excess`` is."""
    leaves = leaves_in(excess)
    for leaf in leaves:
        if not isinstance(leaf, Uncertain):
            held = (
                "a DecisionRule" if is_hidden(leaf) else f"the {type(leaf).__name__} {leaf.name()}"
            )
            raise UnsupportedError(
                f"{name} holds {held}, but an event may hold only "
                "uncertain data and numbers. Pass its .value, and call the operator again when "
                "that changes."
            )
    if not leaves:
        raise InvalidArgumentError(f"{name} holds no Uncertain, so it is no event; drop it.")
    form = read(excess, uncertains)
    counts = piece_counts(form)
    if np.isinf(counts).any():
        raise UnsupportedError(
            f"{name} is not a polyhedron; write the event with linear constraints, such as z >= 0."
        )
    if counts.max() > MAX_FACES:
        raise TooLargeError(
            f"{name} has {counts.max():,.0f} faces, past the limit of {MAX_FACES:,}; use a simpler "
            "event."
        )
    return pieces(form).form
