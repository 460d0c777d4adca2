"""The largest probability of a polytope, or of a union of half-spaces."""

from __future__ import annotations

from contextlib import suppress

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import evaluate
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.mean_region.common import any_dependence
from dro_toolkit.rules.mean_region.primal import Points
from dro_toolkit.rules.mean_region.shift import shifted
from dro_toolkit.set_data.second_moments import DelageYeData

_TOUCHING = 1e-10


class WorstProbability(Rule):
    """Put as much mass as the set allows on one point of each convex part of the event.

    A linear programme for `IntervalMAD` and a semidefinite one for `DelageYe` (Bertsimas and
    Popescu 2005), with closed forms for the tail of a scalar. Exact; safe under independence.
    """

    name = "event-points"
    reference = "Bertsimas and Popescu (2005)"
    needs = "a polytope, or the complement of one"
    limit = SizeLimit(20_000_000, "entries in the solver's linear system", free=100_000)

    def applies(self, task: Task) -> Rows:
        return np.isfinite(_faces(task)) & (task.form.fixed | task.value_only)

    def is_exact(self, task: Task) -> Rows:
        return any_dependence(task)

    def size(self, task: Task) -> Floats:
        own, faces = task.set, np.minimum(_faces(task), 1e30)
        if not isinstance(own, DelageYeData):
            return 100 * faces * task.form.dimension
        order = np.minimum(faces, task.form.dimension) if own.is_free else own.size
        parts = np.where(np.isfinite(piece_counts(task.form)), faces, 1)
        return (order + parts + 1) ** 4 / 4 + 100 * faces * order

    def build(self, task: Task) -> Counterpart:
        return computed(_probabilities, task)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        found, value = _solved(task, margin=0.0)
        if value > 1e-9:
            # Rounding must not leave a point just outside the event.
            inside, less = _solved(task, margin=1e-6)
            found = inside if less > value - 1e-4 else found
        return found.law(attained=not task.options.strict)


def _faces(task: Task) -> Floats:
    return np.minimum(piece_counts(task.form), piece_counts(-task.form))


def _probabilities(task: Task) -> Floats:
    form, own = task.form, task.set
    simple = form.is_affine & (
        own.is_free if isinstance(own, DelageYeData) else form.dimension == 1
    )
    values = np.empty(task.size)
    if simple.any():
        tail = _ellipsoid_tail if isinstance(own, DelageYeData) else _interval_tail
        values[simple] = tail(task.take(np.flatnonzero(simple)))
    for i in np.flatnonzero(~simple):
        row = task.take(np.array([i]))
        values[i] = _solved(row)[1]
        if not any_dependence(row).all() and np.isfinite(piece_counts(row.form)).all():
            with suppress(UnsupportedError, TooLargeError):
                bound = evaluate(shifted(row).plan())
                values[i] = min(values[i], 1 if bound is None else bound[0])
    return np.clip(values, 0, 1)


def _ellipsoid_tail(task: Task) -> Floats:
    """Cantelli's bound at the worst mean; Markov's once that mean is within the ellipsoid."""
    own, linear = task.set, task.form.linear.value
    gap = -(task.form.offset.value + linear @ own.center)
    size = np.linalg.norm(linear @ own.factor, axis=1)
    # With a singular covariance a row can be constant, up to rounding.
    constant = size <= 1e-12 * (abs(linear) @ own.std)
    with np.errstate(all="ignore"):
        drift = np.minimum(own.drift, size / gap)
        variance = 1 - drift**2
        bound = variance / (variance + (gap / size - drift) ** 2)
    holds = gap < 0 if task.options.strict else gap <= 0
    return np.where(constant, holds, np.where(gap <= own.drift * size, 1, bound))


def _interval_tail(task: Task) -> Floats:
    own, (_, cols, slopes) = task.set, task.form.linear.entries
    center, rising = own.center[cols], slopes.constant > 0
    threshold = -task.form.offset.constant / slopes.constant
    gap = np.where(rising, threshold - center, center - threshold)
    below, above = center - own.lower[cols], own.upper[cols] - center
    ahead, behind = np.where(rising, above, below), np.where(rising, below, above)
    drift = np.where(rising, own.means[1][cols] - center, center - own.means[0][cols])
    with np.errstate(all="ignore"):
        bound = np.minimum((own.mad[cols] + drift) / (2 * gap), 1 - (gap - drift) / (gap + behind))
    rounding = 4 * np.spacing(np.abs(threshold) + np.abs(center))
    reached = gap < ahead - rounding if task.options.strict else gap <= ahead + rounding
    return np.where(gap <= drift, 1, bound) * reached


def _solved(task: Task, margin: float = 0.0) -> tuple[Points, float]:
    """The programme for one row, with its points ``margin`` inside the event, and its value."""
    union = np.isfinite(piece_counts(task.form)[0])
    affine = pieces(task.form).form if union else -pieces(-task.form).form
    part: Ints = np.arange(affine.size) * union
    found = Points(task.set, affine, int(part.max()) + 2)
    lengths = np.linalg.norm(found.slopes, axis=1)
    scale = np.where(lengths > 0, lengths, np.where(found.offsets != 0, np.abs(found.offsets), 1))
    offsets, slopes = found.offsets / scale, found.slopes / scale[:, None]
    counted = np.append(np.ones(part.max() + 1), 0)
    if task.options.strict:
        for k in range(part.max() + 1):
            counted[k] = _depth(found, offsets[part == k], slopes[part == k]) > _TOUCHING
    inside = cp.multiply(offsets - margin * (lengths > 0), found.masses[part])
    inside += cp.sum(cp.multiply(slopes, found.moments[part]), axis=1)
    return found, found.maximise(counted @ found.masses, [inside >= 0])


def _depth(found: Points, offsets: Floats, slopes: Floats) -> float:
    """How far inside all these half-spaces a point of the support can be, up to 1."""
    u, depth = cp.Variable(slopes.shape[1]), cp.Variable()
    room, normals = found.faces()
    constraints = [depth <= 1, offsets + slopes @ u >= depth]
    constraints += [room + normals @ u >= 0] if room.size else []
    return solvers.solve(cp.Problem(cp.Maximize(depth), constraints), "a strict event")
