"""Say so if a safe counterpart rules out decisions, whatever its hidden variables do."""

from __future__ import annotations

import cvxpy as cp

from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task


def with_restrictions_named(task: Task, counterpart: Counterpart) -> Counterpart:
    """Add a note for the constraints of a safe counterpart that hold the user's variables alone."""
    if counterpart.exact or not counterpart.constraints:
        return counterpart
    decisions = {id(leaf) for leaf in task.form.symbols if isinstance(leaf, cp.Variable)}
    held = (constraint.variables() for constraint in counterpart.constraints if decisions)
    restricted = [
        v for variables in held if decisions.issuperset(map(id, variables)) for v in variables
    ]
    if not restricted:
        return counterpart
    names = ", ".join(dict.fromkeys(variable.name() for variable in restricted))
    return counterpart.noting(
        f"Restricts {names}: the bound is finite only if the expression grows slowly enough where "
        "this rule lets the data go, which may force entries to zero. The true worst case may be "
        "finite without that; give the set finite lower and upper ends, or raise max_size."
    )
