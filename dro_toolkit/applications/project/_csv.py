"""Read the rows of a table of activities from a CSV file, as spreadsheets and people save it."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator

from dro_toolkit.applications._files import FilePath, read_text
from dro_toolkit.applications.project._cells import tidy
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
from dro_toolkit.errors import InvalidArgumentError

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER, _LINES_OF_HEADER = 50, 50
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_WHOLE = re.compile(r"(0|[1-9][0-9]{0,14})(\.0)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_csv(path: FilePath, encoding: str | None) -> list[Row]:
    """The rows below the header, which is the first line that names a column of predecessors."""
    lines = io.StringIO(read_text(path, encoding)).readlines()
    file = os.fspath(path)
    skipped, delimiter = _find_header(file, lines)
    records = _records(file, lines, skipped, delimiter)
    place, header = next(records)
    columns = Header(place, header)
    last = max(*columns.positions.values(), *columns.links)
    width = 1 + max(last, *(n for n, heading in enumerate(header) if heading))
    rows = []
    cells = header
    for place, cells in records:
        remark = cells[0].startswith("#") and not any(cells[1:])
        if remark or cells == header:
            continue
        if any(cells[width:]):
            raise InvalidArgumentError(
                f"{place} has more cells than the header has columns; put quotes around a cell "
                f'that contains {delimiter!r}, as in "A{delimiter}B".'
            )
        rows.append(columns.row(place, cells + [""] * len(header)))
    if len(cells) <= max(columns.positions.values()) and not lines[-1].endswith("\n"):
        raise InvalidArgumentError(
            f"{place} stops after {len(cells)} of {len(header)} cells, so the file looks "
            "truncated; complete the line."
        )
    _use_decimal_points(rows, delimiter)
    _read_numbered_names(rows)
    return rows


def _find_header(file: str, lines: list[str]) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter."""
    most, unknown = 0, []
    for skipped in range(min(len(lines), _LINES_ABOVE_HEADER)):
        for delimiter in _DELIMITERS:
            following = lines[skipped : skipped + _LINES_OF_HEADER]
            try:
                cells = next(csv.reader(following, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            columns = list(map(column_of, cells))
            recognised = set(columns) - {None}
            # Without one plain heading, it may be a row of data with an activity named A.
            if not any(column_of(cell, weak=False) for cell in cells) and len(recognised) < 4:
                continue
            if LINKS in recognised and len(recognised) > 1:
                return skipped, delimiter
            if len(recognised) > most:
                most = len(recognised)
                unknown = [tidy(c) for c, column in zip(cells, columns, strict=True) if not column]
    raise InvalidArgumentError(
        f"{file} has no header with a column of predecessors; {EXPECTED}, separated by commas, "
        "semicolons or tabs. For a PSPLIB file, use Project.from_psplib."
        + not_understood(f"{heading!r:.40}" for heading in unknown if heading)
    )


def _records(
    file: str, lines: list[str], skipped: int, delimiter: str
) -> Iterator[tuple[str, list[str]]]:
    """The place and the cells of each record that is not empty."""
    # The strict reader finds an open quote, but would also refuse spaces after a closed one.
    closing = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    trimmed = (closing.sub('"', line) for line in lines[skipped:])
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        place = f"{file}, line {skipped + reader.line_num + 1}"
        try:
            cells = [tidy(cell) for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise InvalidArgumentError(
                f"{place} is not valid CSV ({error}); close its quotes, or save the file again."
            ) from None
        if any(cells):
            yield place, cells


def _read_numbered_names(rows: list[Row]) -> None:
    """A column of names that are all whole numbers gives integers, as it would in a DataFrame."""
    for column in NAME_COLUMNS:
        if all(_WHOLE.fullmatch(row.cells.get(column, "")) for row in rows):
            for row in rows:
                row.cells[column] = int(row.cells[column].removesuffix(".0"))


def _use_decimal_points(rows: list[Row], delimiter: str) -> None:
    """Rewrite decimal commas, unless a number could also have a separator of thousands."""
    numbers = [
        (row, column, decimal[1])
        for row in rows
        for column in TIME_COLUMNS
        if (decimal := _DECIMAL.fullmatch(row.cells.get(column, "")))
    ]
    proven = {
        mark for row, column, mark in numbers if not _MAYBE_THOUSANDS.fullmatch(row.cells[column])
    }
    # Semicolons are what spreadsheets use where the point separates thousands.
    decimal_marks = proven or (set() if delimiter == ";" else {"."})
    for row, column, mark in numbers:
        text = row.cells[column]
        if _MAYBE_THOUSANDS.fullmatch(text) and decimal_marks != {mark}:
            raise InvalidArgumentError(
                f"{row.place}: {text!r} may have decimals or a separator of thousands; "
                f"write {text.replace(',', '.')}0 or {text.replace(mark, '')}."
            )
        row.cells[column] = text.replace(",", ".")
