"""Read observations, one a row, without ever guessing what a doubtful cell means."""

from __future__ import annotations

import numbers
import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Layout, is_default, labels_of, listing, reads_as_number
from dro_toolkit.errors import DROError, InvalidArgumentError, InvalidSetError
from dro_toolkit.tables import as_pandas, dataframe, is_pandas

_NO_QUANTITIES = {
    "dates, such as": (date, np.datetime64),
    "durations, such as": (timedelta, np.timedelta64),
    "complex numbers, such as": (complex, np.complexfloating),
    "the text": (str, bytes),
    "the value": (object,),
}
_AT_MEAN = 1e-9
"""Rounding moves an observation below the mean by at most this share of the MAD."""


class DataWarning(UserWarning):
    """The data give a result, but do not support all that it claims."""


def warn(message: str) -> None:
    """Issue a `DataWarning` at the user's own line."""
    package, level = f"{Path(__file__).parents[1]}{os.sep}", 1
    caller: Any = sys._getframe()
    while caller.f_back is not None and caller.f_code.co_filename.startswith(package):
        caller, level = caller.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


@dataclass(frozen=True, eq=False)
class Table:
    """Finite observations of a random array with this ``layout``, flattened to one a row."""

    layout: Layout
    rows: Floats
    name: str = "data"
    index: Any = None
    """The labels of the rows, if they came from pandas."""

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, position: int) -> str:
        """Name a column for a message."""
        entry = self.layout.entry("", position)[1:-1]
        return f"column {entry} of {self.name}" if entry else self.name

    def cell(self, row: int, position: int) -> str:
        """Name a cell for a message."""
        return f"{self.column(position)}, {self.row(row)}"

    def row(self, row: int) -> str:
        """Name a row for a message."""
        return f"row {row if self.index is None else self.index[row]}"

    @cached_property
    def range(self) -> tuple[Floats, Floats]:
        return self.rows.min(axis=0), self.rows.max(axis=0)

    @cached_property
    def mean(self) -> Floats:
        """Kept inside the range, so that rounding leaves a constant column constant."""
        return np.clip(self.rows.mean(axis=0), *self.range)

    @cached_property
    def centred(self) -> Floats:
        return self.rows - self.mean

    @cached_property
    def mad(self) -> Floats:
        return np.abs(self.centred).mean(axis=0)

    @cached_property
    def beta(self) -> Floats:
        """The share of observations at or above the mean, however that was rounded."""
        rounding = np.minimum(4 * np.spacing(np.abs(self.mean) + self.mad), _AT_MEAN * self.mad)
        return (self.centred >= -rounding).mean(axis=0)

    @cached_property
    def std(self) -> Floats:
        """With divisor ``n``, like `cov`: the moments of the empirical law."""
        return np.sqrt((self.centred**2).mean(axis=0))

    @cached_property
    def cov(self) -> Floats:
        return self.centred.T @ self.centred / len(self)

    def complete(self, missing: str, error: type[DROError]) -> Table:
        """The table without its incomplete rows, or an error that names the first bad cell."""
        with np.errstate(all="ignore"):
            return self if np.isfinite(self.rows.sum()) else _complete(self, missing, error)

    def support(self, lower: Any, upper: Any) -> tuple[Floats, Floats]:
        """The user's ends, checked against the data. None is the sample's own, with a warning."""
        ends = []
        for name, given, seen, sign in zip(
            ("lower", "upper"), (lower, upper), self.range, (1, -1), strict=True
        ):
            end = seen.copy() if given is None else self.layout.align(name, given, InvalidSetError)
            if (outside := np.flatnonzero(sign * seen < sign * end)).size:
                j = int(outside[0])
                raise InvalidSetError(
                    f"{self.cell(int(np.argmin(sign * self.rows[:, j])), j)} is {seen[j]:.10g}, "
                    f"but {name} is {end[j]:.10g}; widen the support or correct the data."
                )
            ends.append(end)
        if taken := [name for name, end in (("lower", lower), ("upper", upper)) if end is None]:
            warn(
                f"The support is taken from the sample range, which understates the true one: a "
                f"new observation of a column falls outside it with probability up to "
                f"{len(taken) / (len(self) + 1):.2g}. Pass {' and '.join(taken)} (inf is allowed)."
            )
        return ends[0], ends[1]


