"""Which entries of a linear program are uncertain, by how much, and what a violation weighs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.applications.linear_program._data import Axis, Data, number
from dro_toolkit.arrays import Floats, Ints, count, flag
from dro_toolkit.errors import InvalidArgumentError

_EQUALITY = "an equality cannot hold for uncertain data; set it to 0, or give the row a range."
_SAME_DECIMALS = 1e-13
"""A coefficient within this share of its rounded value has no further decimals."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The uncertain inequalities, called sides since a ranged row has two, and their entries.

    With ``y = (x, 1)``, side ``i`` falls short by ``(shortfall @ y)[i]`` plus
    ``deviation[k] * y[column[k]] * z[k]`` for each entry ``k`` with ``side[k] == i``. Each ``z[k]``
    lies in [-1, 1] with mean 0 and MAD ``mad[k]``, and is positive when its datum is above nominal.
    """

    row: Ints
    is_lower: Any
    weight: Floats
    shortfall: Any
    side: Ints
    column: Ints
    deviation: Floats
    mad: Floats

    def groups(self) -> tuple[Ints, Floats, Any]:
        """Pool the entries of a side that share a MAD, since at worst they move as one.

        Returns the side and MAD of each group, and the matrix that maps ``abs(y)`` to its reach.
        """
        keys, group = np.unique(np.column_stack([self.side, self.mad]), axis=0, return_inverse=True)
        shape = (len(keys), self.shortfall.shape[1])
        reach = sp.csr_array((np.abs(self.deviation), (group.ravel(), self.column)), shape)
        return keys[:, 0].astype(int), keys[:, 1], reach


def read_uncertainty(
    data: Data,
    rhs: Any,
    lhs: Any,
    mad: Any,
    lhs_mad: Any,
    weights: Any,
    relative: bool,
    decimals: int | None,
) -> Uncertainty:
    """Check the arguments of `LinearProgram.with_uncertainty`."""
    if rhs is None and lhs is None:
        raise InvalidArgumentError(
            "Nothing is uncertain; give rhs=0.01 for right-hand sides that deviate by 1%, "
            "lhs=0.01 for coefficients, or both."
        )
    relative = flag("relative", relative, InvalidArgumentError)
    inequality = data.row_lower < data.row_upper
    ends = np.concatenate([data.row_lower, data.row_upper])
    sides = np.flatnonzero(np.isfinite(ends) & np.tile(inequality, 2))
    row, is_lower, bound = sides % len(data.rows), sides < len(data.rows), ends[sides]
    sign = sp.diags_array(np.where(is_lower, 1.0, -1.0))

    of_bound = _rhs_deviation(data, rhs)[row] * (np.abs(bound) if relative else 1)
    of_matrix = _lhs_deviation(data, lhs, relative, decimals)[row]
    deviation = sp.csr_array(sign @ sp.hstack([-of_matrix, sp.csr_array(of_bound[:, None])]))
    deviation.eliminate_zeros()
    shortfall = sp.csr_array(sign @ sp.hstack([-data.A[row], sp.csr_array(bound[:, None])]))

    if weights is None:
        weights = "relative" if lhs is None and relative else "absolute"
    weight = _weights(data.rows, weights, row, bound)
    kept = np.flatnonzero((np.diff(deviation.indptr) > 0) & (weight > 0))
    if not kept.size:
        raise InvalidArgumentError(_nothing_uncertain(data.name, rhs, lhs, decimals))
    entries, row = deviation[kept].tocoo(), row[kept]
    mads = _mads(data, mad, lhs_mad, row[entries.row], entries.col)
    of_entries = (entries.row, entries.col, entries.data, mads)
    return Uncertainty(row, is_lower[kept], weight[kept], shortfall[kept], *of_entries)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _size(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not 0 <= (size := number(argument, value)) < np.inf:
        raise InvalidArgumentError(
            f"{argument} is {value}, but must be a finite number >= 0; write 1% as 0.01."
        )
    return size


def _rhs_deviation(data: Data, rhs: Any) -> Floats:
    if rhs is None or _is_number(rhs):
        return np.full(len(data.rows), 0.0 if rhs is None else _size("rhs", rhs))
    sizes = data.rows.read("rhs", rhs, 0.0)
    data.rows.require((sizes >= 0) & (sizes < np.inf), "rhs", sizes, "must be finite and >= 0.")
    data.rows.require((sizes == 0) | (data.row_lower < data.row_upper), "rhs", sizes, _EQUALITY)
    return sizes


def _lhs_deviation(data: Data, lhs: Any, relative: bool, decimals: int | None) -> Any:
    if lhs is None:
        return sp.csr_array(data.A.shape)
    if _is_number(lhs):
        sizes, values = data.A.copy(), data.A.data
        sizes.data = np.full(len(values), _size("lhs", lhs))
        if decimals is not None:
            rounded = values.round(min(count("decimals", decimals, 0), 20))
            sizes.data *= np.abs(values - rounded) > _SAME_DECIMALS * np.abs(values)
    else:
        sizes = data.read_entries("lhs", lhs)
        least, most = (extreme(axis=1).toarray().ravel() for extreme in (sizes.min, sizes.max))
        data.rows.require(least >= 0, "An entry of lhs", least, "must be >= 0.")
        allowed = (most == 0) | (data.row_lower < data.row_upper)
        data.rows.require(allowed, "An entry of lhs", most, _EQUALITY)
    return sp.csr_array(sizes.multiply(abs(data.A))) if relative else sizes


def _weights(rows: Axis, weights: Any, row: Ints, bound: Floats) -> Floats:
    if not isinstance(weights, str):
        by_row = rows.read("weights", weights, 1.0)
        rows.require(
            (by_row >= 0) & (by_row < np.inf), "weights", by_row, "must be finite and >= 0."
        )
        return by_row[row]
    if weights not in ("relative", "absolute"):
        raise InvalidArgumentError(
            f"weights is {weights!r}, but must be 'relative', 'absolute' or a number for each row."
        )
    return 1 / np.where((bound != 0) & (weights == "relative"), np.abs(bound), 1)


def _mads(data: Data, mad: Any, lhs_mad: Any, row: Ints, column: Ints) -> Floats:
    problem = "must lie in [0, 1]: it is a share of the largest deviation."
    of_row = data.rows.read("mad", 1.0 if mad is None else mad, 0.5)
    data.rows.require((of_row >= 0) & (of_row <= 1), "mad", of_row, problem)
    mads = of_row[row]
    if lhs_mad is None or not (in_matrix := column < len(data.columns)).any():
        return mads
    if _is_number(lhs_mad):
        of_entry = np.full(in_matrix.sum(), number("lhs_mad", lhs_mad))
    else:
        of_entry = data.read_entries("lhs_mad", lhs_mad)[row[in_matrix], column[in_matrix]]
        of_entry = np.where(of_entry == 0, mads[in_matrix], of_entry)
    if (outside := (of_entry < 0) | (of_entry > 1)).any():
        at = outside.argmax()
        where = (data.rows.names[row[in_matrix][at]], data.columns.names[column[in_matrix][at]])
        raise InvalidArgumentError(f"lhs_mad is {of_entry[at]:.10g} for {where}, but {problem}")
    mads[in_matrix] = of_entry
    return mads


def _nothing_uncertain(name: str, rhs: Any, lhs: Any, decimals: int | None) -> str:
    hints = ["It needs an inequality with a positive deviation and a positive weight."]
    if rhs is not None:
        hints.append("A right-hand side of 0 deviates only with relative=False.")
    if lhs is not None and _is_number(lhs) and decimals is not None:
        hints.append(
            f"Coefficients of at most {decimals} decimals count as certain unless decimals=None."
        )
    return f"{name} has no uncertain entry. {' '.join(hints)}"
