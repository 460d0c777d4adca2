"""What the planner tells the user when no rule takes a task, or no exact one."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dro_toolkit.analysis.curvature import culprit
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Hinge, Select
from dro_toolkit.errors import DROError, InvalidArgumentError, UnsupportedError
from dro_toolkit.planning.route import Route
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.conditional import ConditionalData

NO_EXACT = "No exact rule gives"


def no_exact_rule(task: Task) -> str:
    """The reason for a safe result when no exact rule was held back by a limit or a solve."""
    if task.method not in ("auto", "exact"):
        return f"{NO_EXACT} this under method={task.method!r}; 'auto' also tries the other rules."
    return f"{NO_EXACT} {_subject(task)}."


def no_rule(task: Task, route: Route, errors: list[DROError], needs: list[str]) -> DROError:
    """The most helpful error for rows that found no rule. ``needs`` are the forced method's."""
    form = task.form
    if refusal := _of_decision_rules(task, errors):
        return refusal
    if fault := culprit(form.take(np.flatnonzero(~(form.convex | form.concave)))):
        return UnsupportedError(fault)
    if errors:
        return next((e for e in errors if not isinstance(e, UnsupportedError)), errors[0])
    if task.method not in ("auto", "exact"):
        return UnsupportedError(
            f"method={task.method!r} does not apply to this {task.operator} over {_names(task)}: "
            f"it needs {', or '.join(dict.fromkeys(needs))}. Use method='auto'."
        )
    if task.method == "exact":
        lacks_beta = form.concave.all() and not form.convex.all() and _names(task) == "MeanMAD"
        return UnsupportedError(
            f"{no_exact_rule(task)} Use method='auto' for a safe bound"
            + (", or MeanMADBeta with independent=True." if lacks_beta else ".")
        )
    known = "; ".join(dict.fromkeys(r.needs for r in route.automatic if not r.structural))
    way_out = f"There are rules for: {known}." if known else "Use another set."
    return UnsupportedError(f"No rule gives {_subject(task)}. {way_out}")


def no_law(task: Task) -> UnsupportedError:
    """The error for a task whose rules know no worst-case law."""
    return UnsupportedError(
        f"No worst-case law is known for this expression over {_names(task)}. The package has one "
        "for most exact rules and for no safe one; explain(atom) tells which rule ran."
    )


def unknown_method(task: Task, route: Route, methods: Iterable[str]) -> InvalidArgumentError:
    """The error for a method that no rule is named after."""
    names = sorted({rule.name for rule in route.rules if not rule.structural} or methods)
    return InvalidArgumentError(
        f"method is {task.method!r}, but must be 'auto', 'exact' or the name of a rule, "
        f"such as {', '.join(map(repr, names))}."
    )


def _of_decision_rules(task: Task, errors: list[DROError]) -> DROError | None:
    """The error for rules with events or breakpoints, which have no curvature to speak of."""
    events = holding(task.form, Select).any()
    if not events and not holding(task.form, Hinge).any():
        return None
    if large := [error for error in errors if not isinstance(error, UnsupportedError)]:
        return large[0]
    subject = (
        f"the worst-case {task.operator} over {_names(task)} of this function of a DecisionRule "
        f"with {'events' if events else 'breakpoints'}"
    )
    if task.method == "exact":
        return UnsupportedError(f"{NO_EXACT} {subject}. Use method='auto' for a safe bound.")
    if errors and not events:
        return errors[-1]
    takes = (
        "events need a convex piecewise-linear expression, and an operator other than a probability"
        if events
        else "breakpoints need a z that is affine in the uncertain data, without parameters"
    )
    return UnsupportedError(
        f"No rule gives {subject}. Over one set of finitely many points any expression that is "
        f"convex in the variables will do. Elsewhere {takes}."
    )


def _names(task: Task) -> str:
    names = (
        f"{data.base.name} given an event" if isinstance(data, ConditionalData) else data.name
        for data in task.space.sets
    )
    return " and ".join(dict.fromkeys(names))


def _subject(task: Task) -> str:
    form = task.form
    if holding(form, Hinge).any():
        what = "holds a DecisionRule with these breakpoints"
    elif form.is_affine.all():
        what = "is affine in the uncertain data"
    elif form.convex.all():
        what = "is convex in the uncertain data (or the best case of a concave one)"
    elif form.concave.all():
        what = "is concave in the uncertain data (or the best case of a convex one)"
    else:
        what = "mixes convex and concave terms in the uncertain data"
    return f"the worst-case {task.operator} over {_names(task)} of an expression that {what}"
