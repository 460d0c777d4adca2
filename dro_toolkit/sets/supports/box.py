"""A range for each entry."""

from __future__ import annotations

from typing import Any

from dro_toolkit.arrays import broadcast
from dro_toolkit.set_data.supports import SupportData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_support


class Box(UncertaintySet):
    """The arrays with ``lower <= z <= upper`` (Soyster 1973). Ends may be infinite."""

    _shown = ("lower", "upper")

    def __init__(self, lower: Any, upper: Any) -> None:
        layout, (low, high) = broadcast(lower=lower, upper=upper)
        check_support(layout, low, high)
        self._freeze(_layout=layout, _data=SupportData.box(low, high))

    @property
    def lower(self) -> Any:
        """The lower end of each entry's range."""
        return self._layout.wrap(self._data.lower)

    @property
    def upper(self) -> Any:
        """The upper end of each entry's range."""
        return self._layout.wrap(self._data.upper)
