"""The set of all optima of a linear program, from the duals of one of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Ints

_ZERO_DUAL = 1e-9
"""A row or column with a smaller dual value is free to move among the optima."""


@dataclass(frozen=True, eq=False)
class Face:
    """By complementary slackness, the optima are the solutions that hold these at their values."""

    columns: Ints
    column_values: Floats
    rows: Ints
    row_values: Floats

    @contextmanager
    def held(self, highs: Any) -> Iterator[None]:
        """Restrict a model, which may have grown since, to the face for a while."""
        lp = highs.getLp()
        column_ends = [np.array(end)[self.columns] for end in (lp.col_lower_, lp.col_upper_)]
        row_ends = [np.array(end)[self.rows] for end in (lp.row_lower_, lp.row_upper_)]
        self._bound(highs, [self.column_values] * 2, [self.row_values] * 2)
        try:
            yield
        finally:
            self._bound(highs, column_ends, row_ends)

    def _bound(self, highs: Any, column_ends: list[Floats], row_ends: list[Floats]) -> None:
        highs.changeColsBounds(len(self.columns), self.columns, *column_ends)
        for row, lower, upper in zip(self.rows, *row_ends, strict=True):
            highs.changeRowBounds(row, lower, upper)


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimal value and the face on which it is reached; with integer columns there is none."""

    value: float
    face: Face | None

    @classmethod
    def of(cls, highs: Any) -> Optimum:
        solution, value = highs.getSolution(), highs.getObjectiveValue()
        if not solution.dual_valid:
            return cls(value, None)
        columns = np.flatnonzero(np.abs(solution.col_dual) > _ZERO_DUAL)
        rows = np.flatnonzero(np.abs(solution.row_dual) > _ZERO_DUAL)
        at_columns, at_rows = np.array(solution.col_value), np.array(solution.row_value)
        return cls(value, Face(columns, at_columns[columns], rows, at_rows[rows]))
