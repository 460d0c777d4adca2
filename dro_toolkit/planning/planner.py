"""Give each row of a task to the first rule of its route that takes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.naming import with_names
from dro_toolkit.arrays import Ints
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import DROError, UnsupportedError
from dro_toolkit.planning import refusals
from dro_toolkit.planning.counterpart import Counterpart, Step
from dro_toolkit.planning.declined import DECLINING, Cause, Declined, because_of, with_reasons
from dro_toolkit.planning.least import least
from dro_toolkit.planning.restrictions import with_restrictions_named
from dro_toolkit.planning.route import Offer, Route, Routes
from dro_toolkit.planning.rule import Only, Rule
from dro_toolkit.planning.settings import NeedsNumbersError
from dro_toolkit.planning.standard import StandardTask
from dro_toolkit.planning.task import OPERATORS, Task
from dro_toolkit.set_data.eventwise import EventWiseData


class Planner:
    """Follows the routes. Every task carries one, through which a rule hands simpler tasks back."""

    def __init__(self, routes: Routes, following: Mapping[str, set[type[Rule]]]) -> None:
        self.routes, self.following = routes, following
        every = (route for by_operator in routes.values() for route in by_operator.values())
        self.methods = {rule.name for route in every for rule in route.rules}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def route(self, task: Task) -> Route:
        """The route for the sets and the operator of a task."""
        sets = task.space.sets
        kinds = type(sets[0]).__mro__ if len(sets) == 1 else (None,)
        if task.operator == "value" and any(data.has_gaps for data in sets):
            kinds = (EventWiseData,)  # Every other route would take the hull for the support.
        return next(self.routes[kind] for kind in kinds if kind in self.routes)[task.operator]

    def plan(self, task: Task) -> Counterpart:
        """The counterpart of a user's task: for a problem if possible, else for its value."""
        if not isinstance(task.method, str) or task.method not in {"auto", "exact", *self.methods}:
            raise refusals.unknown_method(task, self.route(task), self.methods)
        standard = StandardTask.of(task)
        task, first = self._first_that_works(standard.task)
        counterpart = least(task, first, self.route(task))
        return standard.restored(with_restrictions_named(task, counterpart))

    def _first_that_works(self, task: Task) -> tuple[Task, Counterpart]:
        if task.method in ("auto", "exact"):
            task = task.on(with_names(task.form))
        if task.method == "auto" and not task.options.max_size and _may_be_slow(task.form):
            try:
                return task, self.counterpart(task.with_options(quick=True))
            except DECLINING:
                pass  # A slow counterpart is better than none.
        try:
            return task, self.counterpart(task)
        except DECLINING:
            task = replace(task, value_only=True)
            return task, self.counterpart(task)

    def counterpart(self, task: Task, route: Route | None = None) -> Counterpart:
        """Offer the rows that are left to one rule after the other, by default on their route."""
        route, history = route or self.route(task), _History()
        pending, rest = np.arange(task.size), task
        taken: list[tuple[Ints, Counterpart]] = []
        for offer in route.offers(task.method, task.loosest):
            if rest.settings and not self._follows(offer, rest, history):
                continue
            rows = _accepted(offer, rest, pending, history)
            if not rows.size:
                continue
            accepted = _take(rest, rows)
            try:
                counterpart = _build(offer.rule, accepted)
            except DECLINING as error:
                history.failed(offer, pending[rows], error)
                continue
            reasons = () if offer.exact else history.reasons(pending[rows], accepted)
            taken.append((pending[rows], _labelled(counterpart, offer, reasons)))
            if len(rows) == task.size:
                return taken[0][1]
            pending = np.delete(pending, rows)
            if not pending.size:
                return Counterpart.gather(task.size, taken)
            rest = task.take(pending)
        if history.passed_over:
            raise NeedsNumbersError
        refusal = refusals.no_rule(rest, route, history.errors, self._needs(task.method))
        raise with_reasons(refusal, history.reasons(pending, rest))

    def law(self, task: Task) -> Law:
        """A worst-case law, from the first exact rule that has one."""
        task, errors = replace(task, method="exact", value_only=True), []
        for rule in self.route(task).exact:
            if np.all(rule.applies(task)) and np.all(rule.is_exact(task)):
                try:
                    if (law := rule.law(task)) is not None:
                        return law
                except DECLINING as error:
                    errors.append(error)
        raise errors[0] if errors else refusals.no_law(task)

    def _follows(self, offer: Offer, task: Task, history: _History) -> bool:
        """Whether the rule serves every value of the settings; see `planning.settings`.

        A closed form for the CVaR may be passed over, as long as the result stays exact.
        """
        if history.passed_over and not offer.exact:
            raise NeedsNumbersError
        kind = type(offer.rule.rule if isinstance(offer.rule, Only) else offer.rule)
        missed = {s.name for s in task.settings if kind not in self.following[s.name]}
        if missed and np.any(offer.rule.applies(task)):
            if missed != {"eps"} or task.operator != "cvar" or not offer.exact:
                raise NeedsNumbersError
            history.passed_over = True
        return not missed

    def _needs(self, method: str) -> list[str]:
        """What the rules of this name apply to, over all routes."""
        every = (route for by_operator in self.routes.values() for route in by_operator.values())
        return [rule.needs for route in every for rule in route.rules if rule.name == method]


