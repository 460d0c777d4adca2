"""Match the predecessors that a table lists with the names of its activities."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from dro_toolkit.applications.project._cells import is_blank, is_missing, listed, tidy
from dro_toolkit.applications.project._columns import LINKS, Row, speaks_of_links
from dro_toolkit.errors import InvalidArgumentError

Links = list[tuple[int, ...]]

_TYPED_LINK = re.compile(r"(.+?)[ :(]*(FS|SS|FF|SF) ?([+-][^)]*)?\)?", re.I)
"""A link as scheduling programs write it: the activity, the type of the link, and a lag."""
_NO_LAG = re.compile(r"[+-]? ?0+([.,]0+)? ?[a-z%]*", re.I)
_PLAIN_TYPE = re.compile(r"fs|finish.to.start", re.I)


def linked(rows: list[Row], naming: list[str]) -> tuple[Names, Links]:
    """The names and each row's predecessors, by the column of ``naming`` that the links use."""
    readings, failures = {}, []
    for column in naming:
        links: Links = []
        try:
            names = Names(rows, column)
            for position, row in enumerate(rows):
                links.append(names.read(position, row.cells.get(LINKS)))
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
    _require_all_links_read(rows, naming, readings[first][1])
    return readings[first]


def _require_all_links_read(rows: list[Row], naming: list[str], links: Links) -> None:
    """Refuse a column that is not understood and may hold links that ``links`` lacks.

    To pass over it would shorten the project unnoticed. It is suspect by its heading, or because
    it names other activities and leaves some row without one, as the links of any project do.
    """
    lookups = []
    for column in naming if any(row.unread for row in rows) else ():
        with suppress(InvalidArgumentError):
            lookups.append(Names(rows, column))
    for heading in dict.fromkeys(heading for row in rows for heading in row.unread):
        cells = {n: row.unread[heading] for n, row in enumerate(rows) if heading in row.unread}
        named = {
            n: others for n in cells if (others := _mentioned(lookups, n, cells[n])) is not None
        }
        new = [n for n in named if any(k not in links[n] and n not in links[k] for k in named[n])]
        if speaks_of_links(heading):
            new += [n for n in cells if n not in named and not _says_nothing(cells[n])]
        else:
            # Counts and costs are often numbers of activities too, but rarely all of them.
            counts = all(re.fullmatch(r"[\d.]+", str(cells[n])) for n in named)
            enough = len(named) >= (len(cells) if counts else len(cells) / 2)
            if not enough or sum(map(bool, named.values())) == len(rows):
                continue
            if any(n in named[n] for n in named):
                continue
        if new:
            raise InvalidArgumentError(
                f"{rows[min(new)].place}: the column {heading} is not understood, and its cell "
                f"{_plain(cells[min(new)])!r:.60} may be about links. If it lists predecessors, "
                "name the column 'predecessors 2'; else remove it. Only finish-to-start links "
                "without a lag are modelled."
            )


def _mentioned(lookups: list[Names], position: int, cell: Any) -> tuple[int, ...] | None:
    """The activities that a cell lists; None if it holds anything else."""
    for names in () if isinstance(cell, bool | np.bool_) else lookups:
        with suppress(InvalidArgumentError):
            return names.read(position, cell)
    return None


def _says_nothing(cell: Any) -> bool:
    """Whether a cell holds no item, a lag of 0, or the type of a plain link."""
    texts = (tidy(str(item)) for item in listed(cell))
    return all(_NO_LAG.fullmatch(text) or _PLAIN_TYPE.fullmatch(text) for text in texts)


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

    def read(self, position: int, cell: Any) -> tuple[int, ...]:
        """The activities that a cell in the row at ``position`` lists."""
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

    def _typed(self, position: int, text: str) -> int | None:
        """The activity of a name, or of a link such as ``3FS``."""
        if (match := self._find(text)) is not None or not (link := _TYPED_LINK.fullmatch(text)):
            return match
        match = self._find(link[1])
        plain = link[2].upper() == "FS" and _NO_LAG.fullmatch(link[3] or "0")
        if match is not None and not plain:
            raise InvalidArgumentError(
                f"{self.places[position]}: the link {text!r} is not modelled, only finish-to-start "
                "links without a lag are. Make a lag an activity of its own, and split an "
                "activity that another overlaps."
            )
        return match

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
            if (match := self._typed(position, text)) is not None:
                return [match]
            words = [self._typed(position, word) for word in text.split()]
            if None not in words:
                return [word for word in words if word is not None]
        raise InvalidArgumentError(
            f"{self.places[position]}: the predecessor {_plain(item)!r} is not an activity; "
            "correct the name or add its row."
        )