def read_table(
    data: Any,
    name: str = "data",
    *,
    missing: str = "error",
    least: int = 2,
    error: type[DROError] = InvalidSetError,
    lazy: bool = False,
) -> Table:
    """Read an array, a Series, or any table with named columns, of at least ``least`` rows.

    The first axis counts the observations, so a vector holds those of a scalar. With
    ``missing="drop"`` rows with a missing value are left out. A float array is not copied.
    ``lazy`` leaves it to the caller to refuse missing and infinite cells, with `Table.complete`.
    """
    if not isinstance(missing, str) or missing not in ("error", "drop"):
        raise error(f"missing is {missing!r}, but must be 'error' or 'drop'.")
    table = _numbers(data, name, error)
    if table.layout.size == 0:
        raise error(f"{name} has no columns; give one observation a row.")
    if not lazy and _is_one_row(data):
        warn(
            f"{name} is a Series indexed by names, like one row of a table, and is read as "
            f"{len(table)} observations of one quantity. If that is meant, pass its .to_numpy()."
        )
    given = len(table)
    if missing == "drop" or not lazy:
        table = table.complete(missing, error)
    if len(table) < least:
        raise error(
            f"{name} has {len(table)} {'' if len(table) == given else 'complete '}row"
            f"{'' if len(table) == 1 else 's'}, but needs at least {least}: each row is one "
            "observation. Pass the observations of a single quantity as a flat list."
        )
    return table


def read_rows(rows: Any, layout: Layout, name: str, missing: str = "error") -> Table:
    """Further observations of an array with this layout, lazily: their cells may still be NaN.

    Where both have labels the columns are picked by label, and others are ignored.
    """
    rows, indexed = _with_names(rows, name, InvalidArgumentError)
    if layout.labels and len(layout.shape) == 1 and len(labels_of(rows) or ()) == 2:
        (wanted,), given = layout.labels, rows.columns
        absent = wanted.difference(given, sort=False)
        if not len(absent):
            rows = rows if given.equals(wanted) else rows[wanted]
        elif len(given) != len(wanted) or not (is_default(given) or is_default(wanted)):
            raise InvalidArgumentError(
                f"{name} lacks the column {listing(absent)}; use the labels of the set."
            )
    table = read_table(rows, name, missing=missing, least=1, error=InvalidArgumentError, lazy=True)
    table = table if indexed else replace(table, index=None)
    shape = table.layout.shape
    if shape not in (layout.shape, (layout.size,)) and not table.layout.size == layout.size == 1:
        raise InvalidArgumentError(
            f"{name} has rows of shape {shape}, but needs rows of shape {layout.shape}; give one "
            "observation a row."
        )
    return table


def _is_one_row(data: Any) -> bool:
    """A column of a DataFrame has a name, and a row has the names as its index."""
    axes = labels_of(data) or ()
    return len(axes) == 1 and axes[0].inferred_type == "string" and not isinstance(data.name, str)


def _with_names(data: Any, name: str, error: type[DROError]) -> tuple[Any, bool]:
    """Any table with named columns as a pandas DataFrame, and whether its index is the user's."""
    records = isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data)
    if records or isinstance(data, Mapping):
        return dataframe(name, data, error), True
    return as_pandas(name, data, error), is_pandas(data)


