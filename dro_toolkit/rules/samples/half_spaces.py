"""The probability of a union of half-spaces over a Wasserstein ball, and quantiles from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dro_toolkit.analysis.indexing import groups
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.crossing import Bracket, narrowed
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.planning.computed import computed
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.faces import is_union
from dro_toolkit.rules.samples.cases import SampleCases
from dro_toolkit.set_data.transport import TransportData
from dro_toolkit.tolerances import ROUNDING

_PAST_EDGE = 1e-7
"""The share of the radius by which a sample is moved past the edge of an open event."""


class NearestSamples(Rule):
    """Move the samples into the event, nearest first, until the radius is spent. Exact.

    The event is ``f >= 0`` for a maximum ``f`` of affine pieces. An open half-space that meets the
    support has the same supremum as the closed one. A move costs its length to the ball's order.
    """

    name = "nearest-samples"
    reference = "Mohajerin Esfahani and Kuhn (2018), Corollary 5.3"
    needs = "a half-space, or the outside of a polytope"
    limit = SizeLimit(20_000_000, "triples of a sample, a half-space and a coordinate")

    def applies(self, task: Task) -> Rows:
        if task.set.radius == 0:
            return False
        cases = SampleCases.of(task)
        return cases.in_all(is_union(cases.form)) & ~holding(task.form, Select)

    def size(self, task: Task) -> Floats:
        counts = piece_counts(SampleCases.of(task).form).reshape(task.size, -1).max(axis=1)
        return counts * task.form.dimension * len(task.set.samples)

    def build(self, task: Task) -> Counterpart:
        return computed(_probabilities, task)

    def law(self, task: Task) -> Law:
        return _Union(task).law(0.0, task.options.strict)


class NearestSamplesQuantile(NearestSamples):
    """The level at which that probability falls to ``eps``, by a search. Exact.

    That is not convex in variables that meet z, so these may stand only in terms without z.
    """

    needs = "a convex piecewise-linear expression with no variable in a term with z"
    limit = replace(NearestSamples.limit, most=2_000_000)

    def applies(self, task: Task) -> Rows:
        return super().applies(task) & (task.form.without_offset.fixed | task.value_only)

    def build(self, task: Task) -> Counterpart:
        return computed(_quantiles, task.on(task.form.without_offset)) + task.form.offset

    def law(self, task: Task) -> Law:
        union = _Union(task.on(task.form.without_offset))
        return union.law(_brackets([union], task.eps).low[0], strict=False)


def _unions(task: Task) -> Iterator[_Union]:
    return map(_Union, task.single_rows())


def _probabilities(task: Task) -> Floats:
    strict = task.options.strict
    return np.array([union.probability(0.0, strict) for union in _unions(task)])


def _quantiles(task: Task) -> Floats:
    return _brackets(list(_unions(task)), task.eps).high


def _brackets(unions: list[_Union], eps: Floats) -> Bracket:
    """For each row, two levels a rounding error apart with the worst quantile between them."""

    def tails(rows: Ints, levels: Floats) -> Floats:
        trials = zip(rows, levels, strict=True)
        return np.array([unions[row].probability(level, strict=True) for row, level in trials])

    low, high = np.transpose([u.quantile_range(e) for u, e in zip(unions, eps, strict=True)])
    return narrowed(tails, eps, Bracket(low, high), (high - low) / 2**60)


class _Face:
    """One affine piece: its value at some samples, and the shortest moves that raise it.

    Rates, room and steps are in units of the ball's scales.
    """

    def __init__(self, slopes: Floats, offset: float, members: Ints, ball: TransportData) -> None:
        seen, scaled = ball.samples[members], slopes * ball.scale
        self.used = np.argsort(-np.abs(scaled))[: np.count_nonzero(scaled)]
        self.members, self.values = members, seen @ slopes + offset
        labels = seen[:, ball.labels] @ slopes[ball.labels]
        slopes, seen, scale = slopes[self.used], seen[:, self.used], ball.scale[self.used]
        ends = np.where(slopes > 0, ball.upper[self.used], ball.lower[self.used])
        self.norm, self.units, self.rates = (
            ball.norm,
            np.sign(slopes) * scale,
            np.abs(slopes) * scale,
        )
        self.room, self.top = np.abs(ends - seen) / scale, ends @ slopes + offset + labels
        terms = np.abs(np.where(np.isfinite(ends), ends, 0)) @ np.abs(slopes)
        self.rounding = ROUNDING * (abs(offset) + terms + np.abs(labels))

    def reaches(self, level: float, strict: bool) -> Mask:
        """Which samples can move to where the piece is at least, or above, ``level``."""
        return self.top > level + self.rounding if strict else self.top >= level - self.rounding

    def steps(self, level: float | Floats) -> Floats:
        """How far each coordinate of each sample goes on the shortest way up to ``level``."""
        need = np.maximum(level - self.values, 0)[:, None]
        if self.norm == 1:
            # The steepest coordinate goes to its end, then the next.
            before = np.zeros(self.room.shape)
            before[:, 1:] = np.cumsum(self.room * self.rates, axis=1)[:, :-1]
            return np.clip((need - before) / self.rates, 0, self.room)
        # All coordinates go along one direction, and each stops at its end.
        direction = self.rates if self.norm == 2 else np.ones(len(self.rates))
        stopped = np.zeros(self.room.shape, dtype=bool)
        while True:
            left = need[:, 0] - np.where(stopped, self.room, 0) @ self.rates
            speed = ~stopped @ (self.rates * direction)
            wanted = np.outer(left / np.where(speed > 0, speed, 1), direction)
            if not (more := ~stopped & (wanted > self.room)).any():
                return np.where(stopped, self.room, wanted)
            stopped |= more

    def distances(self, level: float | Floats) -> Floats:
        steps = self.steps(level)
        return np.linalg.norm(steps, self.norm, axis=1) if steps.size else np.zeros(len(steps))


class _Union:
    """The events ``f >= level`` of one numeric row."""

    def __init__(self, task: Task) -> None:
        cases, self.ball = SampleCases.of(task), task.set
        affine, members = pieces(cases.form), dict(groups(cases.case))
        slopes, offsets = affine.form.linear.value, affine.form.offset.value
        self.faces = [
            _Face(slopes[[k]].toarray()[0], offsets[k], members[case], self.ball)
            for k, case in enumerate(affine.owner)
        ]

    def probability(self, level: float, strict: bool) -> float:
        nearest = np.full(len(self.ball.samples), np.inf)
        for face in self.faces:
            if (reaches := face.reaches(level, strict)).any():
                distances = np.where(reaches, face.distances(level), np.inf)
                nearest[face.members] = np.minimum(nearest[face.members], distances)
        return float(np.average(self._shares(nearest), weights=self.ball.weights))

    def quantile_range(self, eps: float) -> tuple[float, float]:
        """The least loss of a sample, and a level that the radius cannot move ``eps`` beyond."""
        losses = np.full(len(self.ball.samples), -np.inf)
        for face in self.faces:
            losses[face.members] = np.maximum(losses[face.members], face.values)
        steepest = max(face.rates.sum() for face in self.faces)
        top = max(face.top.max() for face in self.faces)
        return losses.min(), min(top, losses.max() + steepest * self.ball.radius / eps)

    def law(self, level: float, strict: bool) -> Law:
        ball = self.ball
        points, nearest = ball.samples.copy(), np.full(len(ball.samples), np.inf)
        for face in self.faces:
            # The samples go a little past the edge, so that rounding cannot leave them outside.
            target = level + 4 * (face.rounding + ROUNDING * np.abs(face.values).max())
            target += strict * _PAST_EDGE * ball.radius * face.rates.sum()
            inside = face.values > level if strict else face.values >= level
            distances = face.distances(target) * ~inside
            closer = face.reaches(level, strict) & (distances < nearest[face.members])
            moved, chosen = ball.samples[face.members], face.members[closer]
            moved[:, face.used] += face.units * face.steps(target) * ~inside[:, None]
            points[chosen], nearest[chosen] = moved[closer], distances[closer]
        shares = self._shares(nearest)
        return Discrete(
            np.arange(ball.size),
            np.vstack([ball.samples, np.clip(points, ball.lower, ball.upper)]),
            np.concatenate([1 - shares, shares]) * np.tile(ball.weights, 2),
            attained=not strict,
        ).listed()

    def _shares(self, distances: Floats) -> Floats:
        """How much of each sample the radius pays to move."""
        order, shares = np.argsort(distances), np.empty(len(distances))
        costs = ((distances / self.ball.radius) ** self.ball.order * self.ball.weights)[order]
        left = 1 - np.append(0, np.cumsum(costs)[:-1])
        shares[order] = np.clip(left, 0, costs) / np.where(costs > 0, costs, 1) + (costs == 0)
        return shares
