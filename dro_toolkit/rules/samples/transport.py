"""A convex function over a Wasserstein ball on a box."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.reductions import dual_norms, largest
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.settings import NeedsNumbersError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.laws import worst_law
from dro_toolkit.rules.samples.empirical import at_samples, by_radius, sample_average
from dro_toolkit.rules.samples.laws import law_of_moves
from dro_toolkit.rules.samples.lipschitz import TOO_STEEP
from dro_toolkit.rules.samples.moves import (
    Moves,
    is_separable,
    options_per_sample,
    separable_summands,
)
from dro_toolkit.set_data.transport import WassersteinData


class Transport(Rule):
    """``min over p >= 0 of radius p + mean_i sup_z (f(z) - p |z - z_i|)``. Exact.

    For affine pieces the inner supremum has a dual (Mohajerin Esfahani and Kuhn 2018, Corollary
    5.1). Under the 1-norm its multipliers are the same for all samples, parts of ``f`` on different
    coordinates are treated apart, and any convex part is largest where each coordinate either stays
    or goes to an end of its range.

    For affine pieces this is the counterpart of the event-wise core, but with far fewer variables.
    """

    name = "wasserstein"
    reference = "Mohajerin Esfahani and Kuhn (2018), Theorem 4.2"
    needs = "a convex piecewise-linear expression, or under the 1-norm any convex one"
    limit = SizeLimit(200_000, "pairs of a sample and a piece or a move", quick=20_000)

    def applies(self, task: Task) -> Rows:
        return task.form.convex & (is_separable(task) | np.isfinite(piece_counts(task.form)))

    def size(self, task: Task) -> Floats:
        summands, row = separable_summands(task)
        choices = options_per_sample(task, summands, row)
        return np.bincount(row, choices.number * choices.exponential, task.size) * len(
            task.set.samples
        )

    def build(self, task: Task) -> Counterpart:
        (summands, row), price = (
            separable_summands(task),
            Vector.of(cp.Variable(task.size, nonneg=True)),
        )
        by_pieces, shared = (
            options_per_sample(task, summands, row).by_pieces,
            is_separable(task)[row],
        )
        if task.set.setting is not None and not by_pieces.all():
            raise NeedsNumbersError  # At radius 0 the loss need not be finite at the ends.
        # Far from the origin the affine parts are large, and would swamp the solver's accuracy.
        level = summands.linear.dot(task.set.center)
        summands, offset, gains = (
            summands - level,
            task.form.offset + level.add_up(row, task.size),
            [],
        )
        for chosen, build in (
            (by_pieces & shared, _shared_multipliers),
            (by_pieces & ~shared, _multipliers_by_sample),
            (~by_pieces, _best_moves),
        ):
            if (at := np.flatnonzero(chosen)).size:
                gains.append((row[at], build(summands.take(at), price.take(row[at]), task.set)))
        return (
            Counterpart.gather(task.size, gains)
            + by_radius(Counterpart.of(price), task.set)
            + offset
        )

    def law(self, task: Task) -> Law:
        if piece_counts(task.form)[0] <= 64 or not is_separable(task)[0]:
            self.require_size(task)
            return worst_law(task)
        return law_of_moves(separable_summands(task)[0], task.set)


def _shared_multipliers(form: Form, price: Vector, ball: WassersteinData) -> Counterpart:
    """A coordinate whose slope exceeds the price gains the excess all the way to its end."""
    affine, space = pieces(form), form.space
    piece, cols, slopes = affine.form.linear.entries
    raised, constraints = [affine.form], []
    for sign, ends, never in (
        (1.0, space.upper, slopes.signs[1]),
        (-1.0, space.lower, slopes.signs[0]),
    ):
        excess, finite = slopes * sign - price.take(affine.owner[piece]), np.isfinite(ends[cols])
        if (at := np.flatnonzero(~finite & ~never)).size:
            constraints.append(excess.take(at).expr() <= 0)
        if (at := np.flatnonzero(finite & ~never)).size:
            room = Form(space, Vector.of(ends[cols[at]]), -Matrix.selector(cols[at], space.size))
            gain = (room * sign).times(Vector.of(cp.pos(excess.take(at).expr())))
            raised.append(gain.add_up(piece[at], affine.form.size))
    best = Form.sum(raised).largest(affine.counts)
    return Counterpart.of(sample_average(best, ball), constraints)


def _multipliers_by_sample(form: Form, price: Vector, ball: WassersteinData) -> Counterpart:
    """Each pair of a piece and a sample has multipliers for the ends of the ranges."""
    affine, n = pieces(form), len(ball.samples)
    piece, cols, slopes = affine.form.linear.entries
    counts = np.bincount(piece, minlength=affine.form.size)
    guard(10 * n * len(cols))
    values, pair_piece = at_samples(affine.form, ball.samples)
    pair, entry = owners(counts[pair_piece]), ranges(starts(counts)[pair_piece], counts[pair_piece])
    left, seen = slopes.take(entry), ball.samples[pair % n, cols[entry]]
    for sign, ends, never in (
        (1.0, ball.upper, slopes.signs[1]),
        (-1.0, ball.lower, slopes.signs[0]),
    ):
        if (at := np.flatnonzero((np.isfinite(ends[cols]) & ~never)[entry])).size:
            multipliers = Vector.of(cp.Variable(len(at), nonneg=True))
            left -= (multipliers * sign).add_up(at, left.size)
            room = sign * (ends[cols[entry[at]]] - seen[at])
            values += (multipliers * room).add_up(pair[at], values.size)
    sloped, position = np.unique(pair, return_inverse=True)
    sizes = dual_norms(left, position, len(sloped), ball.norm)
    constraint = (sizes - price.take(affine.owner[pair_piece[sloped]])).expr() <= 0
    cell = affine.owner[pair_piece] * n + np.arange(values.size) % n
    order = np.argsort(cell, kind="stable")
    best = largest(values.take(order), cell[order], form.size * n) * np.tile(
        ball.weights, form.size
    )
    return Counterpart.of(best.add_up(np.arange(best.size) // n, form.size), [constraint])


def _best_moves(form: Form, price: Vector, ball: WassersteinData) -> Counterpart:
    moves, n = Moves(form, ball), len(ball.samples)
    values = Counterpart.of(moves.values())
    net = values.value - price.take(moves.cell // n) * moves.distance
    best = largest(net, moves.cell, form.size * n) * np.tile(ball.weights, form.size)
    rays = moves.recession_slopes()
    bounded = [(rays.slopes - price.take(rays.row)).expr() <= 0] if rays.row.size else []
    endless = np.concatenate([rays.row[rays.infinite], moves.cell[values.endless] // n])
    return Counterpart.of(
        best.add_up(np.arange(best.size) // n, form.size),
        rays.constraints + bounded,
        infinite=np.bincount(endless, minlength=form.size) > 0,
        why=values.why or TOO_STEEP,
    )
