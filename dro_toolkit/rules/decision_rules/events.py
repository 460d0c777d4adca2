"""Rows that hold a rule for each event of a partition of the scenarios or the samples."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.rewriting import holding, in_scenarios, selects_on, terms_of, widened
from dro_toolkit.analysis.rule_atoms import Partition, PointPartition, Select
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.distributions.base import Discrete, Law, Product
from dro_toolkit.errors import UnboundedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import finite_support, largest_of, point_mass
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.samples import BallData, DivergenceData


class Cases(NamedTuple):
    """Row ``i * total + k`` of ``form`` is row ``i`` of the original in case ``k``."""

    form: Form
    total: int
    coordinates: Mask
    points: Floats | None
    """The values of those coordinates in each case, if it fixes them."""
    case: Ints
    """The case of each scenario of the set."""


def by_event(form: Form) -> Cases:
    """A case for each combination of events that occurs, for the rules on one `Uncertain`."""
    terms = list(terms_of(form.rebuilt(form.space), Select))
    coordinates = np.isin(np.arange(form.space.size), terms[0].args[0].linear.cols)
    events = [_partition(term).event for term in terms if selects_on(term, coordinates)]
    _, first, case = np.unique(events, axis=1, return_index=True, return_inverse=True)
    rows, scenario = np.divmod(np.arange(form.size * len(first)), len(first))
    cases = in_scenarios(form, rows, first[scenario], coordinates)
    return Cases(cases, len(first), coordinates, None, case.ravel())


def by_point(form: Form) -> Cases:
    """A case for each point of the first finite set that the form depends on."""
    space, touched = form.space, form.touches.indices
    block = space.block[touched[finite_support(space)[touched]].min()]
    ball = space.sets[block]
    assert isinstance(ball, BallData)
    count, coordinates = len(ball.points), space.block == block
    guard(count * form.dimension.sum())
    rows, scenario = np.divmod(np.arange(form.size * count), count)
    cases = in_scenarios(form, rows, scenario, coordinates, ball.points)
    return Cases(cases, count, coordinates, ball.points, np.arange(count))


def has_moving_events(form: Form) -> Mask:
    """Which rows hold events, if all those of the form are about samples that can move."""
    finite = any(_partition(term).finite for term in terms_of(form, Select))
    return holding(form, Select) & (not finite)


class EachEvent(Rule):
    """A sample of a Wasserstein ball can move anywhere, so each event's rule must serve there.

    The worst value is the largest over the events (Chen, Sim and Xiong 2020). Exact.
    """

    name = "events"
    reference = "Chen, Sim and Xiong (2020)"
    needs = "a DecisionRule with events"
    structural = True

    def applies(self, task: Task) -> Rows:
        return has_moving_events(task.form)

    def is_exact(self, task: Task) -> Rows:
        partitions = map(_partition, terms_of(task.form, Select))
        balls = (p.ball for p in partitions if isinstance(p, PointPartition))
        return all(ball.on_samples or not ball.is_scattered for ball in balls)

    def cases(self, form: Form) -> Cases:
        """The cases, of which the worst counts."""
        return by_event(form)

    def build(self, task: Task) -> Counterpart:
        cases = self.cases(task.form)
        worst = task.on(cases.form).counterpart()
        value = largest_of(worst.value, np.full(task.size, cases.total))
        infinite = np.asarray(worst.endless.reshape(task.size, -1).any(axis=1))
        return replace(worst, value=value, infinite=infinite, shortcut=None)

    def law(self, task: Task) -> Law:
        cases = self.cases(task.form)
        values = evaluate(task.on(cases.form).counterpart())
        if values is None or np.isinf(values).any():
            raise UnboundedError("The worst case is infinite, so no scenario attains it.")
        worst = int(values.argmax())
        law = task.on(cases.form).take(np.array([worst])).law()
        if cases.points is None:
            return law
        return Product([law, point_mass(np.flatnonzero(cases.coordinates), cases.points[worst])])


class EachPoint(EachEvent):
    """Beside other sets, a set of finitely many points is enumerated. Exact, for any curvature."""

    name = "samples"
    reference = "enumeration of the support"
    needs = "a set that lives on its observations"
    structural = False
    limit = SizeLimit(200_000, "combinations of points")

    def applies(self, task: Task) -> Rows:
        return task.form.touching(finite_support(task.space)) & ~task.form.convex

    def size(self, task: Task) -> Floats:
        space, sizes = task.space, np.ones(task.size)
        for block, data in enumerate(space.sets):
            if isinstance(data, BallData) and data.on_samples:
                sizes *= np.where(task.form.touching(space.block == block), len(data.points), 1)
        return sizes

    def cases(self, form: Form) -> Cases:
        return by_point(form)


class NumberedPoints(Rule):
    """Equal points in different events are told apart by one more coordinate, their number. Exact.

    The laws of a finite set weigh its rows, whether or not these differ.
    """

    name = EachEvent.name
    reference = EachEvent.reference
    needs = EachEvent.needs
    structural = True

    def applies(self, task: Task) -> Rows:
        partitions = map(_partition, terms_of(task.form, Select))
        if not any(
            isinstance(p, PointPartition) and p.finite and not p.follows_points for p in partitions
        ):
            return False
        return isinstance(getattr(task.set, "base", task.set), BallData)

    def build(self, task: Task) -> Counterpart:
        return _numbered(task).counterpart()

    def law(self, task: Task) -> Law:
        law = _numbered(task).law().listed()
        kept = law.coordinates < task.space.size
        return Discrete(law.coordinates[kept], law.points[:, kept], law.weights).listed()


def _numbered(task: Task) -> Task:
    ball = getattr(task.set, "base", task.set)
    numbers = np.arange(len(ball.points), dtype=float)[:, None]
    fields = {"name": ball.name, "kind": getattr(ball, "kind", "tv")}
    alone = DivergenceData.around(numbers, 0.0, **fields)
    points = np.hstack([ball.points, numbers])
    wider = DivergenceData.around(points, ball.radius, ball.point_weights, **fields)
    space = Space([wider])
    if isinstance(task.set, ConditionalData):
        faces = np.pad(task.set.faces, ((0, 0), (0, 1)))
        space = Space([ConditionalData.of(wider, faces, task.set.limits)])

    def by_number(term: Term) -> Form | None:
        if not isinstance(term.function, Select):
            return None
        last = Matrix.selector(np.full(term.size, ball.size), space.size)
        args = Form(space, Vector.zeros(term.size), last), widened(term.args[1], space, by_number)
        function = Select(PointPartition(alone, term.function.partition.event))
        return Form.of_term(Term(function, args, term.sources))

    return task.on(widened(task.form, space, by_number))


def _partition(term: Term) -> Partition:
    assert isinstance(term.function, Select)
    return term.function.partition
