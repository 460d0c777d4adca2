"""A mean, and bounds on the expectations of convex functions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.homogeneity import balanced
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.description import Description, DescriptionSize, Exactness, Focus, axes
from dro_toolkit.set_data.formula import Formula
from dro_toolkit.set_data.mean_mad import MeanMADData


@dataclass(frozen=True, eq=False, kw_only=True)
class DispersionData(SetData):
    """``E z = mean`` and ``E dispersion(z) <= bound``."""

    name: str = "MeanDispersion"
    mean: Floats
    dispersion: Formula
    bound: Floats
    slack: Floats
    """How far each bound exceeds the dispersion at the mean."""

    def deviation_scale(self) -> Floats:
        """To a tenth of a percent, the step that uses up some bound."""
        steps = np.ones(self.size)
        for j in np.flatnonzero(self.lower < self.upper).tolist():
            low, high = -64.0, 64.0  # Exponents of 2.
            for _ in range(17):
                middle = (low + high) / 2
                step = 2.0**middle * np.eye(1, self.size, j)
                values = self.dispersion.at(self.mean + np.vstack([step, -step]))
                within = (values <= self.bound)[:, self.slack > 0].all()
                low, high = (middle, high) if within else (low, middle)
            width = self.upper[j] - self.lower[j]
            steps[j] = min(2.0**low if low > -64 and high < 64 else abs(self.mean[j]) or 1.0, width)
        return steps

    @property
    def may_be_constant(self) -> bool:
        return True

    def describe(self, focus: Focus) -> list[Description]:
        return [self._description]

    @cached_property
    def _description(self) -> Description:
        """``w`` is the dispersion less its value at the mean, in units of the slack."""
        moving = np.flatnonzero(self.lower < self.upper)
        basis, unit = axes(self.spread, moving), np.where(self.slack > 0, self.slack, 1.0)

        def lifting(u: cp.Expression, w: cp.Expression) -> list[cp.Constraint]:
            probe = cp.Variable(len(moving))
            z = cp.reshape(self.mean + basis @ probe, self.dispersion.z.shape, order="C")
            dispersion = Formula(probe, balanced(cp.vec(self.dispersion(z), order="C"), probe))
            return [(dispersion(u) - (self.bound - self.slack)) / unit <= w]

        return Description.of(
            len(moving),
            lambda moments: [moments.mean == 0, moments.lifted_mean <= self.slack / unit],
            lifted=len(self.bound),
            lifting=lifting,
        ).placed(basis)

    def exactness(self) -> Ints:
        # Without slack the set has no interior, and its dual may have a gap.
        return np.full(self.size, Exactness.ALWAYS if self.slack.all() else Exactness.NEVER)

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        return DescriptionSize(1.0, (touched > 0) * float(self.size + len(self.bound)))

    def relaxed(self) -> Relaxation | None:
        if not np.isfinite(self.upper - self.lower).all():
            return None
        return Relaxation(MeanMADData.of(self.mean, None, self.lower, self.upper), "the dispersion")
