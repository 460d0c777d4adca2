"""The columns of a table of activities, and the headings and cells that people write in them."""

from __future__ import annotations

import math
import re
import sys
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from dro_toolkit.errors import InvalidArgumentError

NAME_COLUMNS = ("activity", "id", "task", "job", "name")
TIME_COLUMNS = ("lower", "likely", "mean", "upper", "mad", "beta")

_SYNONYMS = {
    "activity": ("activities",),
    "id": ("activity id", "task id", "job id"),
    "name": ("activity name", "task name", "job name"),
    "predecessors": (
        "predecessor",
        "immediate predecessors",
        "immediate predecessor",
        "depends on",
        "dependencies",
        "preds",
        "pred",
    ),
    "lower": ("optimistic", "min", "minimum", "low", "lower bound"),
    "likely": ("most likely", "mode"),
    "upper": ("pessimistic", "max", "maximum", "high", "upper bound"),
    "mad": ("mean absolute deviation",),
}
_COLUMN_OF = {
    spelling.replace(" ", ""): column
    for column in (*NAME_COLUMNS, "predecessors", *TIME_COLUMNS, "range")
    for spelling in (column, *_SYNONYMS.get(column, ()))
}
_BLANKS = {"", "-", "--", "–", "—", "none", "null", "nan", "na", "n/a", "#n/a"}

EXPECTED = (
    "a table needs the columns activity and predecessors, and either optimistic, likely and "
    "pessimistic, or mean, mad, lower and upper"
)


@dataclass(frozen=True)
class Row:
    """The cells of one activity by column, and where the row is, for messages."""

    place: str
    cells: dict[str, Any]


def tidy(text: str) -> str:
    """Without stray, doubled or invisible spaces, and with accents in one form."""
    visible = re.sub("[\u200b\ufeff\u2060]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def column_of(heading: Any) -> str | None:
    """The column that a heading such as ``Most Likely Time (days)`` means, if any."""
    return _COLUMN_OF.get(re.sub(r"(time|duration|estimate)s?$", "", _letters(heading)))


def _letters(heading: Any) -> str:
    """Lower case, without spaces, punctuation and what stands in brackets."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", str(heading).casefold())


def columns_of(place: str, headings: Iterable[Any]) -> dict[str, int]:
    """The position of each column that is recognised. Other columns are left alone."""
    listed = list(headings)
    positions: dict[str, int] = {}
    for position, heading in enumerate(listed):
        column = column_of(heading)
        # To pass over a misspelt or second column of links would shorten the project unnoticed.
        if column is None and get_close_matches(_letters(heading), ["predecessors"], cutoff=0.85):
            raise InvalidArgumentError(
                f"{place}: the column {heading!r} is not read; list all the predecessors in one "
                "column named predecessors."
            )
        if column in positions:
            raise InvalidArgumentError(
                f"{place}: the columns {listed[positions[column]]!r} and {heading!r} mean the "
                "same; remove or rename one."
            )
        if column is not None:
            positions[column] = position
    return positions


def is_missing(cell: Any) -> bool:
    """Whether a cell holds nothing at all."""
    pandas = sys.modules.get("pandas")
    if cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT)):
        return True
    if isinstance(cell, str):
        return not tidy(cell)
    return isinstance(cell, Real) and math.isnan(cell)


def is_blank(cell: Any) -> bool:
    """Whether a cell holds nothing, or a mark for nothing such as ``-``."""
    return is_missing(cell) or (isinstance(cell, str) and tidy(cell).casefold() in _BLANKS)


def number(place: str, name: str, value: Any) -> float:
    """Read a finite number, which may be written as text."""
    try:
        if isinstance(value, bool | np.bool_ | np.timedelta64 | complex) or "_" in str(value):
            raise ValueError
        result = float(tidy(value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not abs(result) < 1e100:
        raise InvalidArgumentError(
            f"{place}: {name} is {value!r}, but must be a finite number without a unit, "
            "such as 2.5."
        )
    return result