def _may_be_slow(form: Form) -> bool:
    """Whether the rules could list so many points that `Options.quick` matters."""
    return bool(form.dimension.max(initial=0) > 2 and not form.numeric.all())


class _History:
    """What the rules have declined so far. Rows are numbered as in the whole task."""

    def __init__(self) -> None:
        self.errors: list[DROError] = []
        self.passed_over = False
        self.declined: list[tuple[Ints, Declined]] = []

    def failed(self, offer: Offer, rows: Ints, error: DROError) -> None:
        self.errors.append(error)
        if offer.exact:
            # That a simpler task found no rule either would tell the user nothing.
            reasons = (r for r in because_of(error) if not r.reason.startswith(refusals.NO_EXACT))
            self.declined += [(rows, reason) for reason in reasons]

    def reasons(self, rows: Ints, task: Task) -> tuple[Declined, ...]:
        """Why no exact rule took these rows, which make up ``task``."""
        reasons = [reason for among, reason in self.declined if np.isin(among, rows).any()]
        if all(reason.cause is Cause.NO_RULE for reason in reasons):
            reasons.insert(0, Declined(Cause.NO_RULE, refusals.no_exact_rule(task)))
        return tuple(dict.fromkeys(reasons))


def _accepted(offer: Offer, task: Task, numbers: Ints, history: _History) -> Ints:
    """The rows that the rule applies to, with the offered label, and within its limit."""
    rule = offer.rule
    applies = rule.applies(task)
    if not np.any(applies):
        return numbers[:0]
    rows = np.flatnonzero(np.broadcast_to(applies, task.size))
    if history.errors and task.operator in OPERATORS and not rule.takes_certain_rows:
        # A certain row that is not convex in the variables: no other rule expects one.
        rows = rows[task.form.dimension[rows] > 0]
    if rows.size:
        exact = np.broadcast_to(rule.is_exact(_take(task, rows)), rows.size)
        if offer.exact and rule.exact_when and not exact.all():
            reason = f"The rule {rule.name!r} is exact only {rule.exact_when}."
            history.declined.append((numbers[rows[~exact]], Declined(Cause.NO_RULE, reason)))
        rows = rows[exact == offer.exact]
    if rows.size and rule.limit:
        fits, too_large = rule.admitted(_take(task, rows))
        if too_large:
            history.failed(offer, numbers[rows[~fits]], too_large)
        rows = rows[fits]
    return rows


def _take(task: Task, rows: Ints) -> Task:
    return task if len(rows) == task.size else task.take(rows)


def _build(rule: Rule, task: Task) -> Counterpart:
    counterpart = rule.build(task.unforced() if rule.name == task.method else task)
    if not task.value_only and not counterpart.disciplined:
        raise UnsupportedError(f"The counterpart of the rule {rule.name!r} is not convex.")
    return counterpart


def _labelled(counterpart: Counterpart, offer: Offer, reasons: tuple[Declined, ...]) -> Counterpart:
    """Put the rule's own `Step` before those of the tasks that it handed back."""
    rule, steps = offer.rule, counterpart.steps
    if rule.structural and offer.exact:
        return counterpart
    if not offer.exact:
        # Behind a safe step, only a limit or a failed solve is still worth a remark.
        steps = tuple(
            replace(step, reasons=tuple(r for r in step.reasons if r.cause is not Cause.NO_RULE))
            for step in steps
        )
    step = Step(rule.name, offer.exact, rule.reference, counterpart.note, reasons)
    return replace(counterpart, note="", steps=tuple(dict.fromkeys((step, *steps))))
