"""Turn a table of activities, in any of the usual Python forms, into checked activities."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dro_toolkit.applications.project._activities import (
    Activity,
    Duration,
    check_order,
    checked_duration,
)
from dro_toolkit.applications.project._cells import is_blank, is_missing, number
from dro_toolkit.applications.project._columns import (
    EXPECTED,
    LINKS,
    NAME_COLUMNS,
    TIME_COLUMNS,
    Header,
    Row,
    column_of,
    not_understood,
)
from dro_toolkit.applications.project._links import linked
from dro_toolkit.applications.project._units import is_unit_heading, require_one_unit
from dro_toolkit.arrays import labels_of
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.tables import named_columns

_TOTALS = ("total", "totals", "subtotal", "grand total", "sum")
_ROUNDED_TOTAL = 0.01
_DURATIONS = {*TIME_COLUMNS, "range"} - {"beta"}
_INDEX = "index"
"""The column for a DataFrame's index or a dict's keys, which name the rows if nothing else does."""


def rows_of(table: Any) -> list[Row]:
    """The rows of a table of any library, a dict of columns, or a dict or a list of records."""
    if isinstance(table, str | os.PathLike):
        raise InvalidArgumentError(
            "table is a path; read a file with Project.from_csv or Project.from_psplib."
        )
    keys: list[Any] | None = None
    records: list[tuple[tuple[Any, ...], Sequence[Any]]]
    if len(labels_of(table) or ()) == 2:
        keys, headings = _labels(table), tuple(table.columns)
        records = [(headings, row) for row in table.itertuples(index=False, name=None)]
    elif (columns := named_columns("table", table)) is not None:
        records = [(tuple(columns), row) for row in zip(*columns.values(), strict=True)]
    else:
        keys, mappings = _mappings(table)
        records = [(tuple(record), list(record.values())) for record in mappings]

    rows, headers = [], dict[tuple[Any, ...], Header]()
    for position, (headings, values) in enumerate(records):
        place = f"row {position + 1}"
        if headings not in headers:
            headers[headings] = Header(place, headings)
        row = headers[headings].row(place, values)
        if not row.cells or not all(map(is_missing, row.cells.values())):
            row.cells.update({} if keys is None else {_INDEX: keys[position]})
            rows.append(row)
    return rows


def _mappings(table: Any) -> tuple[list[Any] | None, list[Any]]:
    """The keys of the rows, if they have any, and a dict for each row."""
    keys: list[Any] | None = None
    records: list[Any]
    if _has_predecessors(table) and not any(map(_has_predecessors, table.values())):
        keys, records = _transposed(table)
    elif isinstance(table, Mapping) and any(isinstance(r, Mapping) for r in table.values()):
        keys, records = list(table), list(table.values())
    elif isinstance(table, Mapping) and table:
        keys, records = _transposed(table)
    else:
        records = list(table) if np.iterable(table) else [None]
    if not all(isinstance(record, Mapping) for record in records):
        raise InvalidArgumentError(
            "table must be a DataFrame of pandas or polars, a pyarrow Table, a record array, a "
            f"dict of columns, or a list or dict of records that are dicts; {EXPECTED}."
        )
    return keys, records


def _has_predecessors(mapping: Any) -> bool:
    return isinstance(mapping, Mapping) and LINKS in map(column_of, mapping)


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
    if LINKS not in present or not naming:
        missing = "predecessors" if naming else "activity"
        unread = not_understood(heading for row in rows for heading in row.unread)
        raise InvalidArgumentError(f"{source} has no column {missing}; {EXPECTED}.{unread}")
    require_one_unit(
        source,
        dict.fromkeys(h for row in rows for c, h in row.headings.items() if c in _DURATIONS),
        {
            f"{row.place}, column {heading},": cell
            for row in rows
            for heading, cell in row.unread.items()
            if is_unit_heading(heading)
        },
    )
    names, links = linked(rows, naming)
    ends = set(range(len(rows))).difference(*links)
    totals = [n for n in sorted(ends) if str(names.names[n]).casefold().rstrip(":") in _TOTALS]
    for position in totals:
        # A spreadsheet also adds up a column of links, and that sum can be an activity's number.
        if not links[position] or _adds_up(rows, names.places, position):
            raise InvalidArgumentError(
                f"{names.places[position]} looks like a row of totals; remove it, or rename it if "
                "it is an activity."
            )
    return [
        Activity(name, before, _duration(place, row), row.place)
        for name, place, before, row in zip(names.names, names.places, links, rows, strict=True)
    ]


def _adds_up(rows: list[Row], places: list[str], position: int) -> bool:
    """Whether the mean duration in one row is the sum of all others."""
    means = [_duration(place, row).mean for place, row in zip(places, rows, strict=True)]
    return bool(np.isclose(2 * means[position], sum(means), rtol=_ROUNDED_TOTAL, atol=0))


def _duration(place: str, row: Row) -> Duration:
    """A row with a mean and a MAD is read by those, any other by its three estimates."""
    given = {column: cell for column, cell in row.cells.items() if not is_blank(cell)}
    if "range" in given and not {"lower", "upper"} & set(given):
        ends = given["range"]
        if isinstance(ends, str) or not np.iterable(ends) or len(ends := list(ends)) != 2:
            raise InvalidArgumentError(
                f"{place}: range is {ends!r}, but must be a pair; or give lower and upper."
            )
        given["lower"], given["upper"] = ends

    def read(column: str, shown: str) -> float:
        if column not in given:
            unread = "" if column in row.cells else not_understood(row.unread)
            raise InvalidArgumentError(f"{place}: {shown} is missing; {EXPECTED}.{unread}")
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
