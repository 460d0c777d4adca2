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
from dro_toolkit.tolerances import TINY

_LEAST_MASS = 1e-12
"""A piece that is the largest with a smaller probability is left out of the law."""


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
        touched = task.form.touches.tocoo()
        rows = pairs(touched.row, task.space.components[touched.col])[0]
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
        affine, laws, worst_points = pieces(task.form).form, [], []
        for block in blocks.single_rows():
            coordinates = block.form.touches.indices
            if isinstance(task.space.sets[task.space.block[coordinates[0]]], SupportData):
                worst_points.append(_worst_points(task, affine, coordinates))
            else:
                laws.append(completed(block.law(), task, coordinates).listed())
        return _best_coupling(affine, laws, worst_points)


class _Shares:
    """The two sides of the identity of `Marginals`, with the variable ``offsets`` for ``c``.

    ``blocks`` has the row ``max_k (c_kj + a_kj @ z_j)`` for each block ``j``; ``row`` says whose
    it is. ``rest`` is ``max_k (b_k - sum_j c_kj)``. Coordinates are measured from their means.
    """

    def __init__(self, task: Task) -> None:
        self.task, space = task, task.space
        affine_pieces = pieces(task.form)
        centre = np.nan_to_num(space.mean)
        piece, cols, values = affine_pieces.form.linear.entries
        self.row, _, block = pairs(affine_pieces.owner[piece], space.components[cols])
        share_block, share_piece, share = pairs(block, piece)
        # Pieces that miss a block all have the share 0 in it. If none does, the first one has.
        present = np.bincount(share_block)
        missed = present < affine_pieces.counts[self.row]
        is_first = np.diff(share_block, prepend=-1) > 0
        free = np.flatnonzero(~is_first | missed[share_block])
        self.offsets = cp.Variable(max(len(free), 1))
        offsets = Vector.of(self.offsets).take(np.arange(len(free))).add_up(free, len(share_block))

        linear = Matrix.of((len(share_block), space.size), share, cols, values)
        shares = Form(space, offsets - linear.dot(centre), linear)
        place: Ints = np.arange(shares.size) + (np.cumsum(missed) - missed)[share_block]
        counts = present + missed
        self.blocks = shares.add_up(place, int(counts.sum())).largest(counts)
        shared = offsets.add_up(share_piece, affine_pieces.form.size)
        left = at_point(affine_pieces.form, centre) - shared
        self.rest = at_point(Form.free(space, left).largest(affine_pieces.counts), centre)

    def counterpart(self) -> Counterpart:
        blocks = self.task.on(self.blocks).counterpart()
        return blocks.add_up(self.row, self.task.size) + self.rest


def _worst_points(task: Task, affine: Form, block: Ints) -> list[Discrete]:
    """For a block that is known by its support only, the worst point for each piece."""
    space, (piece, cols, slopes) = task.space, affine.linear.entries
    linear = Matrix.of((affine.size, space.size), piece, cols, slopes * np.isin(cols, block))
    alone = task.on(Form(space, Vector.zeros(affine.size), linear))
    component = np.flatnonzero(space.components == space.components[block[0]])
    laws = (completed(row.law(), task, component).listed() for row in alone.single_rows())
    return [Discrete(block, law.embedded(space.size)[:1, block], np.ones(1)) for law in laws]


def _best_coupling(affine: Form, laws: list[Discrete], worst_points: list[list[Discrete]]) -> Law:
    """Couple the laws so that the expected maximum of the rows of ``affine`` is largest.

    A linear programme gives each piece a probability, and each law a conditional law given that
    piece. A block without a law takes ``worst_points[block][piece]``.
    """
    slopes, offsets = affine.linear.value.toarray(), affine.offset.value
    for points in worst_points:
        offsets = offsets + [slopes[k, p.coordinates] @ p.points[0] for k, p in enumerate(points)]
    masses = cp.Variable(affine.size, nonneg=True)
    given = [cp.Variable((affine.size, len(law.weights)), nonneg=True) for law in laws]
    gains = [slopes[:, law.coordinates] @ law.points.T * law.weights for law in laws]
    scale = max(np.abs(offsets).max(), *(np.abs(gain).max() for gain in gains), TINY)
    gain = offsets @ masses + sum(cp.vdot(g, q) for g, q in zip(gains, given, strict=True))
    constraints = [cp.sum(masses) == 1, *(cp.sum(q, axis=0) == 1 for q in given)]
    constraints += [q @ law.weights == masses for q, law in zip(given, laws, strict=True)]
    solvers.solve(cp.Problem(cp.Maximize(gain / scale), constraints), "a worst-case law")
    used = np.flatnonzero(masses.value > _LEAST_MASS)
    conditional = [
        comonotone(
            [
                replace(law, weights=np.maximum(q.value[k], 0) * law.weights + TINY)
                for q, law in zip(given, laws, strict=True)
            ]
            + [points[k] for points in worst_points]
        )
        for k in used
    ]
    return Mixture(conditional, masses.value[used]).listed()
