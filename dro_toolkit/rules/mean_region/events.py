"""The largest probability of a polytope, or of a union of half-spaces."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.payoffs import payoff_pieces
from dro_toolkit.rules.eventwise.rule import GENERAL, EventWise, values_of
from dro_toolkit.rules.mean_region.dependence import any_dependence
from dro_toolkit.rules.mean_region.shift import shifted
from dro_toolkit.set_data.second_moments import DelageYeData

_MOST_FACES = 1e30
"""Keeps the fourth power of a size finite."""
_CERTAIN = 1e-12
"""A row that varies this little, beside its terms, lies across a singular covariance."""


def _size(task: Task) -> Floats:
    faces = np.minimum(payoff_pieces(task.form), _MOST_FACES)
    if not isinstance(task.set, DelageYeData):
        return 100 * faces * task.form.dimension
    order = np.minimum(faces, task.form.dimension) if task.set.is_free else task.set.size
    cells = np.where(np.isfinite(piece_counts(task.form)), faces, 1)
    return (order + cells + 1) ** 4 / 4 + 100 * faces * order


class WorstProbability(EventWise):
    """The core, with closed forms for the tail of a scalar. Exact; safe under independence.

    It puts as much mass as the set allows on one point of each convex part of the event: a linear
    programme for `IntervalMAD` and a semidefinite one for `DelageYe` (Bertsimas and Popescu 2005).
    """

    def __init__(self) -> None:
        entry = GENERAL._replace(
            name="event-points",
            reference="Bertsimas and Popescu (2005)",
            needs="a polytope, or the complement of one",
            limit=SizeLimit(20_000_000, "entries in the solver's linear system", free=100_000),
            size=_size,
            exact_when="without independence",
        )
        super().__init__(entry)

    def build(self, task: Task) -> Counterpart:
        return computed(_probabilities, task)


def _probabilities(task: Task) -> Floats:
    form, values = task.form, np.empty(task.size)
    ellipsoid = isinstance(task.set, DelageYeData)
    simple = form.is_affine & (task.set.is_free if ellipsoid else form.dimension == 1)
    closed_form = _ellipsoid_tail if ellipsoid else _interval_tail
    for is_simple, rows in groups(simple):
        values[rows] = (closed_form if is_simple else values_of)(task.take(rows))
    # The core cannot use independence, but a bound about the worst mean can.
    for row in np.flatnonzero(~any_dependence(task) & np.isfinite(piece_counts(form))):
        with suppress(UnsupportedError, TooLargeError):
            bound = evaluate(shifted(task.take(np.array([row]))).plan())
            values[row] = min(values[row], 1 if bound is None else bound[0])
    return np.clip(values, 0, 1)


def _ellipsoid_tail(task: Task) -> Floats:
    """Cantelli's bound at the worst mean; Markov's once that mean is within the ellipsoid."""
    ambiguity, linear = task.set, task.form.linear.value
    gap = -(task.form.offset.value + linear @ ambiguity.center)
    size = np.linalg.norm(linear @ ambiguity.factor, axis=1)
    # With a singular covariance a row can be constant, up to rounding.
    constant = size <= _CERTAIN * (abs(linear) @ ambiguity.std)
    with np.errstate(all="ignore"):
        drift = np.minimum(ambiguity.drift, size / gap)
        variance = 1 - drift**2
        bound = variance / (variance + (gap / size - drift) ** 2)
    holds = gap < 0 if task.options.strict else gap <= 0
    return np.where(constant, holds, np.where(gap <= ambiguity.drift * size, 1, bound))


def _interval_tail(task: Task) -> Floats:
    ambiguity, (_, cols, slopes) = task.set, task.form.linear.entries
    center, rising = ambiguity.center[cols], slopes.constant > 0
    threshold = -task.form.offset.constant / slopes.constant
    gap = np.where(rising, threshold - center, center - threshold)
    below, above = center - ambiguity.lower[cols], ambiguity.upper[cols] - center
    ahead, behind = np.where(rising, above, below), np.where(rising, below, above)
    drift = np.where(rising, ambiguity.means[1][cols] - center, center - ambiguity.means[0][cols])
    with np.errstate(all="ignore"):
        bound = np.minimum(
            (ambiguity.mad[cols] + drift) / (2 * gap), 1 - (gap - drift) / (gap + behind)
        )
    rounding = 4 * np.spacing(np.abs(threshold) + np.abs(center))
    reached = gap < ahead - rounding if task.options.strict else gap <= ahead + rounding
    return np.where(gap <= drift, 1, bound) * reached
