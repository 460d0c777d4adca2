"""The constraints of a counterpart while it is being built."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Vector
from dro_toolkit.arrays import Floats


class Programme:
    """Collects constraints on vectors that are affine in the variables."""

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []

    @staticmethod
    def variable(size: int) -> Vector:
        return Vector.of(cp.Variable(size)) if size else Vector.zeros(0)

    def zero(self, vector: Vector) -> None:
        """Require ``vector == 0``."""
        if (rows := np.flatnonzero(vector.counts)).size:
            self.constraints.append(vector.take(rows).expr() == 0)

    def nonneg(self, vector: Vector) -> None:
        """Require ``vector >= 0``."""
        if (rows := np.flatnonzero(~vector.numeric | (vector.constant < 0))).size:
            self.constraints.append(vector.take(rows).expr() >= 0)

    def largest(self, pieces: Vector, width: int) -> Vector:
        """A bound on the maximum of each run of ``width`` entries."""
        above = self.variable(pieces.size // width)
        self.nonneg(above.take(np.arange(pieces.size) // width) - pieces)
        return above

    def affine(self, vector: Vector, sense: Floats) -> Vector:
        """Put variables in the place of the entries that are not affine in the decisions.

        An entry may be overstated where ``sense`` is 1 and understated where it is -1. Any other
        is tied by an equation, which gives a value but cannot enter a problem.
        """
        if vector.affine.all():
            return vector
        signed = vector * np.where(sense == 0, 1.0, sense)
        bounded = signed.curvature[0] & (sense != 0)
        result = vector * vector.affine
        for chosen in (bounded & (sense > 0), bounded & (sense < 0), ~bounded):
            if (rows := np.flatnonzero(chosen & ~vector.affine)).size:
                stand_in = self.variable(len(rows))
                if bounded[rows[0]]:
                    self.nonneg(stand_in * sense[rows] - signed.take(rows))
                else:
                    self.zero(stand_in - vector.take(rows))
                result += stand_in.add_up(rows, vector.size)
        return result
