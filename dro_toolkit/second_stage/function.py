"""The value of a second stage, as a function of a form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.analysis.functions import Function, Recession, Traits
from dro_toolkit.analysis.inner_minimum import InnerMinimum
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import TooLargeError
from dro_toolkit.second_stage.copies import stacked
from dro_toolkit.second_stage.solving import optimal_values
from dro_toolkit.second_stage.stage import Arguments, Stage

MAX_STACKED = 30_000_000
"""The most coefficients in the copies of a second stage that one counterpart may hold."""


class SecondStage(Function):
    """``Q`` of a `Stage`. Its arguments are those of the stage that are not empty.

    ``random_coefficients`` says that the last of them depends on z.
    """

    def __init__(self, stage: Stage, random_coefficients: bool) -> None:
        self.stage, self.random_coefficients = stage, random_coefficients
        self.coefficients = stage.size
        self.widths = tuple(width for width in stage.widths if width)
        if stage.integer.any() or random_coefficients:
            what = "integer variables" if stage.integer.any() else "uncertain costs or coefficients"
            self.why_not_convex = (
                f"has {what} in its second stage, so it is not convex in the uncertain data. Use a "
                "set of finitely many points, such as Scenarios or Divergence, or let the later "
                "decisions be a DecisionRule."
            )

    def named(self, args: Sequence[Any]) -> Arguments:
        """The arguments by name, with None for the empty ones."""
        given = iter(args)
        return Arguments(*(next(given) if width else None for width in self.stage.widths))

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        count = args[0].size // self.widths[0]
        if count > 1 and count * self.stage.size > MAX_STACKED:
            raise TooLargeError(
                f"The second stage would be copied for {count:,} scenarios, with "
                f"{count * self.stage.size:,} coefficients in all, past the limit of "
                f"{MAX_STACKED:,}. Use fewer uncertain coordinates, or bracket."
            )
        costs, constraints, _ = stacked(self.stage, self.named(args), count)
        return InnerMinimum.of(self, args, costs, constraints)

    def numbers(self, args: Sequence[Floats]) -> Floats:
        runs = [np.reshape(arg, (-1, width)) for arg, width in zip(args, self.widths, strict=True)]
        return optimal_values(self.stage, np.hstack(runs))

    def traits(self, signs: Sequence[int]) -> Traits:
        stage, places = self.stage, range(len(self.widths))
        falls = tuple(place == 0 and stage.widths.limits > 0 for place in places)
        nonneg = bool(((stage.cost == 0) | (stage.nonneg & (stage.cost > 0))).all())
        return Traits(not self.why_not_convex, False, (False,) * len(falls), falls, nonneg, False)

    def recession(self) -> Recession:
        coefficients = (len(self.widths) - 1,) if self.stage.coefficient_count else ()
        return Recession(_Receding(self.stage.receding, self.random_coefficients), coefficients)


class _Receding(SecondStage):
    """A stage without constants. It is positively homogeneous, so a direction has no size."""

    def numbers(self, args: Sequence[Floats]) -> Floats:
        runs = [np.reshape(arg, (-1, width)) for arg, width in zip(args, self.widths, strict=True)]
        arguments, sides = np.hstack(runs), sum(self.stage.widths[:2])
        lengths = np.abs(arguments[:, :sides]).max(axis=1, initial=tolerances.TINY)
        arguments[:, :sides] /= lengths[:, None]
        return optimal_values(self.stage, arguments) * lengths
