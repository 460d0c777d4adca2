"""Worst-case laws from the multipliers of a `Dual`: one point in each region."""

from __future__ import annotations

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import UnboundedError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.duals import dual_of, is_avoidable
from dro_toolkit.rules.eventwise.frames import Polyhedron, base_of
from dro_toolkit.rules.eventwise.regions import Regions
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.second_moments import ChebyshevData

_NO_MASS = 1e-7


def law_of(regions: Regions, task: Task) -> Law:
    """The law given the event, for the regions of one numeric row."""
    dual, frame = dual_of([regions], task.set), regions.frame
    if dual.solve() is None:
        raise UnboundedError("The worst case is infinite, so no law attains it.")
    masses, moments = np.ravel(dual.masses.dual_value), np.atleast_2d(dual.moments.dual_value)
    used = (masses > 10 * _NO_MASS) | (np.abs(moments).max(axis=1) > 1e-5)
    weights = np.maximum(masses, _NO_MASS)
    points, inside = moments / weights[:, None], dual.inside

    # Mass that is meant to be outside the event may sit on its edge, or any mass at infinity.
    beyond = (points[used & ~inside] @ frame.event.rows.T - frame.event.limits).max(
        axis=1, initial=0
    )
    open_ended = any(
        isinstance(p, ChebyshevData) and not p.at_most for p, _ in blocks(base_of(task.set))
    )
    attained = bool((masses[used] > 10 * _NO_MASS).all() and (beyond > 1e-5).all()) and not (
        is_avoidable(task.set) or open_ended or task.options.strict
    )
    chosen = np.flatnonzero(used & inside)
    values = frame.centre + [frame.basis @ _within(dual.shapes[k], points[k]) for k in chosen]
    values = np.clip(values, task.space.lower, task.space.upper)[:, frame.coordinates]
    return Discrete(frame.coordinates, values, weights[chosen] / weights[chosen].sum(), attained)


def _within(shape: Polyhedron, point: Floats) -> Floats:
    """Move a point that the solver left on the edge of its region just inside."""
    excess = shape.rows @ point - shape.limits
    if not (excess > -1e-10).any():
        return point
    depth, centre = shape.depth(Polyhedron(shape.rows[:0], shape.limits[:0]))
    if depth <= 1e-6:
        edge = np.flatnonzero(excess > -1e-6)
        return point - np.linalg.lstsq(shape.rows[edge].toarray(), excess[edge])[0]
    share = (max(excess.max(), 0) + 1e-10) / depth
    return point + min(share, 1.0) * (centre - point)
