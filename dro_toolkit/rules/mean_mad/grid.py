"""What the mean-MAD rules share: grids of scenarios, and the mass at infinite ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import combinations, owners, products, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.analysis.scenarios import at, guard
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.task import Task

FIXED_DISCOUNT = 9
"""Scenarios without variables are plain arithmetic, so nine count as one against a limit."""

_CONDITIONAL = (
    "Finite only at decisions that stop the growth along the unbounded support; if there is none, "
    "the problem is infeasible. Finite lower and upper ends lift this."
)


class Grid(NamedTuple):
    """For each row of a form, every combination of the points of the coordinates it touches."""

    row: Ints
    """The row of the form that each scenario belongs to, sorted."""
    probability: Floats
    points: sp.csr_array
    """One scenario a row. The stored entries are the coordinates that the row touches."""
    option: Ints
    """The column of the table of points behind each stored entry."""

    def values(self, form: Form) -> Vector:
        """The value of its row in each scenario."""
        return at(form, self.row, self.points)

    def expectation(self, form: Form) -> Vector:
        """The expectation of each row."""
        return (self.values(form) * self.probability).add_up(self.row, form.size)


def is_independent(task: Task) -> Mask:
    """Which rows touch independent coordinates only, as one that touches a single one does."""
    return (task.form.dimension == 1) | task.set.independent


def is_bounded(task: Task) -> Mask:
    """Which rows touch only coordinates with two finite ends."""
    return ~task.form.touching(np.isinf(task.space.upper - task.space.lower))


def is_separable(form: Form) -> Mask:
    """Which rows are a sum of terms of one coordinate each."""
    return form.every(lambda term: term.dimension == 1)


def grid_sizes(form: Form, weights: Floats) -> Floats:
    """How many scenarios each row has."""
    options = np.count_nonzero(weights, axis=1)[form.touches.indices]
    return products(owners(form.dimension), options, form.size)


def discounted(form: Form, sizes: Floats) -> Floats:
    """Sizes as they count against a limit."""
    return np.where(form.numeric, sizes / FIXED_DISCOUNT, sizes)


def grid(form: Form, points: Floats, weights: Floats) -> Grid:
    """The product of the laws in the rows of ``points`` and ``weights``, without zero weights."""
    guard(grid_sizes(form, weights) @ form.dimension)
    coordinates = form.touches.indices
    options = np.count_nonzero(weights, axis=1)[coordinates]
    row, _, item, choice = combinations(owners(form.dimension), options, form.size)
    coordinate = coordinates[item]
    option = np.argsort(weights == 0, axis=1, kind="stable")[coordinate, choice]
    indptr = starts(form.dimension[row])
    matrix = sp.csr_array((points[coordinate, option], coordinate, indptr), (len(row), len(points)))
    probability, filled = np.ones(len(row)), form.dimension[row] > 0
    probability[filled] = np.multiply.reduceat(weights[coordinate, option], indptr[:-1][filled])
    return Grid(row, probability, matrix, option)


def ray_term(form: Form, rays: Floats) -> Counterpart:
    """``sum of rays[i] @ (slope along -e_i, slope along e_i)`` for each convex row.

    This is the limit of what the mass at an end adds when that end moves to infinity, under any
    dependence. An infinite ray, from a MAD that is not known, asks for two slopes that cancel.
    """
    if not rays.any() or not form.touching(rays.sum(axis=1) > 0).any():
        return Counterpart.of(Vector.zeros(form.size))
    row, coordinate = owners(form.dimension), form.touches.indices
    pair, side = np.nonzero(rays[coordinate])
    shape, count = (len(pair), len(rays)), np.arange(len(pair) + 1)
    directions = sp.csr_array((2.0 * side - 1, coordinate[pair], count), shape)
    slopes = Slopes()
    values, steep = slopes.along(form, row[pair], directions)
    weights = rays[coordinate[pair], side]
    unknown = np.isinf(weights)
    infinite = np.bincount(row[pair[steep]], minlength=form.size) > 0
    infinite[row[slopes.nonpositive((values * unknown).add_up(pair, len(row)))]] = True
    return Counterpart.of(
        (values * np.where(unknown, 0, weights)).add_up(row[pair], form.size),
        slopes.constraints,
        infinite=infinite,
        why="on an unbounded support, a mean and a MAD do not hold back a function that grows "
        "this fast. Give the set finite lower and upper ends, or state a MAD or a variance.",
        note=_CONDITIONAL if slopes.constraints else "",
    )
