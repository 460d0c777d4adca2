"""The worst value on a union of convex sets."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.rewriting import Places, in_places
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import support
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnboundedError, UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.decision_rules.events import Cases, EachEvent
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.support.base import point_mass
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.supports import ConicData


def gapped_sets(space: Space) -> Mask:
    """Which sets are an `EventWise`, perhaps given an event."""
    return np.array([isinstance(base_of(data), EventWiseData) for data in space.sets], dtype=bool)


def has_only_hull(space: Space) -> bool:
    """Whether an event ties an `EventWise` to another set, so that it cannot be taken apart."""
    return any(data.has_gaps for data in space.sets) and not gapped_sets(space).any()


def by_scenario(form: Form, scenarios: Ints | None = None) -> tuple[Cases, Places]:
    """A case for each of these scenarios of the first `EventWise`; by default for all with a point.

    Each has that set's coordinates in a place of its own, where they range over its support.
    """
    space = form.space
    block = int(np.argmax(gapped_sets(space)))
    data, others = space.sets[block], [*space.sets[:block], *space.sets[block + 1 :]]
    apart, moves = data.apart, space.block == block  # type: ignore[attr-defined]
    scenarios = np.flatnonzero(~apart.empty) if scenarios is None else scenarios
    if apart.empty[scenarios].any():
        raise UnsupportedError(
            f"The support of scenario {scenarios[apart.empty[scenarios]][0]} of the EventWise is "
            "too thin to find a point of it; widen it, or write it with equations."
        )
    position = np.argsort(np.argsort(moves, kind="stable"))
    places = Places(Space([*others, *apart.sets]), moves, position, apart.first)
    guard(len(scenarios) * (form.size + form.dimension.sum()))
    rows, case = np.divmod(np.arange(form.size * len(scenarios)), len(scenarios))
    cases = in_places(form, rows, scenarios[case], places)
    return Cases(cases, len(scenarios), moves, None, scenarios), places


def worst_point(row: Task, places: Places, scenario: int) -> Floats:
    """Where one row of numbers is largest on the support of its scenario, in the original space."""
    point = places.space.center.copy()
    if row.form.dimension.any():
        law = row.law().listed()
        point[law.coordinates] = law.points[0]
    return point[places.in_scenario(scenario)]


class EachScenario(EachEvent):
    """The worst value on a union is the largest of those on its parts, for any curvature.

    A rule with events has its own coefficients on each, and a second stage its own policy. Exact
    if the rules for the parts are.
    """

    name = "scenarios"
    needs = "an EventWise"

    def applies(self, task: Task) -> Rows:
        return gapped_sets(task.space).any()

    def is_exact(self, task: Task) -> Rows:
        return True

    def cases(self, form: Form) -> Cases:
        return by_scenario(form)[0]

    def law(self, task: Task) -> Law:
        cases, places = by_scenario(task.form)
        each = task.on(cases.form)
        values = evaluate(each.counterpart())
        if values is None or np.isinf(values).any():
            raise UnboundedError("The worst case is infinite, so no scenario attains it.")
        worst = int(values.argmax())
        point = worst_point(each.take(np.array([worst])), places, cases.case[worst])
        return point_mass(np.arange(len(point)), point)


class OnHull(Rule):
    """The worst value on the convex hull of the support. Safe."""

    name = "hull"
    reference = "a larger set"
    needs = "an expression with a worst value on the convex hull of the supports"
    exact = False

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        space, region = task.space, support(task.space)
        center = np.clip(region.center, space.lower, space.upper)
        hull = ConicData(
            name="EventWise",
            support=region,
            center=center,
            is_box=False,
            lower=space.lower,
            upper=space.upper,
        )
        return task.on(task.form.rebuilt(Space([hull]))).counterpart()
