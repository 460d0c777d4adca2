"""The one way in for tables with named columns, whichever library holds them."""

from __future__ import annotations

import re
import sys
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from dro_toolkit.errors import DROError, InvalidArgumentError
from dro_toolkit.extras import optional

_STORED_INDEX = re.compile(r"__index_level_\d+__")
"""The column in which Arrow and Parquet keep the index of a pandas table."""
_NAMES_ONLY = "column of a table"
"""Marks an index that holds the column names of a table from another library."""


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame of pandas, which is not imported to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def named_columns(
    name: str, table: Any, error: type[DROError] = InvalidArgumentError
) -> dict[str, Any] | None:
    """The columns of a record array, or of a table that narwhals knows: polars, pyarrow and more.

    None for anything else, pandas included. Only a column of integers or floats is an array of
    numbers, so a date cannot pass for one.
    """
    if isinstance(table, np.ndarray):
        if table.dtype.names is None or table.ndim != 1:
            return None
        columns = {field: table[field] for field in table.dtype.names}
        return {
            field: np.char.decode(cells, "utf-8", "replace") if cells.dtype.kind == "S" else cells
            for field, cells in columns.items()
        }
    if not hasattr(type(table), "columns") or is_pandas(table):
        return None
    import narwhals.stable.v2 as nw

    try:
        frame: Any = nw.from_native(table, pass_through=True)
        if frame is table and hasattr(table, "__arrow_c_stream__"):
            frame = nw.from_arrow(table, backend="pyarrow")
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    except nw.exceptions.DuplicateError:
        raise error(f"{name} repeats the name of a column; rename one.") from None
    if not isinstance(frame, nw.DataFrame):
        return None

    def cells_of(column: Any) -> Any:
        if column.dtype.is_integer() or column.dtype.is_float():
            return column.to_numpy()
        if column.dtype in (nw.Categorical, nw.Enum):
            return [cell if cell is None else str(cell) for cell in column.to_list()]
        return column.to_list()

    return {c: cells_of(frame[c]) for c in frame.columns if not _STORED_INDEX.fullmatch(c)}


def as_pandas(name: str, value: Any, error: type[DROError] = InvalidArgumentError) -> Any:
    """A table with named columns as a pandas DataFrame; anything else as it is.

    Without pandas there are no labels, so a table of numbers becomes an array, with a warning.
    """
    columns = named_columns(name, value, error)
    if columns is None:
        return value
    numbers = all(isinstance(c, np.ndarray) and c.dtype.kind in "iuf" for c in columns.values())
    if numbers and columns and not find_spec("pandas"):
        warnings.warn(
            f"The columns of {name} are taken by position. To match them by name, install pandas.",
            stacklevel=2,
        )
        return np.column_stack(list(columns.values()))
    return dataframe(name, columns, error).rename_axis(columns=_NAMES_ONLY)


def shows_labels(*axes: Any) -> bool:
    """Whether a result on these axes is a pandas object. Other libraries' users get arrays."""
    return not any(getattr(axis, "name", None) == _NAMES_ONLY for axis in axes)


def dataframe(name: str, content: Any, error: type[DROError]) -> Any:
    """A pandas DataFrame from a mapping of columns or a list of records."""
    try:
        return optional("pandas", "data", "A table with named columns").DataFrame(content)
    except ValueError as failure:
        raise error(f"{name} must have columns of equal length: {failure}.") from None
