"""Turn a table of activities, in any of the usual Python forms, into checked activities."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from dro_toolkit.applications.project._activities import (
    Activity,
    Duration,
    check_order,
    checked_duration,
)
from dro_toolkit.applications.project._columns import (
    EXPECTED,
    NAME_COLUMNS,
    Row,
    column_of,
    columns_of,
    is_blank,
    is_missing,
    number,
)
from dro_toolkit.applications.project._links import linked
from dro_toolkit.arrays import labels_of
from dro_toolkit.errors import InvalidArgumentError

_TOTALS = ("total", "totals", "subtotal", "grand total", "sum")
_INDEX = "index"
"""The column for a DataFrame's index or a dict's keys, which name the rows if nothing else does."""


def rows_of(table: Any) -> list[Row]:
    """The rows of a DataFrame, a dict of columns, a dict of records or a list of records."""
    if isinstance(table, str | os.PathLike):
        raise InvalidArgumentError(
            "table is a path; read a file with Project.from_csv or Project.from_psplib."
        )
    keys: list[Any] | None = None
    records: list[Any]
    if len(labels_of(table) or ()) == 2:
        columns_of("the table", table.columns)
        keys = _labels(table)
        values = table.itertuples(index=False, name=None)
        records = [dict(zip(table.columns, row, strict=True)) for row in values]
    elif _has_predecessors(table) and not any(map(_has_predecessors, table.values())):
        keys, records = _transposed(table)
    elif isinstance(table, Mapping):
        keys, records = list(table), list(table.values())
    else:
        records = list(table) if np.iterable(table) else [None]

    rows = []
    for position, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise InvalidArgumentError(
                "table must be a DataFrame, a dict of columns, or a list or dict of records "
                f"that are dicts; {EXPECTED}."
            )
        place, values = f"row {position + 1}", list(record.values())
        cells = {column: values[n] for column, n in columns_of(place, record).items()}
        if not cells or not all(map(is_missing, cells.values())):
            rows.append(Row(place, cells if keys is None else {**cells, _INDEX: keys[position]}))
    return rows


def _has_predecessors(mapping: Any) -> bool:
    return isinstance(mapping, Mapping) and "predecessors" in map(column_of, mapping)


def _labels(table: Any) -> list[Any] | None:
    """A DataFrame's index, unless it may only count the rows and so be off by one as a name."""
    labels: list[Any] = table.index.tolist()
    if column_of(table.index.name) or any(isinstance(label, str) for label in labels):
        return labels
    named = any(column_of(heading) in NAME_COLUMNS for heading in table.columns)
    return None if named or labels == list(range(len(labels))) else labels


def _transposed(table: Mapping[Any, Any]) -> tuple[list[Any] | None, list[dict[Any, Any]]]:
    """Records from columns. Dicts and Series are aligned by key; a number serves every row."""
    keys = next((list(cells.keys()) for cells in table.values() if hasattr(cells, "keys")), None)
    columns = {}
    for heading, cells in table.items():
        if hasattr(cells, "keys") and keys is not None:
            if len(set(keys)) != len(cells) or set(cells.keys()) != set(keys):
                raise InvalidArgumentError(
                    f"The labels of the column {heading!r} repeat, or differ from those of "
                    "another column; use the same labels, once each."
                )
            columns[heading] = [cells[key] for key in keys]
        elif np.iterable(cells) and not isinstance(cells, str):
            columns[heading] = list(cells)
    size = max(map(len, columns.values()), default=1)
    for heading, cells in columns.items():
        if len(cells) < size:
            raise InvalidArgumentError(
                f"The column {heading!r} has {len(cells)} entries, but another has {size}; "
                "give one for each activity."
            )
    if any(column_of(heading) in NAME_COLUMNS for heading in table):
        keys = None
    return keys, [{**table, **{h: cells[n] for h, cells in columns.items()}} for n in range(size)]


def activities_of(source: str, rows: list[Row]) -> list[Activity]:
    """Check the rows of the table that ``source`` names."""
    if not rows:
        raise InvalidArgumentError(f"{source} has no activities; give at least one.")
    present = {column for row in rows for column in row.cells}
    naming = [column for column in (*NAME_COLUMNS, _INDEX) if column in present]
    if "predecessors" not in present or not naming:
        missing = "predecessors" if naming else "activity"
        raise InvalidArgumentError(f"{source} has no column {missing}; {EXPECTED}.")
    names, links = linked(rows, naming)
    for position, name in enumerate(names.names):
        is_total = str(name).casefold().rstrip(":") in _TOTALS
        if is_total and not links[position] and not any(position in before for before in links):
            raise InvalidArgumentError(
                f"{names.places[position]} has no links and looks like a row of totals; "
                "remove it, or rename it if it is an activity."
            )
    return [
        Activity(name, before, _duration(place, row.cells), row.place)
        for name, place, before, row in zip(names.names, names.places, links, rows, strict=True)
    ]


def _duration(place: str, cells: dict[str, Any]) -> Duration:
    """A row with a mean and a MAD is read by those, any other by its three estimates."""
    given = {column: cell for column, cell in cells.items() if not is_blank(cell)}
    if "range" in given and not {"lower", "upper"} & set(given):
        ends = given["range"]
        if isinstance(ends, str) or not np.iterable(ends) or len(ends := list(ends)) != 2:
            raise InvalidArgumentError(
                f"{place}: range is {ends!r}, but must be a pair; or give lower and upper."
            )
        given["lower"], given["upper"] = ends

    def read(column: str, shown: str) -> float:
        if column not in given:
            raise InvalidArgumentError(f"{place}: {shown} is missing; {EXPECTED}.")
        return number(place, shown, given[column])

    has_moments = "mean" in given and "mad" in given
    if has_moments or ("likely" not in given and ("mean" in given or "mad" in given)):
        lower, mean, upper = (read(column, column) for column in ("lower", "mean", "upper"))
        check_order(place, lower=lower, mean=mean, upper=upper)
        mad = read("mad", "mad") if lower < upper or "mad" in given else None
    else:
        lower, likely = read("lower", "optimistic"), read("likely", "likely")
        upper = read("upper", "pessimistic")
        check_order(place, optimistic=lower, likely=likely, pessimistic=upper)
        mean = likely + ((lower - likely) + (upper - likely)) / 6
        mad = read("mad", "mad") if "mad" in given else None
    beta = read("beta", "beta") if "beta" in given else None
    return checked_duration(place, lower, mean, upper, mad, beta)
