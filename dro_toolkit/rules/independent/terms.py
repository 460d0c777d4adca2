"""An aggregate of independent mean-MAD coordinates, as a sum of three-point terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.aggregate import Aggregate
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.task import Task


class Deviations(NamedTuple):
    """The finite part of each three-point law, as its own mean and rising deviations from that."""

    centre: Floats
    values: Floats
    weights: Floats


def deviations(task: Task) -> Deviations:
    """The three-point laws without their infinite ends, each about its own mean.

    The mass at an infinite end is left to `ray_term`, so the centre need not be the set's mean.
    """
    points, weights, rays = task.set.three_point
    centre = task.set.mean + np.where(np.isinf(rays), 0, rays) @ [1.0, -1.0]
    return Deviations(centre, points - centre[:, None], weights)


def one_aggregate(task: Task) -> tuple[Mask, Matrix]:
    """The rows that are convex everywhere in one ``a @ z`` of several independent coordinates.

    The second result holds ``a`` for those rows.
    """
    form = task.form
    rows = form.convex & (form.dimension > 1) & task.set.independent
    if not rows.any():
        return rows, form.linear
    aggregate = Aggregate(form)
    return rows & aggregate.holds & form.rebuilt(task.space.unbounded()).convex, aggregate.direction
