"""A range for each entry."""

from __future__ import annotations

from typing import Any

from dro_toolkit.arrays import broadcast
from dro_toolkit.sets.checks import check_support
from dro_toolkit.sets.supports.base import SupportSet, middle_of


class Box(SupportSet):
    """The arrays with ``lower <= z <= upper`` (Soyster 1973). Ends may be infinite."""

    _shown = ("lower", "upper")

    def __init__(self, lower: Any, upper: Any) -> None:
        layout, (low, high) = broadcast(lower=lower, upper=upper)
        check_support(layout, low, high)
        self._freeze(
            _layout=layout, _lower=low, _upper=high, _center=middle_of(low, high), _is_box=True
        )

    @property
    def lower(self) -> Any:
        """The lower end of each entry's range."""
        return self._layout.wrap(self._lower)

    @property
    def upper(self) -> Any:
        """The upper end of each entry's range."""
        return self._layout.wrap(self._upper)
