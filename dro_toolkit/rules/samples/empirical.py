"""Worst cases that look at the observations only."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.scenarios import at, at_point, values_at
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.settings import NeedsNumbersError, growing
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.samples import BallData


def at_samples(form: Form, samples: Floats) -> tuple[Vector, Ints]:
    """Every row at every sample, row after row, and the row behind each entry."""
    row, sample = np.divmod(np.arange(form.size * len(samples)), len(samples))
    return at(form, row, samples, sample), row


def require_defined(values: Vector) -> None:
    """Refuse a value of ``-inf``, which a counterpart would read as ``inf``."""
    if np.isneginf(values.vals).any():
        raise UnsupportedError(
            "The expression is infinitely favourable at one of the samples, as log(0) is for a "
            "loss; drop that sample, or shift the argument."
        )


def sample_average(form: Form, ball: BallData) -> Vector:
    """The weighted mean of each row over the samples."""
    values, row = at_samples(form.nonlinear_part, ball.samples)
    require_defined(values)
    mean = (values * np.tile(ball.weights, form.size)).add_up(row, form.size)
    return mean + at_point(form.affine_part, ball.center)


def by_radius(counterpart: Counterpart, ball: BallData) -> Counterpart:
    """The product with the radius, which may be a parameter."""
    if ball.setting is not None and counterpart.constraints:
        raise NeedsNumbersError  # They would bind at radius 0 too.
    return growing(counterpart * ball.radius, ball.setting)


class SampleAverage(Rule):
    """A ball of radius 0 holds the empirical law alone. Exact, whatever the curvature."""

    name = "sample-average"
    reference = "the empirical law"
    needs = "a ball of radius 0"

    def applies(self, task: Task) -> Rows:
        return task.set.radius == 0

    def build(self, task: Task) -> Counterpart:
        return Counterpart.of(sample_average(task.form, task.set))

    def law(self, task: Task) -> Law:
        return task.set.member(np.arange(task.space.size))


class LargestSample(Rule):
    """The support of a divergence ball is the observations. Exact, whatever the curvature."""

    name = "samples"
    reference = "enumeration of the support"
    needs = "a set that lives on its observations"

    def applies(self, task: Task) -> Rows:
        return task.set.on_samples

    def build(self, task: Task) -> Counterpart:
        samples = task.set.points
        values = Form.free(task.space, at_samples(task.form, samples)[0])
        return Counterpart.of(
            at_point(values.largest(np.full(task.size, len(samples))), samples[0])
        )

    def law(self, task: Task) -> Law:
        worst = values_at(task.form, task.set.points).argmax()
        return Discrete(np.arange(task.space.size), task.set.points[[worst]], np.ones(1))
