"""A convex row of numbers as one second stage, whose right-hand sides are affine in z."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.rules.support.points import symbolic
from dro_toolkit.second_stage.compiling import of_expression
from dro_toolkit.second_stage.function import SecondStage
from dro_toolkit.second_stage.stage import Stage
from dro_toolkit.second_stage.tangents import Tangent, Tangents


@dataclass(frozen=True, eq=False)
class ParametricRow:
    """``constant + linear @ z + weight * Q(offset + matrix @ z)``, over some of the coordinates.

    It equals the row on the support, and is convex everywhere.
    """

    constant: float
    linear: Floats
    weight: float
    stage: Stage
    offset: Floats
    matrix: sp.csr_array

    @classmethod
    def of(cls, row: Form, coordinates: Ints) -> ParametricRow:
        """From one frozen convex row, and sorted coordinates that hold all those it touches."""
        if row.summand_counts[0] == 1:
            weights, term = row.terms[0]
            arguments = Form.stack(term.take(weights.cols).args)
            if isinstance(term.function, SecondStage) and arguments.is_affine.all():
                return cls(
                    float(row.offset.constant[0]),
                    row.linear.value[:, coordinates].toarray()[0],
                    float(weights.vals[0]),
                    term.function.stage,
                    arguments.offset.constant,
                    arguments.linear.value[:, coordinates],
                )
        z, first = cp.Variable(len(coordinates)), np.zeros(1, dtype=np.int64)
        value = symbolic(
            row, first, first, lambda _, cols: Vector.of(z).take(np.searchsorted(coordinates, cols))
        )
        inputs = Form(row.space, Vector.zeros(z.size), Matrix.selector(coordinates, row.space.size))
        stage, (matrix, offset), direct = of_expression(cp.sum(value.expr()), z, inputs)
        return cls(float(direct.offset[0]), direct.matrix.toarray()[0], 1.0, stage, offset, matrix)

    def tangent(self, point: Floats, tangents: Tangents) -> Tangent:
        """The `Tangent` as a function of z. ``tangents`` holds the stage."""
        infeasible, height, slopes = tangents.at(self.offset + self.matrix @ point)
        if infeasible:
            return Tangent(True, height, slopes @ self.matrix)
        value = self.constant + self.linear @ point + self.weight * height
        return Tangent(False, value, self.linear + self.weight * (slopes @ self.matrix))

    def values(self, points: Floats, tangents: Tangents) -> Floats:
        """The value at each point; inf where the stage is infeasible."""
        arguments = self.offset + (self.matrix @ points.T).T
        optima = np.array([tangents.solver.solve(given).value for given in arguments])
        return self.constant + points @ self.linear + self.weight * optima

    def never_rises(self, moves: Floats) -> Mask:
        """Which of the moves, one a row, only loosen inequalities and add no cost."""
        changes = self.stage.split((self.matrix @ moves.T).T)
        loosens = (changes.limits >= 0).all(axis=1) & ~changes.offsets.any(axis=1)
        return loosens & (moves @ self.linear <= 0)
