"""Match the predecessors that a table lists with the names of its activities."""

from __future__ import annotations

import re
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np

from dro_toolkit.applications.project._columns import Row, is_blank, is_missing, tidy
from dro_toolkit.errors import InvalidArgumentError

Links = list[tuple[int, ...]]


def linked(rows: list[Row], naming: list[str]) -> tuple[Names, Links]:
    """The names and each row's predecessors, by the column of ``naming`` that the links use."""
    readings, failures = {}, []
    for column in naming:
        links: Links = []
        try:
            names = Names(rows, column)
            for position, row in enumerate(rows):
                links.append(names.predecessors(position, row))
            readings[column] = names, links
        except InvalidArgumentError as failure:
            failures.append((len(links), failure))
    if not readings:
        raise max(failures, key=lambda failure: failure[0])[1]
    first, *others = readings
    for other in others:
        for row, one, another in zip(rows, readings[first][1], readings[other][1], strict=True):
            if one != another:
                raise InvalidArgumentError(
                    f"{row.place}: the predecessors could refer to the column {first} or to "
                    f"{other}, with different results; remove or rename one of the two."
                )
    return readings[first]


def _key(name: Any) -> str:
    """A name as text, so that ``3``, ``3.0`` and ``" 3"`` are the same."""
    return tidy(str(_plain(name)))


def _plain(name: Any) -> Any:
    if isinstance(name, Real) and float(name).is_integer():
        return int(name)  # type: ignore[call-overload]
    return tidy(name) if isinstance(name, str) else name


class Names:
    """The names of the activities, looked up as they are and then without regard to case."""

    def __init__(self, rows: list[Row], column: str) -> None:
        self.names: list[Hashable] = []
        self.places: list[str] = []
        self._exact: dict[str, int] = {}
        self._folded: dict[str, list[int]] = {}
        for position, row in enumerate(rows):
            name = row.cells.get(column)
            if is_missing(name) or not isinstance(name, Hashable):
                raise InvalidArgumentError(
                    f"{row.place}: the activity has no name; give it a text or a number."
                )
            key = _key(name)
            if key in self._exact:
                raise InvalidArgumentError(
                    f"{row.place}: the activity {_plain(name)!r} is already in "
                    f"{rows[self._exact[key]].place}; give each activity one row."
                )
            self._exact[key] = position
            self._folded.setdefault(key.casefold(), []).append(position)
            self.names.append(_plain(name))
            self.places.append(f"{row.place}, activity {_plain(name)!r}")

    def predecessors(self, position: int, row: Row) -> tuple[int, ...]:
        cell: Any = row.cells.get("predecessors")
        several = np.iterable(cell) and not isinstance(cell, str)
        items = cell if several and _key(cell) not in self._exact else [cell]
        return tuple(sorted({p for item in items for p in self._read(position, item)}))

    def _find(self, name: Any) -> int | None:
        key = _key(name)
        for spelling in (key, re.sub(r"^(\d+)\.0$", r"\1", key)):
            if spelling in self._exact:
                return self._exact[spelling]
        alike = self._folded.get(key.casefold(), [])
        return alike[0] if len(alike) == 1 else None

    def _read(self, position: int, item: Any) -> list[int]:
        """One name, or several in one text; a name may itself hold spaces or commas."""
        if is_missing(item):
            return []
        if (match := self._find(item)) is not None:
            return [match]
        if is_blank(item):
            return []
        if isinstance(item, str):
            text = tidy(item)
            if text[0] + text[-1] in ("[]", "()", "''", '""'):  # A list that was saved as text.
                names = re.split("[,;|]", text[1:-1])
                return [p for name in names for p in self._read(position, name)]
            for separator in ";|,":
                if separator in text:
                    return [p for name in text.split(separator) for p in self._read(position, name)]
            words = [self._find(word) for word in text.split()]
            if None not in words:
                return [word for word in words if word is not None]
        raise InvalidArgumentError(
            f"{self.places[position]}: the predecessor {_plain(item)!r} is not an activity; "
            "correct the name or add its row."
        )
