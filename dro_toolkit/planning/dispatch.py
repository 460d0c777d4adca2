"""Choose a rule for each row of a task."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.curvature import culprit
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law, Product
from dro_toolkit.errors import DROError, InvalidArgumentError, TooLargeError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.rule import Rank, Rule, Task

OPERATORS = ("expectation", "cvar", "quantile", "value")
"""Those whose worst case of a certain row is the row itself."""


def plan(task: Task) -> Counterpart:
    """The counterpart of a user's task: one for a problem if possible, else one for its value."""
    names = sorted({rule.name for rule in _table()})
    if not isinstance(task.method, str) or task.method not in ("auto", "exact", *names):
        own = sorted({r.name for r in _table() if _fits(r, task) and not r.structural})
        raise InvalidArgumentError(
            f"method is {task.method!r}, but must be 'auto', 'exact' or the name of a rule, "
            f"such as {', '.join(map(repr, own or names))}."
        )
    try:
        return counterpart(task)
    except (UnsupportedError, TooLargeError):
        return counterpart(replace(task, value_only=True))


def counterpart(task: Task) -> Counterpart:
    """Give each row to the first rule that takes it."""
    pending, rest = np.arange(task.size), task
    parts: list[tuple[Ints, Counterpart]] = []
    failures: list[DROError] = []
    for rule, exact in _candidates(task):
        rows = np.flatnonzero(np.broadcast_to(rule.applies(rest), rest.size))
        if failures and rule.rank > Rank.PREPARE and task.operator in OPERATORS:
            # A certain row that is not convex in the variables: no other rule expects one.
            rows = rows[rest.form.dimension[rows] > 0]
        if rows.size:
            same = np.broadcast_to(rule.is_exact(_take(rest, rows)), rows.size) == exact
            rows = rows[same]
        if rows.size:
            rows = rows[_admitted(rule, _take(rest, rows), failures)]
        if not rows.size:
            continue
        try:
            parts.append((pending[rows], _build(rule, _take(rest, rows), exact)))
        except (UnsupportedError, TooLargeError) as failure:
            failures.append(failure)
            continue
        if len(rows) == task.size:
            return parts[0][1]
        pending = np.delete(pending, rows)
        if not pending.size:
            return Counterpart.gather(task.size, parts)
        rest = task.take(pending)
    raise _refusal(rest, failures)


def law(task: Task) -> Law:
    """A worst-case law of all coordinates that matter, for one row without variables."""
    task, failure = replace(task, method="exact", value_only=True), None
    for rule, _ in _candidates(task):
        if np.all(rule.applies(task)) and np.all(rule.is_exact(task)):
            try:
                found = rule.law(task)
            except (UnsupportedError, TooLargeError) as error:
                found, failure = None, failure or error
            if found is not None:
                return found
    raise failure or UnsupportedError(
        f"No worst-case law is known for this expression over {_names(task)}. The package has one "
        "for most exact rules and for no safe one; explain(atom) tells which rule ran."
    )


def completed(found: Law, task: Task, wanted: Ints | None = None) -> Law:
    """Extend a law with members of the sets, to the ``wanted`` coordinates or to all."""
    wanted = np.arange(task.space.size) if wanted is None else wanted
    missing = np.setdiff1d(wanted, found.coordinates)
    factors = [found]
    for block in np.unique(task.space.block[missing]):
        first = task.space.starts[block]
        own = missing[task.space.block[missing] == block] - first
        factors.append(task.space.sets[block].member(own).moved(first + np.arange(own.max() + 1)))
    return Product(factors) if missing.size else found


def require_size(rule: Rule, task: Task) -> None:
    """Raise `TooLargeError` if the rule's limit does not admit the task."""
    failures: list[DROError] = []
    if not _admitted(rule, task, failures).all():
        raise failures[0]


def _table() -> tuple[Rule, ...]:
    from dro_toolkit.rules.table import RULES  # The rules import this module to recurse.

    return RULES


def _fits(rule: Rule, task: Task) -> bool:
    sets = task.space.sets
    single = rule.sets is None or (len(sets) == 1 and isinstance(sets[0], rule.sets))
    return single and task.operator in rule.operators


