"""The value of a second stage with its slopes, or how far it is from feasible."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.second_stage.solving import Solver, solver_for
from dro_toolkit.second_stage.stage import Stage


class Tangent(NamedTuple):
    """At the arguments ``a``, for a convex stage: ``Q(b) >= height + slopes @ (b - a)``.

    If ``Q(a)`` is infinite, the right side is instead at most 0 wherever ``Q(b)`` is finite.
    Tangents compare by how bad they are.
    """

    infeasible: bool
    height: float
    slopes: Floats

    @property
    def rank(self) -> tuple[bool, float]:
        return self.infeasible, self.height


class Tangents:
    """Solves one stage again and again. The slopes in the coefficients are left at zero."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.solver = stage, solver_for(stage)

    def at(self, arguments: Floats, scenario: Any = None) -> Tangent:
        """A ``scenario`` that has been solved before starts from the basis it ended with."""
        value = self.solver.solve(arguments, scenario).value
        if value < np.inf:
            return Tangent(False, value, self.solver.slopes())
        violation = self._elastic.solve(arguments).value
        if violation < np.inf:
            return Tangent(True, violation, self._elastic.slopes())
        return Tangent(True, 1.0, np.zeros(len(arguments)))

    @cached_property
    def _elastic(self) -> Solver:
        """For the least total move of the right-hand sides that makes the stage feasible."""
        stage, eye = self.stage, sp.eye_array(self.stage.system.cones.size, format="csc")
        rising = np.append(stage.limit_rows, stage.offset_rows)
        moves = sp.hstack([-eye[:, rising], eye[:, stage.offset_rows]])
        new = np.ones(moves.shape[1], dtype=bool)
        elastic = replace(
            stage,
            system=stage.system.beside(moves),
            cost=np.append(0 * stage.cost, new),
            nonneg=np.append(stage.nonneg, new),
            integer=np.append(stage.integer, ~new),
        )
        return solver_for(elastic)
