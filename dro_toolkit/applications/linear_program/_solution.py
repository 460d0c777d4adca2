"""One solution of a linear program, with its expected violation row by row."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dro_toolkit.applications.linear_program._data import Data
from dro_toolkit.applications.linear_program._uncertainty import Uncertainty
from dro_toolkit.applications.linear_program._violation import best_at, can_fail, worst_at
from dro_toolkit.arrays import Floats
from dro_toolkit.extras import optional

_ROWS_SHOWN = 5
_BETA_SLACK = 1e-15
"""By how much rounding may put beta outside the range that the MAD allows."""


@dataclass(frozen=True, eq=False)
class BestCase:
    """The least expected violation: a number for a solution, an array for a frontier.

    If it is not ``exact``, it is a lower bound.
    """

    violation: Any
    exact: bool


class ViolationSolution:
    """A point of a linear program and what it risks.

    Attributes
    ----------
    x
        The value of each column.
    objective
        The objective at ``x``, with its constant.
    violation
        The worst-case expected violation, weighted and summed over the rows. It is computed from
        ``x``, and not taken from the solver.
    row_violation
        The part of ``violation`` in each row; 0 for a certain row.
    exact
        Whether some law attains ``violation``; if not, it is an upper bound.
    """

    def __init__(self, data: Data, uncertainty: Uncertainty, x: Floats, tolerance: Floats) -> None:
        self._data, self._uncertainty, self._x = data, uncertainty, x
        self._failing = can_fail(uncertainty, x, tolerance)
        of_side, self.exact = worst_at(uncertainty, x, self._failing)
        self._of_row = np.bincount(uncertainty.row, of_side, len(data.rows))
        self.x = data.columns.wrap(x)
        self.objective = float(data.c @ x + data.constant)
        self.violation = float(of_side.sum())
        self.row_violation = data.rows.wrap(self._of_row)

    @property
    def violated_rows(self) -> dict[Hashable, float]:
        """The rows that carry violation, by name, the largest first."""
        return {self._data.rows.names[i]: float(self._of_row[i]) for i in self._carriers()}

    def best_case(self, beta: Any) -> BestCase:
        """The least expected violation, if each datum is at or above nominal with chance ``beta``.

        ``beta`` is one number or one for each row, within ``[mad / 2, 1 - mad / 2]``. A row with
        one uncertain entry is exact, by the two-point law (Ben-Tal and Hochman 1972). A row with
        several takes a linear program, and past its size limit the violation at the nominal data,
        which is a lower bound.
        """
        rows, uncertainty = self._data.rows, self._uncertainty
        betas, largest = rows.read("beta", beta, 0.5), np.zeros(len(rows))
        np.maximum.at(largest, uncertainty.row[uncertainty.side], uncertainty.mad)
        fits = np.abs(betas - 0.5) <= (1 - largest) / 2 + _BETA_SLACK
        least = largest[fits.argmin()] / 2
        problem = f"its MAD allows only {least:.6g} to {1 - least:.6g}; move beta towards 0.5."
        rows.require(fits, "beta", betas, problem)
        values, exact = best_at(
            uncertainty, self._x, self._failing, betas[uncertainty.row[uncertainty.side]]
        )
        return BestCase(float(values.sum()), exact)

    def to_frame(self) -> Any:
        """A DataFrame of the rows that carry violation, with their nominal activity and bounds."""
        pandas, data = optional("pandas", "data", "A table"), self._data
        columns = {
            "violation": self._of_row,
            "share": self._of_row / (self.violation or 1),
            "lower": data.row_lower,
            "activity": data.A @ self._x,
            "upper": data.row_upper,
        }
        index = pandas.Index(data.rows.names, name="row", tupleize_cols=False)
        return pandas.DataFrame(columns, index).iloc[self._carriers()]

    def _carriers(self) -> Any:
        return np.argsort(-self._of_row, kind="stable")[: np.count_nonzero(self._of_row)]

    def __repr__(self) -> str:
        label = "exact" if self.exact else "safe upper bound"
        text = (
            f"Objective {self.objective:.8g}, "
            f"worst-case expected violation {self.violation:.6g} ({label})"
        )
        rows = [
            f"{name} {amount / self.violation:.0%}" for name, amount in self.violated_rows.items()
        ]
        more = f" and {len(rows) - _ROWS_SHOWN} more" if len(rows) > _ROWS_SHOWN else ""
        return f"{text}\nCarried by {', '.join(rows[:_ROWS_SHOWN])}{more}" if rows else text