def _candidates(task: Task) -> Iterator[tuple[Rule, bool]]:
    """The rules to try in order, each with whether to offer it its exact or its safe rows."""
    rules = [rule for rule in _table() if _fits(rule, task)]
    if task.method in ("auto", "exact"):
        rules = [rule for rule in rules if rule.automatic]
    else:
        yield from ((r, exact) for exact in (True, False) for r in rules if r.name == task.method)
        rules = [rule for rule in rules if rule.structural and rule.name != task.method]
    for exact in (True,) if task.method == "exact" else (True, False):
        for rule in rules:
            possible = rule.exact == exact or type(rule).is_exact is not Rule.is_exact
            if possible and (exact or rule.rank < task.ceiling):
                yield rule, exact


def _take(task: Task, rows: Ints) -> Task:
    return task if len(rows) == task.size else task.take(rows)


def _admitted(rule: Rule, task: Task, failures: list[DROError]) -> Mask:
    """Admit rows from the smallest, all of one size together, while the limit lasts."""
    if np.isinf(rule.limit):
        return np.ones(task.size, dtype=bool)
    limit = task.options.get("max_size") or rule.limit
    sizes: Floats = np.broadcast_to(rule.size(task), task.size).astype(float)
    counted = np.where(sizes > min(rule.free, limit), sizes, 0)
    distinct, position, repeats = np.unique(counted, return_inverse=True, return_counts=True)
    running, total = np.cumsum(distinct * repeats), counted.sum()
    admitted = (running <= (limit if total <= limit else limit * rule.partial_share))[position]
    if not admitted.all():
        shown = f"{total:,.0f}" if total < 1e12 else f"over 10^{np.log10(total):.0f}"
        advice = "Let" if task.method == "auto" else "Use method='auto' for a safe bound, let"
        failures.append(
            TooLargeError(
                f"The rule {rule.name!r} would need {shown} {rule.unit}, past the limit of "
                f"{limit:,.0f}. {advice} each term touch fewer "
                "uncertain coordinates, or raise max_size."
            )
        )
    return admitted


def _build(rule: Rule, task: Task, exact: bool) -> Counterpart:
    part = rule.build(task.unforced() if rule.name == task.method else task)
    if not task.value_only and not part.disciplined:
        raise UnsupportedError(f"The counterpart of the rule {rule.name!r} is not convex.")
    if rule.structural and exact:
        return part
    step = Step(rule.name, exact, rule.reference, part.note)
    return replace(part, note="", steps=tuple(dict.fromkeys((step, *part.steps))))


def _names(task: Task) -> str:
    return " and ".join(dict.fromkeys(s.name for s in task.space.sets))


def _refusal(task: Task, failures: list[DROError]) -> DROError:
    """The most helpful reason why some rows found no rule."""
    form = task.form
    fault = culprit(form.take(np.flatnonzero(~(form.convex | form.concave))))
    if fault:
        return UnsupportedError(fault)
    if failures:
        return next((f for f in failures if isinstance(f, TooLargeError)), failures[0])
    if task.method not in ("auto", "exact"):
        needs = [rule.needs for rule in _table() if rule.name == task.method]
        return UnsupportedError(
            f"method={task.method!r} does not apply to this {task.operator} over {_names(task)}: "
            f"it needs {', or '.join(dict.fromkeys(needs))}. Use method='auto'."
        )
    shape = "convex" if form.convex.all() else "concave" if form.concave.all() else None
    other = "concave" if shape == "convex" else "convex"
    what = (
        f"is {shape} in the uncertain data (or the best case of a {other} one)"
        if shape
        else "mixes convex and concave terms in the uncertain data"
    )
    start = f"the worst-case {task.operator} over {_names(task)} of an expression that {what}"
    if task.method == "exact":
        lacks_beta = shape == "concave" and _names(task) == "MeanMAD"
        return UnsupportedError(
            f"No exact rule gives {start}. Use method='auto' for a safe bound"
            + (", or MeanMADBeta with independent=True." if lacks_beta else ".")
        )
    needs = [r.needs for r in _table() if _fits(r, task) and r.automatic and not r.structural]
    return UnsupportedError(
        f"No rule gives {start}. "
        + (
            f"There are rules for: {'; '.join(dict.fromkeys(needs))}."
            if needs
            else "Use another set."
        )
    )
