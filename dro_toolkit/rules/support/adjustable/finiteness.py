"""Find rows whose counterpart has no solution at any decision, so that the cause can be named."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Mask
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.adjustable import perspective
from dro_toolkit.rules.support.adjustable.certificate import Policy, is_gentle
from dro_toolkit.rules.support.adjustable.roots import roots


def checked(build: Callable[[Task], Counterpart], task: Task, policy: Policy) -> Counterpart:
    """The counterpart, with the first row marked that has no finite bound at any decision.

    It takes a solve, which is made only over an unbounded support, or where the rule needs a
    recession function that is infinite in some directions.
    """
    counterpart, space = build(task), task.space
    unbounded = ~np.isfinite(space.upper - space.lower)
    rows = np.flatnonzero(task.form.touching(unbounded) | _too_steep(task.form, policy))
    if not rows.size or not _is_empty(counterpart):
        return counterpart
    while len(rows) > 1:
        first, second = np.array_split(rows, 2)
        rows = first if _is_empty(build(task.take(first))) else second
    row = task.take(rows)
    if task.size > 1 and not _is_empty(build(row)):
        return counterpart
    if (loose := np.intersect1d(row.form.touches.indices, np.flatnonzero(unbounded))).size:
        why = (
            f"the {space.sets[space.block[loose[0]]].name} is unbounded, and the "
            "expression grows along it; bound the set."
        )
    else:
        why = (
            f"the rule {policy.value!r} needs the slope of the expression at infinity, which is "
            "not finite here; use method='lifted' or method='auto'."
        )
    return replace(counterpart, infinite=np.arange(task.size) == rows[0], why=why)


def _too_steep(form: Form, policy: Policy) -> Mask:
    """Which rows may need a recession function where it is infinite."""
    if policy not in (Policy.STATIC, Policy.LINEAR):
        return np.zeros(form.size, dtype=bool)
    result = ~form.every(is_gentle if policy is Policy.STATIC else _is_one_sided)
    for root in roots(form, squares_only=True):
        result[root.rows] = False
    return result


def _is_one_sided(term: Term) -> Mask:
    """Which entries are gentle or monotone, so that free copies can avoid the steep side."""
    traits = term.function.traits([0] * len(term.args))
    monotone = all(np.logical_or(traits.increasing, traits.decreasing))
    avoidable = term.every(lambda arg: ~arg.is_affine) | monotone | perspective.derive(term).gentle
    return avoidable & term.every(lambda arg: arg.every(_is_one_sided))


def _is_empty(counterpart: Counterpart) -> bool:
    """Whether no decision satisfies the constraints at any parameters. False if in doubt.

    Parameters become variables, and what is then not convex is left out. Both only widen the set.
    """
    free = {id(p): cp.Variable(p.shape) for c in counterpart.constraints for p in c.parameters()}
    widened = [c.tree_copy(free) if c.parameters() else c for c in counterpart.constraints]
    kept = [c for c in widened if c.is_dcp() and not c.parameters()]
    try:
        return evaluate(Counterpart(Vector.zeros(1), kept)) is None
    except SolveError:
        return False
