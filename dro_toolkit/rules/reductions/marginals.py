"""A maximum of affine pieces when only the marginals are restricted."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import pairs
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import multiplies_out, piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Discrete, Law, Mixture, comonotone
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.evaluate import minimisers
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task, completed
from dro_toolkit.set_data.supports import SupportData


class Marginals(Rule):
    """Share the offset of each piece among blocks whose dependence is unknown. Exact.

    ``sup E max_k (b_k + sum_j a_kj @ z_j)`` is the least value over ``c`` of
    ``max_k (b_k - sum_j c_kj) + sum_j sup E max_k (c_kj + a_kj @ z_j)``
    (Meilijson and Nadas 1979; Doan and Natarajan 2012). A block is a coordinate of a set with
    unknown dependence, or a whole `Uncertain`. There is one variable for each piece and each block
    that it touches; for mean-MAD blocks the counterpart is a linear programme.
    """

    name = "marginals"
    reference = "Meilijson and Nadas (1979)"
    needs = "a convex piecewise-linear expression under unknown dependence"
    limit = SizeLimit(12_000, "pairs of a piece and a coordinate", free=100)

    def applies(self, task: Task) -> Rows:
        found = task.form.touches.tocoo()
        rows = pairs(found.row, task.space.components[found.col])[0]
        several = np.bincount(rows, minlength=task.size) > 1
        return several.any() and several & np.isfinite(piece_counts(task.form))

    def size(self, task: Task) -> Floats:
        return piece_counts(task.form) * task.form.dimension * multiplies_out(task.form)

    def build(self, task: Task) -> Counterpart:
        return _Shares(task).counterpart()

    def law(self, task: Task) -> Law:
        self.require_size(task)
        shares = _Shares(task)
        (shares.offsets.value,) = minimisers(shares.counterpart(), shares.offsets)
        blocks = task.on(shares.blocks.frozen())
        affine, laws, free = pieces(task.form).form, [], []
        for block in (blocks.take(np.array([j])) for j in range(blocks.size)):
            own = block.form.touches.indices
            if isinstance(task.space.sets[task.space.block[own[0]]], SupportData):
                free.append(_worst_points(task, affine, own))
            else:
                laws.append(completed(block.law(), task, own).listed())
        return _best_coupling(affine, laws, free)


class _Shares:
    """The maximum over the pieces in each block, and what is left of the offsets."""

    def __init__(self, task: Task) -> None:
        self.task, space = task, task.space
        whole = pieces(task.form)
        centre = np.nan_to_num(space.mean)
        piece, cols, values = whole.form.linear.entries
        self.row, _, block = pairs(whole.owner[piece], space.components[cols])
        share_block, share_piece, share = pairs(block, piece)
        # Pieces that miss a block all have the share 0 in it. If none does, the first one has.
        present = np.bincount(share_block)
        missed = present < whole.counts[self.row]
        is_first = np.diff(share_block, prepend=-1) > 0
        free = np.flatnonzero(~is_first | missed[share_block])
        self.offsets = cp.Variable(max(len(free), 1))
        offsets = Vector.of(self.offsets).take(np.arange(len(free))).add_up(free, len(share_block))

        linear = Matrix.of((len(share_block), space.size), share, cols, values)
        shares = Form(space, offsets - linear.dot(centre), linear)
        place: Ints = np.arange(shares.size) + (np.cumsum(missed) - missed)[share_block]
        counts = present + missed
        self.blocks = shares.add_up(place, int(counts.sum())).largest(counts)
        left = at_point(whole.form, centre) - offsets.add_up(share_piece, whole.form.size)
        self.rest = at_point(Form.free(space, left).largest(whole.counts), centre)

    def counterpart(self) -> Counterpart:
        blocks = self.task.on(self.blocks).counterpart()
        return blocks.add_up(self.row, self.task.size) + self.rest


def _worst_points(task: Task, affine: Form, own: Ints) -> list[Discrete]:
    """For a block that is known by its support only, the worst point for each piece."""
    piece, cols, slopes = affine.linear.entries
    linear = Matrix.of((affine.size, task.space.size), piece, cols, slopes * np.isin(cols, own))
    alone = task.on(Form(task.space, Vector.zeros(affine.size), linear))
    whole = np.flatnonzero(task.space.components == task.space.components[own[0]])
    singles = (alone.take(np.array([k])) for k in range(affine.size))
    found = (completed(one.law(), task, whole).listed() for one in singles)
    return [Discrete(own, law.embedded(task.space.size)[:1, own], np.ones(1)) for law in found]


def _best_coupling(affine: Form, laws: list[Discrete], free: list[list[Discrete]]) -> Law:
    """Couple the laws so that the expected maximum of the rows of ``affine`` is largest."""
    slopes, offsets = affine.linear.value.toarray(), affine.offset.value
    for points in free:
        offsets = offsets + [slopes[k, p.coordinates] @ p.points[0] for k, p in enumerate(points)]
    masses = cp.Variable(affine.size, nonneg=True)
    given = [cp.Variable((affine.size, len(law.weights)), nonneg=True) for law in laws]
    gains = [slopes[:, law.coordinates] @ law.points.T * law.weights for law in laws]
    scale = max(np.abs(offsets).max(), *(np.abs(gain).max() for gain in gains), 1e-300)
    gain = offsets @ masses + sum(cp.vdot(g, q) for g, q in zip(gains, given, strict=True))
    constraints = [cp.sum(masses) == 1, *(cp.sum(q, axis=0) == 1 for q in given)]
    constraints += [q @ law.weights == masses for q, law in zip(given, laws, strict=True)]
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")
    used = np.flatnonzero(masses.value > 1e-12)
    conditional = [
        comonotone(
            [
                replace(law, weights=np.maximum(q.value[k], 0) * law.weights + 1e-300)
                for q, law in zip(given, laws, strict=True)
            ]
            + [points[k] for points in free]
        )
        for k in used
    ]
    return Mixture(conditional, masses.value[used]).listed()
