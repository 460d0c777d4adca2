"""The kinds of dispersion: what their multipliers cost, and the conjugates that they allow.

Each acts on ``width`` standardised coordinates ``u`` with mean zero. Multipliers make a convex
penalty ``phi(u)`` of it, one for each row of a task.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.conic import ConicForm, conic_form, dual_variables
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.homogeneity import balanced
from dro_toolkit.set_data.mean_dispersion import DispersionData

_COMPILED: WeakKeyDictionary[DispersionData, Conic] = WeakKeyDictionary()


class Penalty(NamedTuple):
    cost: cp.Expression
    """The largest ``E phi`` of each row."""
    conjugate: cp.Expression | float
    """For each region, at least ``sup slopes @ u - phi(u)``."""
    constraints: list[cp.Constraint]
    multipliers: list[cp.Variable]


class Dispersion(Protocol):
    @property
    def width(self) -> int: ...

    def penalty(self, owner: Ints, slopes: cp.Expression, signs: Floats) -> Penalty:
        """Region ``k`` belongs to row ``owner[k]``; a nonzero in ``signs`` fixes that of ``u``."""


@dataclass(frozen=True)
class Covariance:
    """``E outer(u, u)`` is at most the identity (van Eekelen 2024, Corollary 1)."""

    width: int

    def penalty(self, owner: Ints, slopes: cp.Expression, signs: Floats) -> Penalty:
        bends = [cp.Variable((self.width, self.width), symmetric=True) for _ in np.unique(owner)]
        conjugate, constraints = cp.Variable(len(owner)), []
        for row, bend in enumerate(bends):
            own = np.flatnonzero(owner == row)
            together = (self.width + len(own)) ** 4 <= len(own) * max((self.width + 1) ** 4, 1e4)
            for chosen in [own] if together else own[:, None]:
                corner, gaps = cp.Variable((len(chosen),) * 2, symmetric=True), slopes[chosen] / 2
                constraints.append(cp.bmat([[bend, gaps.T], [gaps, corner]]) >> 0)
                constraints.append(
                    cp.vec(corner, order="C")[:: len(chosen) + 1] <= conjugate[chosen]
                )
        return Penalty(cp.hstack([cp.trace(bend) for bend in bends]), conjugate, constraints, bends)


@dataclass(frozen=True)
class Variances:
    """``E u^2 <= 1`` for each coordinate."""

    width: int

    def penalty(self, owner: Ints, slopes: cp.Expression, signs: Floats) -> Penalty:
        bends, parts = cp.Variable((owner.max() + 1, self.width)), cp.Variable(slopes.shape)
        bend, part, slope = (cp.vec(x, order="C") for x in (bends[owner], parts, slopes))
        cone = cp.SOC(bend + part, cp.vstack([slope, bend - part]), axis=0)
        return Penalty(cp.sum(bends, axis=1), cp.sum(parts, axis=1), [cone], [bends])


@dataclass(frozen=True)
class Deviations:
    """``E abs(u) <= 1`` where ``known`` (van Eekelen 2024, Corollary 2).

    A coordinate whose sign is fixed in every region may have a negative multiplier, which makes
    its MAD an equality.
    """

    known: tuple[bool, ...]

    @property
    def width(self) -> int:
        return len(self.known)

    def penalty(self, owner: Ints, slopes: cp.Expression, signs: Floats) -> Penalty:
        prices = cp.Variable((owner.max() + 1, self.width))
        room, flat = cp.vec(prices[owner], order="C"), cp.vec(slopes, order="C")
        sides = [(sign, np.flatnonzero(signs.ravel() != -sign)) for sign in (-1, 1)]
        constraints = [sign * flat[at] <= room[at] for sign, at in sides]
        if not all(self.known):
            constraints.append(prices[:, np.flatnonzero(np.logical_not(self.known))] == 0)
        return Penalty(cp.sum(prices, axis=1), 0.0, constraints, [prices])


@dataclass(frozen=True, eq=False)
class Conic:
    """``E w <= bound`` for some ``w`` with ``(u, w)`` in ``epigraph`` (van Eekelen, Theorem 3)."""

    width: int
    epigraph: ConicForm
    bound: Floats

    @classmethod
    def of(cls, own: DispersionData) -> Conic:
        """In the units of ``own.spread``, on the coordinates that vary."""
        if own not in _COMPILED:
            moving = np.flatnonzero(own.lower < own.upper)
            u, w = cp.Variable(len(moving)), cp.Variable(len(own.bound))
            z = own.mean + np.diag(own.spread)[:, moving] @ u
            dispersion = cp.vec(
                own.dispersion(cp.reshape(z, own.dispersion.z.shape, order="C")), order="C"
            )
            unit = np.where(own.slack > 0, own.slack, 1.0)
            above = (balanced(dispersion, u) - (own.bound - own.slack)) / unit
            _COMPILED[own] = cls(len(moving), conic_form([u, w], [above <= w]), own.slack / unit)
        return _COMPILED[own]

    def penalty(self, owner: Ints, slopes: cp.Expression, signs: Floats) -> Penalty:
        matrix, columns = self.epigraph.matrix.tocsc(), self.epigraph.columns
        prices = cp.Variable((owner.max() + 1, len(self.bound)))
        flat, constraints = dual_variables(self.epigraph.cones, len(owner))
        duals = flat.expr((len(owner), self.epigraph.cones.size))
        constraints.append(duals @ matrix[:, columns] == cp.hstack([slopes, -prices[owner]]))
        if (others := np.setdiff1d(np.arange(matrix.shape[1]), columns)).size:
            constraints.append(duals @ matrix[:, others] == 0)
        return Penalty(prices @ self.bound, duals @ self.epigraph.offset, constraints, [prices])
