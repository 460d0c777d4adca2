"""The laws whose mean and covariance lie in a ball of the Gelbrich distance.

They are the laws of ``z = center + factor @ u + radius * v``, where ``u`` has mean zero and the
identity as its covariance, ``E norm(v)^2 <= 1``, and the two may depend on each other in any way
(Gelbrich 1990; Nguyen, Shafieezadeh-Abadeh, Filipovic and Kuhn 2021).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.distributions.base import Law
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.completions import with_missing_covariance
from dro_toolkit.set_data.description import Description, DescriptionSize, Focus
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.second_moments import ChebyshevData


@dataclass(frozen=True, eq=False, kw_only=True)
class GelbrichData(SetData):
    """``nominal`` has the laws of ``center + factor @ u``. The radius is positive."""

    name: str = "Gelbrich"
    nominal: ChebyshevData
    radius: float

    @classmethod
    def of(cls, nominal: ChebyshevData, radius: float) -> GelbrichData:
        ends = np.full(nominal.size, np.inf)
        return cls(nominal=nominal, radius=radius, center=nominal.mean, lower=-ends, upper=ends)

    def deviation_scale(self) -> Floats:
        return self.nominal.std + self.radius

    def describe(self, focus: Focus) -> list[Description]:
        """``u`` and then ``v``, each projected on the directions that matter."""
        directions, factor = focus.directions.toarray(), self.nominal.factor
        turn, moves = _span(directions @ factor), _span(directions)
        spread = factor @ turn if turn.size else np.zeros((self.size, 1))
        standard = _spread_and_move(spread.shape[1], moves.shape[1])
        placed = standard.placed(np.hstack([spread, self.radius * moves]))
        return [replace(placed, filling=partial(with_missing_covariance, factor, turn))]

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(
            1.0, (touched > 0) * (2 * rank + (rank + 1) ** 4 / 1200), shared=False
        )

    def member(self, coordinates: Ints) -> Law:
        return self.nominal.member(coordinates)

    def relaxed(self) -> Relaxation:
        low, high, mad = (
            self.center - self.radius,
            self.center + self.radius,
            self.deviation_scale(),
        )
        larger = IntervalMADData.of(low, high, mad, self.lower, self.upper, self.center)
        return Relaxation(larger, "the second moments, but for MAD <= std + radius")


@lru_cache(maxsize=64)
def _spread_and_move(spread: int, move: int) -> Description:
    standard = Description.of(
        spread + move,
        lambda moments: [moments.mean[:spread] == 0, moments.lifted_mean <= 1],
        lifted=1,
        lifting=lambda u, w: [cp.SOC(w[0] + 1, cp.hstack([w - 1, 2 * u[spread:]]))],
        order=2,
    )
    return replace(standard, covariances=(np.arange(spread),))


def _span(rows: Floats) -> Floats:
    """Orthonormal columns that span the rows."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not lengths.any():
        return np.zeros((rows.shape[1], 0))
    _, sizes, turn = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return turn[sizes > tolerances.RANK * sizes[0]].T
