"""Maxima of affine pieces over a Wasserstein ball of order 2, or with labels."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import groups, incidence, owners, pairs, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.reductions import largest
from dro_toolkit.analysis.rewriting import holding
from dro_toolkit.analysis.rule_atoms import Select
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Mixture, comonotone
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.settings import growing
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.reductions.splitting import linked
from dro_toolkit.rules.samples.cases import SampleCases, Steepness, scaled_slopes
from dro_toolkit.set_data.transport import TransportData, lengths
from dro_toolkit.tolerances import TINY

_NO_SHARE = 1e-7
"""A share of a sample that is the solver's error."""
_NO_MOVE = 1e-5
"""The part of the radius that a share without mass may take through that error."""
_FAR_SHARE = 1e-6
"""The share of a sample that is sent far away when the worst case is only approached."""


class PricedMoves(Rule):
    """``min over p >= 0 of p radius^order + E_i sup_z (f(z) - p |z - z_i|^order)``. Exact.

    For a piece of ``f`` with slope ``a``, the inner supremum is its value at the sample plus
    ``|a|^2 / 4p`` for order 2, in the dual norm. For order 1 it adds nothing, but needs
    ``|a| <= p``. Multipliers for the ends of the ranges take a part of ``a``. If the order equals
    the norm the cost is a sum over the coordinates, so terms that share none are treated apart.
    """

    name = "wasserstein"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 4.2; Gao and Kleywegt (2023)"
    needs = "a convex piecewise-linear expression"
    limit = SizeLimit(200_000, "pairs of a sample and a piece")

    def applies(self, task: Task) -> Rows:
        cases = SampleCases.of(task)
        return cases.in_all(np.isfinite(piece_counts(cases.form)))

    def size(self, task: Task) -> Floats:
        cases = SampleCases.of(task)
        summands, row = _summands(cases.form, task.set)
        counts = piece_counts(summands)
        sizes = counts * (multiplies_out(summands) & (counts > 9))
        sizes = sizes * np.bincount(cases.case)[row % cases.total]
        return np.bincount(row // cases.total, sizes, task.size)

    def build(self, task: Task) -> Counterpart:
        ball, options = task.set, _Options.of(task)
        values, slopes, variant = within_box(options.affine, options.piece, options.point, ball)
        price = Vector.of(cp.Variable(task.size, nonneg=True))
        row = np.zeros(slopes.size, dtype=np.int64)
        row[variant] = options.row[options.cell]
        steepness, sloped = Steepness.of(slopes, ball), scaled_slopes(slopes, ball).counts > 0
        at, constraints = np.flatnonzero(sloped), []
        rises = steepness.by_row.take(at) * ball.radius
        if at.size and ball.order == 1:
            constraints.append((rises - price.take(row[at])).expr() <= 0)
        elif at.size:
            gains = growing(squares_over(rises, price.take(row[at])), ball.setting)
            constraints = gains.constraints
            values += gains.value.add_up(at, slopes.size).take(variant)
        best = largest(values, options.cell, len(options.row)) * ball.weights[options.sample]
        total = Counterpart.of(best.add_up(options.row, task.size), constraints)
        return total + growing(Counterpart.of(price), ball.setting)

    def law(self, task: Task) -> Law | None:
        self.require_size(task)
        return None if holding(task.form, Select).any() else _primal_law(task)


class BoxedPieces(NamedTuple):
    """Each option has a value, and its moves pay for the row ``variant`` of ``slopes``."""

    values: Vector
    slopes: Matrix
    variant: Ints


def within_box(
    affine: Form, piece: Ints, point: Ints, ball: TransportData, points: Floats | None = None
) -> BoxedPieces:
    """Pieces at samples, or at other ``points``, with multipliers for the ends of the ranges.

    A multiplier takes a part of a slope, which then gains all the room up to the end. Samples
    share theirs if the cost is linear in each coordinate.
    """
    points = ball.samples if points is None else points
    values, walls = at(affine, piece, points, point), ball.walls(points)
    stopped = affine.touching(ball.walled)[piece] & np.logical_or(*walls)[point].any(axis=1)
    apart = stopped & (ball.order > 1 or ball.norm > 1)
    of_variant, _, variant = pairs(piece, (point + 1) * apart)
    guard(affine.dimension[of_variant].sum() * 10 * apart.any())
    slopes = affine.linear.take(of_variant)
    rows, cols, entries = slopes.entries
    counts, option = np.bincount(rows, minlength=slopes.size), np.flatnonzero(stopped)
    guard(counts[variant[option]].sum())
    entry = ranges(starts(counts)[variant[option]], counts[variant[option]])
    option = np.repeat(option, counts[variant[option]])
    for sign, ends, wall, never in zip(
        (-1.0, 1.0), (ball.lower, ball.upper), walls, entries.signs, strict=True
    ):
        binds = wall[point[option], cols[entry]] & ~never[entry]
        used, position = np.unique(entry[binds], return_inverse=True)
        if used.size:
            spread, col = ball.spread[cols[used]], cols[entry[binds]]
            multipliers = Vector.of(cp.Variable(len(used), nonneg=True)) * (1 / spread)
            room = sign * (ends[col] - points[point[option[binds]], col])
            values += (multipliers.take(position) * room).add_up(option[binds], values.size)
            shape = (slopes.size, slopes.width)
            slopes -= Matrix.of(shape, rows[used], cols[used], multipliers * sign)
    return BoxedPieces(values, slopes, variant)


def squares_over(sizes: Vector, prices: Vector) -> Counterpart:
    """``sizes^2 / (4 prices)`` for convex ``sizes >= 0`` and affine ``prices``, kept ``>= 0``."""
    bounds, ratios = UpperBounds(), Vector.of(cp.Variable(sizes.size))
    legs = cp.vstack([(ratios - prices).expr(), bounds.affine(sizes).expr()])
    return bounds.attach(ratios).subject_to([cp.SOC((ratios + prices).expr(), legs, axis=0)])


def _summands(form: Form, ball: TransportData) -> tuple[Form, Ints]:
    """The rows in parts on different coordinates, if the cost allows; and the row of each."""
    every = np.arange(form.size)
    if ball.norm != ball.order or not multiplies_out(form).any():
        return form, every
    terms, owner = form.summands(with_linear=True)
    labels = 1 + linked(terms, owner, np.arange(form.space.size))
    labels *= multiplies_out(form)[owner] & np.isin(labels, labels[~terms.is_affine])
    row, _, group = pairs(np.append(owner, every), np.append(labels, 0 * every))
    offsets = form.offset.add_up(group[len(owner) :], len(row))
    return terms.add_up(group[: len(owner)], len(row)) + offsets, row


class _Options(NamedTuple):
    """A *cell* is a summand of a ``row`` at a ``sample``, and an *option* a ``piece`` in a cell."""

    affine: Form
    row: Ints
    sample: Ints
    cell: Ints
    piece: Ints

    @classmethod
    def of(cls, task: Task) -> _Options:
        cases = SampleCases.of(task)
        summands, row = _summands(cases.form, task.set)
        affine, (summand, sample) = pieces(summands), cases.cells(row)
        counts = affine.counts[summand]
        piece = ranges(affine.first[summand], counts)
        return cls(affine.form, row[summand] // cases.total, sample, owners(counts), piece)

    @property
    def point(self) -> Ints:
        """The sample of each option."""
        return self.sample[self.cell]


def _primal_law(task: Task) -> Law:
    """Each option takes a share of its sample; ``moves`` are these times their moves, in radii."""
    ball, options = task.set, _Options.of(task)
    seen, weight, count = (
        ball.samples[options.point],
        ball.weights[options.point],
        len(options.cell),
    )
    values = at(options.affine, options.piece, ball.samples, options.point).value
    slopes = (scaled_slopes(options.affine.linear, ball).value * ball.radius)[options.piece]
    option, col = slopes.nonzero()
    if not len(option):
        return ball.member(np.arange(ball.size))
    place = np.arange(len(option)) - np.searchsorted(option, option)
    shares, moves = cp.Variable(count, nonneg=True), cp.Variable((count, place.max() + 1))
    steps, unit, costs = moves[option, place], ball.radius * ball.scale[col], cp.Variable(count)
    cells = incidence(options.cell, np.arange(count), (len(options.row), count))
    constraints = [cells @ shares == 1, weight @ costs <= 1]
    if ball.order == 1:
        constraints.append(lengths(moves, ball.norm) <= costs)
    else:
        sizes = cp.Variable(count)
        constraints.append(lengths(moves, ball.norm) <= sizes)
        constraints.append(cp.SOC(costs + shares, cp.vstack([costs - shares, 2 * sizes]), axis=0))
    for sign, ends in ((-1, ball.lower), (1, ball.upper)):
        if (finite := np.flatnonzero(np.isfinite(ends[col]))).size:
            room = (sign * (ends[col] - seen[option, col]) / unit)[finite]
            constraints.append(sign * steps[finite] <= cp.multiply(room, shares[option[finite]]))
    top = np.full(len(options.row), -np.inf)
    np.maximum.at(top, options.cell, values)
    rates = np.ravel(slopes[option, col])
    gain = (weight * (values - top[options.cell])) @ shares + (weight[option] * rates) @ steps
    best = cp.Maximize(gain / max(np.abs(rates).max(), TINY))
    solvers.solve(cp.Problem(best, constraints), "a worst-case law")

    mass, moved = np.maximum(shares.value, 0), np.zeros(seen.shape)
    moved[option, col] = steps.value * unit
    length = np.linalg.norm(moved / np.where(ball.labels, 1, ball.scale), ball.norm, axis=1)
    light = mass <= _NO_SHARE
    escapes = light & (weight * length > _NO_MOVE * ball.radius) & (ball.order == 1)
    mass = np.where(escapes, _FAR_SHARE, mass * ~light)
    points = seen + moved / np.where(mass > 0, mass, 1)[:, None]
    points = np.clip(points, ball.lower, ball.upper)
    by_sample: list[list[Discrete]] = [[] for _ in ball.samples]
    for cell, chosen in groups(options.cell):
        kept, sample = chosen[mass[chosen] > 0], options.sample[cell]
        changed = np.flatnonzero((points[kept] != ball.samples[sample]).any(axis=0))
        by_sample[sample].append(Discrete(changed, points[kept][:, changed], mass[kept]))
    for laws, sample in zip(by_sample, ball.samples, strict=True):
        rest = np.setdiff1d(np.arange(ball.size), np.concatenate([law.coordinates for law in laws]))
        laws.append(Discrete(rest, sample[None, rest], np.ones(1)))
    return Mixture([*map(comonotone, by_sample)], ball.weights, not escapes.any()).listed()
