"""Linear rows in independent mean-MAD coordinates: a box, and a ball or a budget."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.indexing import groups, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.bounds.log_mgf import best_scale
from dro_toolkit.bounds.mgf_majorants import sub_gaussian_variance
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.rules.independent.exposure import Exposure, SumBound


class BallBox(SumBound):
    """Split the sizes as ``u + v``: ``sum(u) + sqrt(2 log(1/eps)) ||sigma v||``. Safe.

    The part ``u`` is guarded on the whole range, and ``v`` by a sub-Gaussian tail. Each sign of a
    coefficient has its own ``sigma``, so the range may be skewed. One second-order cone a row.

    If ``shrunk``, ``u`` counts with its CVaR instead of the end of its range. The result is then
    never above the bound for any dependence.
    """

    name = "ball-box"
    reference = "Postek et al. (2018), Theorem 1"

    def __init__(self, shrunk: bool = False) -> None:
        self.shrunk = shrunk
        self.note = "The box is shrunk to the CVaR of each coordinate." * shrunk

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        box, sigma = self._box_and_sigma(terms)
        guarded = _guarded(terms, box, sigma, sizes)
        ball = np.sqrt(np.bincount(terms.row, (sigma * (sizes - guarded)) ** 2, terms.size))
        return np.bincount(terms.row, box * guarded, terms.size) + _radius(terms) * ball

    def counterpart(self, terms: Exposure, sizes: Vector) -> Counterpart:
        (box, sigma), variable = self._box_and_sigma(terms), cp.Variable(sizes.size, nonneg=True)
        guarded = Vector.of(variable)
        ball = row_norms((sizes - guarded) * sigma, terms.row, terms.size) * _radius(terms)
        pin = (variable, terms.source, lambda now: _guarded(terms, box, sigma, terms.sizes(now)))
        return Counterpart.of((guarded * box).add_up(terms.row, terms.size) + ball, pins=(pin,))

    def _box_and_sigma(self, terms: Exposure) -> tuple[Floats, Floats]:
        """What a unit of ``u`` costs for each term, and the sub-Gaussian scale of that term."""
        box = terms.cvar if self.shrunk else np.ones(len(terms.row))
        return box, np.sqrt(sub_gaussian_variance(terms.values, terms.weights))


class Budget(BallBox):
    """``||v|| <= sqrt(n) max(v)`` turns the ball into a budget, and the rule linear. Safe.

    It is chosen for models with integer variables, whose free solvers take no cones.
    """

    name = "budget"
    reference = "Bertsimas and Sim (2004), with the sigma of Postek et al. (2018)"

    def __init__(self) -> None:
        super().__init__(shrunk=True)

    def margin(self, terms: Exposure, sizes: Floats) -> Floats:
        # Raising max(sigma v) pays as long as the terms that it relieves outweigh the budget.
        box, sigma = self._box_and_sigma(terms)
        order = np.lexsort((-sigma * sizes, terms.row))
        worth, first = (box / sigma)[order], starts(np.bincount(terms.row, minlength=terms.size))
        before = np.cumsum(worth) - worth
        left = _budget(terms)[terms.row] - (before - before[first[terms.row]])
        return np.bincount(terms.row, np.clip(left, 0, worth) * (sigma * sizes)[order], terms.size)

    def counterpart(self, terms: Exposure, sizes: Vector) -> Counterpart:
        box, sigma = self._box_and_sigma(terms)
        guarded, largest = (
            Vector.of(cp.Variable(n, nonneg=True)) for n in (sizes.size, terms.size)
        )
        return Counterpart.of(
            (guarded * box).add_up(terms.row, terms.size) + largest * _budget(terms),
            [((sizes - guarded) * sigma - largest.take(terms.row)).expr() <= 0],
        )


def _radius(terms: Exposure) -> Floats:
    return np.sqrt(-2 * np.log(terms.eps))


def _budget(terms: Exposure) -> Floats:
    return _radius(terms) * np.sqrt(terms.dimension)


def _guarded(terms: Exposure, box: Floats, sigma: Floats, sizes: Floats) -> Floats:
    """The best ``u``: what is left of each size above ``alpha box / sigma^2``."""
    level, steepest = -np.log(terms.eps), box / sigma**2

    def divergence(alpha: Floats) -> Floats:
        slopes = np.minimum(sizes / alpha[terms.row], steepest)
        return np.bincount(terms.row, (sigma * slopes) ** 2 / 2, terms.size)

    all_ball = np.sqrt(np.bincount(terms.row, (sigma * sizes) ** 2, terms.size) / (2 * level))
    return np.maximum(sizes - best_scale(divergence, level, all_ball)[terms.row] * steepest, 0)


def row_norms(entries: Vector, row: Ints, size: int) -> Vector:
    """The Euclidean norm of each row's entries; ``row`` is sorted.

    Unlike `analysis.reductions.norms` it pads rows of like length with zeros, so that rows of many
    different lengths need only a few CVXPY atoms.
    """
    counts = np.bincount(row, minlength=size)
    place, by_length = np.arange(len(row)) - starts(counts)[row], []
    for _, at in groups(np.ceil(2 * np.log2(counts[row])).astype(np.int64)):
        rows, column = np.unique(row[at], return_inverse=True)
        height = int(counts[rows].max())
        flat = entries.take(at).add_up(column * height + place[at], height * len(rows))
        matrix = cp.reshape(flat.expr(), (height, len(rows)), order="F")
        by_length.append((rows, Vector.of(cp.norm(matrix, 2, axis=0))))
    return Vector.scatter(size, by_length)
