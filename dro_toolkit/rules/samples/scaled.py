"""Rules that hand a Wasserstein ball with scales or labels on to simpler sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.space import Space
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnboundedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.members import largest
from dro_toolkit.rules.samples.cases import SampleCases, scaled_slopes
from dro_toolkit.rules.support.base import point_mass
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.set_data.supports import SupportData


class Unscaled(Rule):
    """``z / scale`` has its laws in a ball without scales. Exact whenever the rule for that is."""

    name = "unscaled"
    reference = "a change of variables"
    needs = "a Wasserstein ball with positive scales"
    structural = True

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        return _unscaled(task).counterpart()

    def law(self, task: Task) -> Law:
        ball, law = task.set, _unscaled(task).law().listed()
        at = law.coordinates
        points = np.clip(law.points * ball.scale[at], ball.lower[at], ball.upper[at])
        return replace(law, points=points)


def _unscaled(task: Task) -> Task:
    ball = task.set
    space = Space([ball.unscaled])
    return task.on(task.form.rebuilt(space, lambda b, a: (b, scaled_slopes(a, ball))))


class EachLabel(Rule):
    """The support is the box of the coordinates that move, beside each of the observed labels.

    So the worst value is the largest of those over that box. Exact whenever the rule for them is.
    """

    name = "labels"
    reference = "enumeration of the labels"
    needs = "a Wasserstein ball of order 1 or 2"
    structural = True

    def applies(self, task: Task) -> Rows:
        return True

    def build(self, task: Task) -> Counterpart:
        cases, on_box = _on_box(task)
        return largest(on_box.counterpart(), np.arange(on_box.size) // cases.total)

    def law(self, task: Task) -> Law:
        (cases, on_box), worst = _on_box(task), 0
        if cases.total > 1:
            values = evaluate(on_box.counterpart())
            if values is None or np.isinf(values).any():
                raise UnboundedError("The worst case is infinite, so no scenario attains it.")
            worst = int(values.argmax())
        law = on_box.take(np.array([worst])).law().listed()
        point, moved = cases.points[cases.case == worst][0], ~task.set.labels[law.coordinates]
        point[law.coordinates[moved]] = law.points[0, moved]
        return point_mass(np.arange(task.space.size), point)


def _on_box(task: Task) -> tuple[SampleCases, Task]:
    ball, cases = task.set, SampleCases.of(task, every_label=True)
    box = replace(SupportData.box(ball.lower, ball.upper), name=ball.name)
    return cases, task.on(cases.form.rebuilt(Space([box])))


class BoxWithinEvent(Rule):
    """The worst value on the part of the set's box that lies in the event. Safe.

    If the support is a union of several regions, the event cuts their hull elsewhere than them.
    """

    name = "box-in-event"
    reference = "a box that holds the support"
    needs = "an event over a Wasserstein ball with labels or of order infinity"
    exact = False

    def applies(self, task: Task) -> Rows:
        return not cuts_hull_exactly(task)

    def build(self, task: Task) -> Counterpart:
        given = task.set
        box = SupportData.box(given.base.lower, given.base.upper)
        within = ConditionalData.of(box, given.faces, given.limits)
        return task.on(task.form.rebuilt(Space([within]))).counterpart()


def cuts_hull_exactly(task: Task) -> bool:
    """Whether no set under the event is a union of several regions that are more than points."""
    balls = (data for data, _ in blocks(task.set.base) if isinstance(data, BallData))
    return not any(ball.is_scattered and not ball.on_samples for ball in balls)
