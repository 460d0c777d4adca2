"""Small tables as text and as HTML. Every cell is escaped."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, Layout
from dro_toolkit.extras import optional

MAX_ROWS = 20
"""A longer table shows its first and last rows."""


def entry_names(layout: Layout, positions: Any) -> list[str]:
    """The labels, or else the indices, of some entries."""
    if not layout.shape:
        return [""] * len(positions)
    axes = layout.labels or [range(size) for size in layout.shape]
    indices = zip(*np.unravel_index(positions, layout.shape), strict=True)
    return [", ".join(str(axis[i]) for axis, i in zip(axes, at, strict=True)) for at in indices]


def cells(layout: Layout, columns: Mapping[str, Floats]) -> list[list[str]]:
    """A head row, then a row for each entry of ``layout``; the columns are flat."""
    shown = np.arange(layout.size)
    if layout.size > MAX_ROWS:
        shown = np.concatenate([shown[: MAX_ROWS // 2], shown[-MAX_ROWS // 2 :]])
    rows = [
        [name, *(_cell(column[i]) for column in columns.values())]
        for name, i in zip(entry_names(layout, shown), shown, strict=True)
    ]
    if layout.size > MAX_ROWS:
        rows.insert(MAX_ROWS // 2, ["..."] * (1 + len(columns)))
    return [["", *columns], *rows]


def as_frame(layout: Layout, columns: Mapping[Any, Floats]) -> Any:
    """A DataFrame with a row for each entry of ``layout``."""
    pandas = optional("pandas", "data", "summary")
    axes = layout.labels or [range(size) for size in layout.shape or (1,)]
    index = axes[0] if len(axes) == 1 else pandas.MultiIndex.from_product(axes)
    return pandas.DataFrame(columns, index)


def as_text(title: str, rows: list[list[str]]) -> str:
    """The title above aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join([title, *lines])


def as_html(title: str, rows: list[list[str]]) -> str:
    """The same as an HTML table, whose first row and column are headings."""
    head = "".join(f"<th>{escape(text)}</th>" for text in rows[0])
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(t)}</td>' for t in rest)}</tr>"
        for name, *rest in rows[1:]
    )
    return (
        f"<div><p>{escape(title)}</p><table><thead><tr>{head}</tr></thead>"
        f"<tbody>{body}</tbody></table></div>"
    )


class Displayed:
    """Gives a report its text and its HTML form."""

    def _display(self) -> tuple[str, list[list[str]]]:
        """The title and the rows of cells."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._display())

    def _repr_html_(self) -> str:
        return as_html(*self._display())


def _cell(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)
