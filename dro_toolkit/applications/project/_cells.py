"""The cells of a table of activities, as people fill them in."""

from __future__ import annotations

import math
import re
import sys
import unicodedata
from numbers import Real
from typing import Any

import numpy as np

from dro_toolkit.errors import InvalidArgumentError

_BLANKS = {"", "-", "--", "–", "—", "none", "null", "nan", "na", "n/a", "#n/a"}

_NO_NUMBERS = (bool, np.bool_, np.timedelta64, np.datetime64, complex)


def tidy(text: str) -> str:
    """Without stray, doubled or invisible spaces, and with accents in one form."""
    visible = re.sub("[\u200b\ufeff\u2060]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def listed(cell: Any) -> list[Any]:
    """The items of a cell that holds a list, or else the cell alone."""
    return list(cell) if np.iterable(cell) and not isinstance(cell, str) else [cell]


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
        if isinstance(value, _NO_NUMBERS) or "_" in str(value):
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
