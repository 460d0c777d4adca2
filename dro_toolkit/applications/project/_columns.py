"""The columns of a table of activities, and the headings that people write above them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from dro_toolkit.applications.project._cells import is_blank, is_missing, listed, tidy
from dro_toolkit.applications.project._units import without_unit
from dro_toolkit.errors import InvalidArgumentError

NAME_COLUMNS = ("activity", "id", "task", "job", "name")
TIME_COLUMNS = ("lower", "likely", "mean", "upper", "mad", "beta")
LINKS = "predecessors"

_SYNONYMS = {
    "activity": "activities",
    "id": "activity id, task id, job id",
    "name": "activity name, task name, job name",
    LINKS: "predecessor, immediate predecessors, immediate predecessor, depends on, dependencies, "
    "preds, pred",
    "lower": "optimistic, min, minimum, low, lower bound",
    "likely": "most likely, mode",
    "upper": "pessimistic, max, maximum, high, upper bound",
    "mad": "mean absolute deviation",
}
_WEAKER_SYNONYMS = {
    "activity": "tasks, jobs, activity code, activity no, activity number, task code, task no, "
    "task number, code",
    LINKS: "dependency, dependent on, depends, depends upon, prerequisite, prerequisites, "
    "preceded by, preceding, precedent, precedents, precedence, after, follows, requires, "
    "blocked by",
    "lower": "best, best case, shortest, most optimistic, opt, o, a, to",
    "likely": "most probable, probable, realistic, normal, ml, m, tm",
    "mean": "average",
    "upper": "worst, worst case, longest, most pessimistic, pess, p, b, tp",
}
"""These can also mean something else, so they count only where no other heading has the column."""


def _by_spelling(synonyms: dict[str, str]) -> dict[str, str]:
    return {
        s: column for column, text in synonyms.items() for s in text.replace(" ", "").split(",")
    }


_COLUMN_OF = {c: c for c in (*NAME_COLUMNS, LINKS, *TIME_COLUMNS, "range")} | _by_spelling(
    _SYNONYMS
)
_ANY_COLUMN_OF = _by_spelling(_WEAKER_SYNONYMS) | _COLUMN_OF
_OF_TIME = re.compile(r"^(time|duration|estimated?)+|((time|duration|estimate)s?)+$")
_OF_LINKS = re.compile(r"^immediate(ly)?|(activity|activities|tasks?|jobs?)?(ids?|codes?|nos?)?$")
_COUNTER = re.compile(
    r"^(\d+(st|nd|rd|th)|first|second|third|other|further|additional)|(duplicated)?\d+$"
)
_NO_HEADING = re.compile(r"(unnamed|duplicated|column)\d+")
"""What pandas, polars and spreadsheets put in the place of an empty heading."""
_SPEAKS_OF_LINKS = re.compile(r"\b(pred(?!ict)|preced|depend|prereq|successor|lags?\b)")

EXPECTED = (
    "a table needs the columns activity and predecessors, and either optimistic, likely and "
    "pessimistic, or mean, mad, lower and upper"
)


@dataclass(frozen=True)
class Row:
    """The cells of one activity by column, and where the row is, for messages."""

    place: str
    cells: dict[str, Any]
    headings: dict[str, Any] = field(default_factory=dict)
    """The heading of each column, as it was written."""
    unread: dict[str, Any] = field(default_factory=dict)
    """The filled cells of the columns that are not understood, by a name for the column."""


def column_of(heading: Any, weak: bool = True) -> str | None:
    """The column that a heading such as ``Most Likely Time (days)`` means, if any."""
    known, text = _ANY_COLUMN_OF if weak else _COLUMN_OF, tidy(str(heading))
    short = _letters(re.sub(r"\(.*?\)|\[.*?\]", "", text))
    if column := known.get(_OF_TIME.sub("", short)):
        return column
    if weak and known.get(_OF_LINKS.sub("", _COUNTER.sub("", short))) == LINKS:
        return LINKS
    for letters in (_letters(without_unit(text)), _letters(text)) if weak else ():
        if (column := known.get(_OF_TIME.sub("", letters))) in TIME_COLUMNS:
            return column
    return None


def speaks_of_links(heading: str) -> bool:
    """Whether a heading that is not understood is about precedence, perhaps misspelt."""
    words = re.sub(r"[\W_]+", " ", heading.casefold())
    misspelt = get_close_matches(_letters(heading), [LINKS], cutoff=0.8)
    return bool(misspelt or _SPEAKS_OF_LINKS.search(words))


def not_understood(headings: Iterable[str]) -> str:
    """A sentence that names these columns, to follow a message about one that is absent."""
    names = list(dict.fromkeys(headings))
    return f" Not understood: {', '.join(names[:12])}{', ...' * (len(names) > 12)}." * bool(names)


def _letters(heading: Any) -> str:
    """Lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(heading).casefold())


def _is_empty(heading: Any) -> bool:
    return is_missing(heading) or bool(_NO_HEADING.fullmatch(_letters(heading)))


class Header:
    """Which cells of a row belong to which column. Only the links can take several."""

    def __init__(self, place: str, headings: Iterable[Any]) -> None:
        self.headings = list(headings)
        self.positions: dict[str, int] = {}
        for position, heading in enumerate(self.headings):
            column = column_of(heading, weak=False)
            if column is None or self.positions.setdefault(column, position) == position:
                continue
            first = self.headings[self.positions[column]]
            if column != LINKS or _letters(first)[:4] != _letters(heading)[:4]:
                raise InvalidArgumentError(
                    f"{place}: the columns {first!r} and {heading!r} mean the same; remove or "
                    "rename one."
                )
        columns = list(map(column_of, self.headings))
        named = any(column in self.positions for column in NAME_COLUMNS)
        for position, column in enumerate(columns):
            if column is not None and not (named and column in NAME_COLUMNS):
                self.positions.setdefault(column, position)
        self.links: list[int] = []
        for position, heading in enumerate(self.headings):
            # A heading that is merged over several cells is saved in the first of them.
            merged = _is_empty(heading) and position - 1 in self.links
            further = _COUNTER.search(_letters(heading)) or column_of(heading, weak=False)
            first = position == self.positions.get(LINKS)
            if merged or first or (further and columns[position] == LINKS):
                self.links.append(position)
        self._unread: dict[int, str] = {}
        for position, heading in enumerate(self.headings):
            if position not in (*self.positions.values(), *self.links):
                vague = is_missing(heading) or repr(heading) in self._unread.values()
                self._unread[position] = repr(heading) + f" (number {position + 1})" * vague

    def row(self, place: str, values: Sequence[Any]) -> Row:
        """Sort the cells of one row, which has one for each heading."""
        cells = {column: values[n] for column, n in self.positions.items()}
        if len(self.links) > 1:
            links = [item for n in self.links for item in listed(values[n])]
            cells[LINKS] = [item for item in links if not is_missing(item)] or None
        headings = {column: self.headings[n] for column, n in self.positions.items()}
        unread = {name: values[n] for n, name in self._unread.items() if not is_blank(values[n])}
        return Row(place, cells, headings, unread)
