"""The moment problem of a scalar over cells: a linear programme for the MAD, a conic one else.

The unknowns are the mass of each cell, and for an interval the first two moments of the distance
from its near end. Distances are in units of the spread, and a far cell's unknowns are scaled up, so
that the solver sees numbers near 1.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.marginals import Marginal, VarianceMarginal
from dro_toolkit.conic import solvers
from dro_toolkit.errors import SolveError
from dro_toolkit.rules.scalar.linear.cells import Cells
from dro_toolkit.tolerances import TINY
from dro_toolkit.units.rows import largest_by_row

_BATCH = 250
"""The rows in one solve. A solver's tolerance is on their sum."""


class Solution(NamedTuple):
    """The worst case of each row, and the mass and the conditional mean of each of ``cells``."""

    values: Floats
    cells: Cells
    mass: Floats
    centre: Floats


class ScaledCells(NamedTuple):
    """A cell is ``z = mean + unit * (start + stride * y)``, for ``0 <= y <= length / stride``."""

    unit: Floats
    start: Floats
    length: Floats
    """Negative below the mean, 0 for a point, and possibly infinite."""
    stride: Floats
    """The length, capped at the distance from the mean or at 1, whichever is more."""
    shrink: Floats
    """The most mass that the spread allows so far out: the unit of the cell's unknowns."""


def worst_values(cells: Cells, sets: Marginal, eps: Floats | None = None) -> Floats:
    """The largest expectation of each row's payoff, or its largest CVaR at ``eps``."""
    size = len(sets.mean)
    cells = cells.take(np.argsort(cells.owner, kind="stable"))
    endless = _is_endless(cells, sets, eps is not None)
    cells = cells._replace(slope=cells.slope * ~endless[cells.owner])
    values = np.empty(size)
    for first in range(0, size, _BATCH):
        rows = np.arange(first, min(first + _BATCH, size))
        batch = cells.take(np.arange(*np.searchsorted(cells.owner, [first, first + _BATCH])))
        batch = batch._replace(owner=batch.owner - first)
        values[rows] = solve(batch, sets.take(rows), None if eps is None else eps[rows]).values
    return np.where(endless, np.inf, values)


def solve(cells: Cells, sets: Marginal, eps: Floats | None = None) -> Solution:
    """Solve rows with a finite worst case together. For CVaR, each cell has a twin in the tail."""
    size, squared = len(sets.mean), isinstance(sets, VarianceMarginal)
    if not squared:
        cells = at_ends(cells)
    counted = np.ones(len(cells.owner))
    if eps is not None:
        cells, counted = cells.joined(cells), np.append(1 / eps[cells.owner], 0 * counted)
    owner, known = cells.owner, np.isfinite(sets.spread)
    unit, start, length, stride, shrink = scale_cells(cells, sets)
    wide = np.flatnonzero(length)
    mass = cp.Variable(len(owner), nonneg=True)
    moments = [cp.Variable(len(wide), nonneg=True) for _ in range((1 + squared) * bool(wide.size))]

    def total(*weights: Floats) -> cp.Expression:
        """For each row, the sum over its cells of the weighted mass and moments."""
        places = (np.arange(len(owner)), wide, wide)
        return sum(
            sp.csr_array(((w * shrink)[at], (owner[at], np.arange(len(at)))), (size, len(at))) @ x
            for w, at, x in zip(weights, places, (mass, *moments), strict=False)
        )

    constraints = [total(np.ones(len(owner))) == 1, total(start, stride) == 0]
    if squared:
        spread = total(start**2, 2 * start * stride, stride**2)
    else:
        spread = total(np.abs(start) * known[owner], np.abs(stride) * known[owner])
    constraints.append(spread <= 1 if sets.at_most else spread == 1)
    if sets.beta is not None:
        constraints.append(total(1.0 * cells.upper) == sets.beta)
    if eps is not None:
        constraints.append(total(counted) == 1)
    if squared and wide.size:
        first, second = moments
        legs = cp.vstack([2 * first, mass[wide] - second])
        constraints.append(cp.SOC(mass[wide] + second, legs, axis=0))
        constraints.append(cp.multiply(stride[wide] / length[wide], second) <= first)

    base, central = np.zeros(size), start == 0
    base[owner[central]] = cells.value[central]
    gains = (cells.value - base[owner]) * counted, cells.slope * unit * stride * counted
    scale = largest_by_row(owner, np.abs(gains).max(axis=0) * shrink, size)
    gain = total(*(g / scale[owner] for g in gains))
    problem = cp.Problem(cp.Maximize(cp.sum(gain)), constraints)
    if not np.isfinite(solvers.solve(problem, "a sharp bound on a scalar")):
        raise SolveError(
            "The solve for a sharp bound on a scalar found no law. The spread may be within "
            "rounding of the largest that the range allows; set it to that, or lower it."
        )
    centre = cells.near.copy()
    if wide.size:
        centre[wide] += (unit * stride)[wide] * moments[0].value / (mass.value[wide] + TINY)
    return Solution(base + scale * gain.value, cells, mass.value * shrink, centre)


def scale_cells(cells: Cells, sets: Marginal) -> ScaledCells:
    """Express each cell in ``u = (z - mean) / spread``, where the spread is the MAD or the std."""
    unit = np.where(np.isfinite(sets.spread), sets.spread, 1.0)[cells.owner]
    start, length = (cells.near - sets.mean[cells.owner]) / unit, (cells.far - cells.near) / unit
    reach = np.maximum(np.abs(start), 1)
    shrink = 1 / reach ** (1 + isinstance(sets, VarianceMarginal))
    return ScaledCells(unit, start, length, np.clip(length, -reach, reach), shrink)


def at_ends(cells: Cells) -> Cells:
    """For the MAD, the mass of a finite interval may as well sit on its two ends."""
    finite = np.isfinite(cells.far) & (cells.far != cells.near)
    split = cells.take(finite)
    return cells.take(~finite).joined(split.at(split.near), split.at(split.far))


def _is_endless(cells: Cells, sets: Marginal, tail_only: bool) -> Mask:
    """With no bound on the spread, mass can go to both infinities for free."""
    rays = cells.take(np.isinf(cells.far))
    outward = rays.slope * np.sign(rays.far)
    gain = np.bincount(rays.owner, np.maximum(outward, 0) if tail_only else outward, len(sets.mean))
    return np.isinf(sets.spread) & (gain > 0)