def _numbers(data: Any, name: str, error: type[DROError]) -> Table:
    """The cells as floats, with NaN for those that are missing."""
    data, indexed = _with_names(data, name, error)
    if is_pandas(data):
        table = _from_pandas(data, name, error)
        return table if indexed else replace(table, index=None)
    if hasattr(data, "is_dcp") or isinstance(data, str | os.PathLike):
        raise error(f"{name} is a {type(data).__name__}, but must be an array or a DataFrame.")
    if isinstance(data, list | tuple) and data and all(labels_of(row) for row in data):
        raise error(f"{name} is a list of pandas objects; join them into one DataFrame.")
    try:
        raw = np.asarray(data.toarray() if sp.issparse(data) else data)
    except ValueError:
        raise error(f"The rows of {name} differ in length; give a regular table.") from None
    if raw.ndim == 0:
        raise error(f"{name} is {data!r:.60}, but must be a table with one observation a row.")
    if raw.dtype.kind in "US" and isinstance(data, list | tuple):
        raw = np.asarray(data, dtype=object)  # One word has turned the numbers into text as well.
    layout = Layout(raw.shape[1:])
    table = Table(layout, raw.reshape(len(raw), layout.size), name)
    if raw.dtype.kind in "biuf" or raw.size == 0:
        rows = table.rows.astype(float, copy=False)
    else:
        columns = [_column(cells, table, j, error) for j, cells in enumerate(table.rows.T)]
        rows = np.column_stack(columns)
    if np.ma.is_masked(data):
        rows = np.where(np.ma.getmaskarray(data).reshape(rows.shape), np.nan, rows)
    return Table(layout, rows, name)


def _from_pandas(data: Any, name: str, error: type[DROError]) -> Table:
    columns = data.to_frame() if data.ndim == 1 else data
    names = columns.columns
    if names.has_duplicates:
        raise error(f"{name} repeats the column {names[names.duplicated()][0]!r}; rename one.")
    layout = Layout(()) if data.ndim == 1 else Layout((len(names),), (names,))
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in columns.dtypes):
        return Table(layout, columns.to_numpy(dtype=float), name, columns.index)
    table = Table(layout, np.empty(columns.shape), name, columns.index)
    for j, (_, column) in enumerate(columns.items()):
        if column.dtype.name == "category":
            raise error(
                f"{table.column(j)} holds categories; drop it, or use .astype(float) if they "
                "are quantities."
            )
        cells = column.to_numpy(dtype=object, copy=True)
        cells[column.isna().to_numpy()] = None
        table.rows[:, j] = _column(cells, table, j, error)
    return table


def _column(cells: np.ndarray, table: Table, position: int, error: type[DROError]) -> Floats:
    faulty = [
        row
        for row, cell in enumerate(cells)
        if isinstance(cell, np.timedelta64)
        or not (cell is None or isinstance(cell, numbers.Real | Decimal | np.bool_))
    ]
    if faulty:
        # One word makes text of a whole column, and that word is the cell to show.
        row = next((row for row in faulty if not reads_as_number(cells[row])), faulty[0])
        cell = cells[row]
        what = next(what for what, kinds in _NO_QUANTITIES.items() if isinstance(cell, kinds))
        shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
        raise error(
            f"{table.column(position)} holds {what} {shown:.40} in {table.row(row)}, but must hold "
            "real numbers; correct or convert it, drop the column, or make it the index."
        )
    return cells.astype(float)


def _complete(table: Table, missing: str, error: type[DROError]) -> Table:
    if (infinite := np.argwhere(np.isinf(table.rows))).size:
        raise error(f"{table.cell(*infinite[0])} is infinite; correct it or drop that row.")
    absent = np.isnan(table.rows)
    if (empty := np.flatnonzero(absent.all(axis=0))).size:
        raise error(f"{table.column(empty[0])} has only missing values; drop it.")
    kept = ~absent.any(axis=1)
    if missing == "error" and not kept.all():
        raise error(
            f"{table.cell(*np.argwhere(absent)[0])} is missing (NaN). Fill it in, or pass "
            f"missing='drop' to leave out the incomplete rows ({np.sum(~kept)} of {len(table)})."
        )
    index = None if table.index is None else table.index[kept]
    return Table(table.layout, table.rows[kept], table.name, index)
