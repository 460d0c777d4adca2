"""Conditioning a set that lives on its observations."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.space import Space
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.conditional import samples_in_event
from dro_toolkit.set_data.samples import BallData, DivergenceData


class SamplesInEvent(Rule):
    """Given an event, a divergence ball is a larger one around the samples in the event. Exact.

    Let the event hold the share ``a`` of the weight, and let a law give it the probability ``p``.
    The law's divergence is least with weights in proportion outside the event. Its minimum over
    ``p``, for conditional weights of divergence ``d``, is ``-log(a exp(-d) + 1 - a)`` for
    Kullback-Leibler, ``1 / (a / (1 + d) + 1 - a) - 1`` for chi-square, and ``a d`` for total
    variation.
    """

    name = "samples-in-event"
    reference = "the chain rule for divergences"
    needs = "a Divergence, or a ball of radius 0"
    structural = True

    def applies(self, task: Task) -> Rows:
        return isinstance(task.set.base, BallData) and task.set.base.on_samples

    def build(self, task: Task) -> Counterpart:
        return _within_event(task).counterpart()

    def law(self, task: Task) -> Law:
        return _within_event(task).law()


def _within_event(task: Task) -> Task:
    ball = task.set.base
    inside = samples_in_event(ball.points, np.arange(ball.size), task.set.faces, task.set.limits)
    kind, weights = getattr(ball, "kind", "tv"), ball.point_weights[inside]
    radius = _radius(kind, ball.radius, weights.sum(), weights.sum() / weights[weights > 0].min())
    within = DivergenceData.around(ball.points[inside], radius, weights, kind=kind, name=ball.name)
    return task.on(task.form.rebuilt(Space([within])))


def _radius(kind: str, radius: float, share: float, count: float) -> float:
    """The radius within the event; at most that which holds every reweighting.

    The lightest sample in the event has the conditional weight ``1 / count``.
    """
    if kind == "tv":
        return min(radius / share, 1 - 1 / count)
    spent = (-np.expm1(-radius) if kind == "kl" else radius / (1 + radius)) / share
    if spent >= 1 - 1 / count:
        return float(np.log(count)) if kind == "kl" else count - 1.0
    return float(-np.log1p(-spent) if kind == "kl" else spent / (1 - spent))
