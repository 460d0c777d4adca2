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

    Let the event hold the share ``a`` of the samples, and let a law give it the probability ``p``.
    The law's divergence is least with equal weights outside the event. Its minimum over ``p``, for
    conditional weights of divergence ``d``, is ``-log(a exp(-d) + 1 - a)`` for Kullback-Leibler,
    ``1 / (a / (1 + d) + 1 - a) - 1`` for chi-square, and ``a d`` for total variation.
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
    samples = samples_in_event(ball.samples, np.arange(ball.size), task.set.faces, task.set.limits)
    kind, share = getattr(ball, "kind", "tv"), len(samples) / len(ball.samples)
    radius = _radius(kind, ball.radius, share, len(samples))
    return task.on(task.form.rebuilt(Space([DivergenceData.around(samples, radius, kind=kind)])))


def _radius(kind: str, radius: float, share: float, count: int) -> float:
    """The radius within the event; at most that which holds every reweighting."""
    if kind == "tv":
        return min(radius / share, 1 - 1 / count)
    spent = (-np.expm1(-radius) if kind == "kl" else radius / (1 + radius)) / share
    if spent >= 1 - 1 / count:
        return float(np.log(count)) if kind == "kl" else count - 1.0
    return float(-np.log1p(-spent) if kind == "kl" else spent / (1 - spent))
