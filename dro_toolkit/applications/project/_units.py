"""The units of time that a table of activities states, which must all be the same."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from dro_toolkit.errors import InvalidArgumentError

_SPELLINGS = {
    "seconds": "seconds?|secs?|s",
    "minutes": "minutes?|mins?",
    "hours": "hours?|hrs?|h",
    "shifts": "shifts?",
    "days": "days?|d",
    "weeks": "weeks?|wks?|w",
    "sprints": "sprints?",
    "months": "months?|mths?|mons?|mos?",
    "quarters": "quarters?",
    "years": "years?|yrs?|y",
}
_UNIT = re.compile(
    r"(?<!\S)(?:in )?(?:(?P<working>work|working|business) ?|(?P<calendar>calendar|elapsed) ?)?(?:"
    + "|".join(f"(?P<{unit}>{spellings})" for unit, spellings in _SPELLINGS.items())
    + r")(?!\S)"
)


def _words(text: Any) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)).casefold().replace("(s)", "s")
    return re.sub(r"[\W_]+", " ", spaced).strip()


def without_unit(heading: str) -> str:
    """The words of a heading such as ``Min. in days``, but for a unit after the first."""
    first, _, others = _words(heading).partition(" ")
    return f"{first} {_UNIT.sub('', others)}"


def is_unit_heading(heading: str) -> bool:
    """Whether a column with this heading may give the unit of each row."""
    return bool({"unit", "units", "uom"} & set(_words(heading).split()))


def require_one_unit(source: str, headings: Iterable[Any], cells: dict[str, Any]) -> None:
    """Refuse two units among the headings of durations and the ``cells``, given by their place."""
    texts = {f"the column {h!r}": _words(h).partition(" ")[2] for h in headings}
    if any("max" in text.split() for text in texts.values()):  # Then min is not minutes.
        texts = {place: re.sub(r"\bmin\b", "", text) for place, text in texts.items()}
    texts |= {place: _words(cell) for place, cell in cells.items()}
    stated = {place: unit for place, text in texts.items() if (unit := _last_unit(text))}
    for kinds in (_SPELLINGS, ("working", "calendar")):
        places = {kind: place for place, unit in stated.items() for kind in kinds if unit[kind]}
        if len(places) > 1:
            first, second = (
                f"{place} is in {stated[place][0].removeprefix('in ')}"
                for place in list(places.values())[:2]
            )
            raise InvalidArgumentError(
                f"{source} has durations in different units: {first}, but {second}. Convert them "
                "to one unit."
            )


def _last_unit(text: str) -> re.Match[str] | None:
    return next(reversed(list(_UNIT.finditer(text))), None)
